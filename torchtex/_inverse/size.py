"""Choosing a compaction's size (Section 5)."""

import math

import torch

from torchtex._inverse.cover import Level
from torchtex._ops.clusters import distortions, tree_cuts
from torchtex._ops.draws import Draws

_BOUND = 0.05  # the paper's epsilon, as a share of the greatest distance between neighborhoods
_PIXELS_PER_CLUSTER = 0.25
_MOST_CLUSTERS = 2**14
# The rule gives a plain texture a few pixels, but a tile of under seven neighborhoods a side is
# mostly seams, and no real curve has its knee there.
_BASE = 7


def suggested_side(level: Level, draws: Draws) -> int:
    """`M = 0.25 N` pixels and a base, where `N` clusters hold the neighborhoods to epsilon."""
    keys = level.windows.keys
    some = draws.sample(keys, 2048)
    bound = (_BOUND * torch.cdist(some, some).max()).square().clamp(min=1e-6)
    for clusters, leaves in tree_cuts(keys, min(_MOST_CLUSTERS, len(keys)), draws):
        if distortions(keys, leaves, clusters).mean() <= bound:
            break
    pixels = _PIXELS_PER_CLUSTER * clusters + (_BASE * level.windows.size) ** 2
    return 4 * round(math.sqrt(pixels) / 4)


def knee(curve: dict[int, float]) -> int:
    """The side at which energy against area lies furthest below the line between its ends."""
    (first, top), *_, (last, bottom) = sorted(curve.items()) * 2
    slope = (bottom - top) / max(last**2 - first**2, 1)
    return min(curve, key=lambda side: curve[side] - slope * side**2)
