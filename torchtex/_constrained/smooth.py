"""Smooth controls, which say what kind of element belongs at a place but do not draw it.

Compared pixel by pixel, such a control prefers the few source pixels of exactly its value. That
draws rings along its contours, and grids where it is flat.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest

_SMOOTH, _SHARP = 0.15, 0.35  # noise blurred by a quarter and by a sixth of an element gives these
_ROUNDING = 0.05  # of a guide's deviation: smaller bends are the steps of 8 bits, or JPEG noise
_STEP = 0.2  # a blur moves the sides of a step of half a deviation this far
_VALUES = 512
_TEMPERATURE = 0.1
_REUSE = 3.0  # a part of the sources may serve this many times its share of the target for free
_PRICE = 3.0  # for each further factor of e, in squared deviations of the control


class Smoothness(NamedTuple):
    """From 0 to 1: how smooth a control is `everywhere`, and `mostly`, as flat paints are."""

    everywhere: float = 0.0
    mostly: float = 0.0


def smoothness(colours: Sequence[FeatureMap], guides: Sequence[Tensor], element: int) -> Smoothness:
    """Whether the guides `(G, h, w)` are nearly planes across half an element.

    The squares of second differences are compared with those of first ones. Their ratio is near 0
    on a smooth map, 1 at a step, and 3 in noise.
    """
    lag, sums = element // 4, guides[0].new_zeros(4)
    for sheet, guide in zip(colours, guides, strict=True):
        for values, usable in ((guide, sheet.usable), (guide.mT, sheet.usable.T)):
            before, here, after = (values.roll(-n * lag, 1) for n in range(3))
            bends = F.hardshrink(before + after - 2 * here, _ROUNDING).square_().sum(0)
            slopes = (after - before).square_().sum(0)
            terms = torch.stack([bends, slopes, bends.sign(), torch.ones_like(bends)])
            sums += (terms * erode(usable, (2 * lag + 1, 1))).sum((1, 2))
    bend, slope, bent, count = sums.tolist()
    # Sources that each have one value are classes, whose edges the target draws.
    everywhere = _fade(bend / slope) if slope else 0.0
    mostly = _fade(bent / count) if count else 0.0
    return Smoothness(everywhere * _fade(_saturated(colours, guides)), max(everywhere, mostly))


def _saturated(colours: Sequence[FeatureMap], guides: Sequence[Tensor]) -> float:
    """The share of the guides at both ends of their range. A mask with soft edges has a large one.

    Such a mask draws shapes, as flat paints do, and has enough pixels of each paint to choose from.
    """
    values = torch.cat([g[:, sheet.usable] for sheet, g in zip(colours, guides, strict=True)], 1)
    ends = values.aminmax(dim=1, keepdim=True)
    low, high = (((values - end).abs() < _ROUNDING).float().mean().item() for end in ends)
    return 2 * (low * high) ** 0.5


def near_edges(target: Tensor, element: int) -> Tensor:
    """Bool `(H, W)`: whether a step in the target `(G, H, W)` is within half an element."""
    bends = (target - blur_within(target, element / 8)).square_().sum(0)
    return dilate(bends > _STEP**2, element // 4)


def attainable(
    colours: Sequence[FeatureMap],
    guides: Sequence[Tensor],
    target: Tensor,
    weight: float,
    rng: RandomStream,
) -> Tensor:
    """The target `(G, H, W)`, moved away from values of which it asks more than the sources have.

    Otherwise their one darkest spot would tile all of a dark background. Values that are in
    demand get a price, and each target value becomes the mean of those that it then chooses.
    """
    pixels = target.flatten(1).T
    usable = [guide[:, sheet.usable].T for sheet, guide in zip(colours, guides, strict=True)]
    supply, demand = (rng.sample(each, _VALUES) for each in (torch.cat(usable), pixels))
    chosen = _transport(weight * (demand[:, None] - supply).square().sum(2)) @ supply
    return target + (chosen - demand)[nearest(pixels, demand)[:, 0]].T.view_as(target)


def _transport(costs: Tensor) -> Tensor:
    """Each row's shares `(N, M)` of the columns, by Sinkhorn's iteration with soft capacities."""
    capacity = _REUSE * len(costs) / costs.shape[1]
    prices = torch.zeros_like(costs[0])
    for _ in range(round(2 * _PRICE / _TEMPERATURE)):
        shares = ((costs + prices) / -_TEMPERATURE).softmax(1)
        excess = (shares.sum(0) / capacity).log()
        prices = ((prices + _TEMPERATURE * excess) / (1 + _TEMPERATURE / _PRICE)).clamp(min=0)
    return shares


def _fade(ratio: float) -> float:
    return min(max((_SHARP - ratio) / (_SHARP - _SMOOTH), 0), 1)
