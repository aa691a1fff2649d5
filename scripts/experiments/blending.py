"""Hides the edge of a pasted defect: its lighting is matched, and a cut joins it to the image."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.cuts.mincut import minimum_cut
from torchtex._ops.cuts.seam_cost import colour_distance, matching_cost

from .defects import Defect

# Lighting is measured in cells of this many pixels a side. Smaller follows sharper shadows, but
# streaks the defect with the grain of its surroundings.
_CELL = 4
# The weight of the coarser estimate in a cell, where a cell that is all known has 1. More is
# smoother, and less follows the surroundings more closely.
_COARSER = 0.1
# How far a channel's gain may be from the overall one. More follows coloured light further, but
# magnifies a channel in which the surface is nearly black.
_TINT = 1.5


def relit(defect: Defect, colours: Tensor, black: float) -> Tensor:
    """The defect's colours in the lighting of `colours` `(C, h, w)`, which it will cover.

    The lighting of each is interpolated from the ring of sound pixels around the defect. So the
    defect keeps its contrast with its surroundings, and the two agree in the ring.
    """
    own = (defect.colours - defect.black).clamp(min=0)
    both = smooth_fill(torch.cat([own, colours - black]), defect.ring)
    old, new = both.clamp(min=1e-9).tensor_split([len(own)])
    overall = new.mean(0) / old.mean(0)
    gain = (new / old).clamp(overall / _TINT, overall * _TINT)
    return (own - old) * gain + new + black


def smooth_fill(values: Tensor, known: Tensor) -> Tensor:
    """`(C, h, w)`: a smooth surface through the `known` `(h, w)` values, by pull and push."""
    weights = known[None].to(values.dtype)
    levels = [F.avg_pool2d(torch.cat([values * weights, weights])[None], _CELL, ceil_mode=True)]
    while max(levels[-1].shape[2:]) > 1:
        levels.append(F.avg_pool2d(levels[-1], 2, ceil_mode=True))
    coarsest = levels.pop()
    filled = coarsest[:, :-1] / coarsest[:, -1:].clamp(min=1e-12)
    for level in reversed(levels):
        coarser = F.interpolate(filled, level.shape[2:], mode="bilinear")
        filled = (level[:, :-1] + _COARSER * coarser) / (level[:, -1:] + _COARSER)
    return F.interpolate(filled, known.shape, mode="bilinear")[0]


def within_seam(new: Tensor, old: Tensor, mask: Tensor, ring: Tensor) -> Tensor:
    """Bool `(h, w)`: the `mask`, and the part of the `ring` inside the cheapest seam around it."""
    gap = colour_distance(new, old)
    down = F.pad(matching_cost(gap[:-1], gap[1:]), (0, 0, 0, 1))
    across = F.pad(matching_cost(gap[:, :-1], gap[:, 1:]), (0, 1))
    unary = torch.zeros_like(gap).masked_fill_(~ring, torch.inf).masked_fill_(mask, -torch.inf)
    return minimum_cut(unary, [down, across])
