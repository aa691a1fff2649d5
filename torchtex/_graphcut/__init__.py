"""Graphcut textures (Kwatra, Schödl, Essa, Turk and Bobick 2003).

The public modules are in `image.py`, `merge.py`, `loop.py` and `video.py`. Start at `solver.py`
for the algorithm: `fill_front.py` says where the next patch goes, `placement.py` chooses it
(Section 4), and `PatchCanvas.add` cuts it in (Section 3).
"""
