"""Constrained texture synthesis by energy minimization (Ramanarayanan and Bala 2007).

The paper's words are used throughout. The *constraint* `C` is the map that the output should have:
the user's `target_control`. The *mapped source* `Q` is the source's own such map: its `control`. A
pixel's *label* is the source and the offset that it copies from.

The public modules are in `analogy.py` and `detail.py`. Start at `solver.py` for the algorithm, and
at `labelling.py` for the energy that it lowers.
"""
