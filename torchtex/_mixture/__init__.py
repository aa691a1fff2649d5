"""Texture mixtures and replacement (Qin and Yang 2004).

The public modules are in `mixture.py` and `replacement.py`. `parzen.py` is the paper's model.
`layers.py` is the fast default, and `inpainting.py` fills a hole from its surroundings.
"""
