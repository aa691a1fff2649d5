"""Smooth constraints, such as gradients, which say what belongs at a place but do not draw it.

Compared pixel by pixel, such a constraint prefers the few source pixels of exactly its value. That
draws rings along its contours, and grids where it is flat. It is therefore detected, and then
weighs little in cuts.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.blur import blur, blur_within
from torchtex._ops.images.cells import upsample_cells
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

# Ratios of curvature to slope between which a map goes from smooth to sharp. Noise has them when it
# is blurred by a quarter and by a sixth of an element. Higher follows more maps loosely.
_SMOOTH, _SHARP = 0.15, 0.35
# In standard deviations of the map:
_NOISE = 0.05  # less curvature is 8-bit rounding or JPEG noise; higher overlooks faint detail
_STEP = 0.2  # a blur moves the two sides of a step this far; lower follows fainter steps
# The transport of `attainable`, whose costs are in squared standard deviations:
_FREE_REUSE = 3.0  # times a value may be used for free; higher repeats more, and follows closer
_REUSE_COST = 3.0  # for each further factor of e; higher repeats less, and follows less closely
_TRANSPORTED = 512  # values on each side; more is slower, and steadier
_TEMPERATURE = 0.1  # lower mixes fewer values, and needs more iterations
_SIGMA_IN_CELLS = 1.5  # for `wide_blur`; higher is closer to a Gaussian, and slower


def smoothness(
    mapped: Sequence[Tensor], masks: Sequence[Tensor], element_size: int
) -> tuple[float, float]:
    """From 0 to 1: how smooth the maps `(G, h, w)` are everywhere, and how smooth piecewise.

    A smooth map is nearly a plane across half an element. The ratio of its squared second
    differences to its squared first ones is near 0, where a step has 1 and noise has 3. A piecewise
    smooth map, such as flat paint, is curved at few of its pixels.
    """
    lag, sums = element_size // 4, mapped[0].new_zeros(4)
    for each, mask in zip(mapped, masks, strict=True):
        for values, usable in ((each, mask), (each.mT, mask.T)):
            before, here, after = (values.roll(-n * lag, 1) for n in range(3))
            curvatures = F.hardshrink(before + after - 2 * here, _NOISE).square_().sum(0)
            slopes = (after - before).square_().sum(0)
            terms = torch.stack([curvatures, slopes, curvatures.sign(), torch.ones_like(slopes)])
            sums += (terms * erode(usable, (2 * lag + 1, 1))).sum((1, 2))
    curvature, slope, curved, count, saturation = torch.cat(
        [sums, _saturation(mapped, masks)]
    ).tolist()
    # Without any slope, each source is one class, and the target draws the edges between them.
    everywhere = _fade(curvature / slope) if slope else 0.0
    piecewise = _fade(curved / count) if count else 0.0
    return everywhere * _fade(saturation), max(everywhere, piecewise)


def near_edges(target: Tensor, element_size: int) -> Tensor:
    """Bool `(H, W)`: whether a step in the target `(G, H, W)` is within about half an element."""
    change = (target - wide_blur(target, element_size / 8)).square_().sum(0)
    return dilate(change > _STEP**2, element_size // 4)


def wide_blur(values: Tensor, sigma: float, mask: Tensor | None = None) -> Tensor:
    """Nearly `blur_within` of `(C, H, W)`, in a time that does not grow with `sigma`."""
    cell, (height, width) = int(sigma / _SIGMA_IN_CELLS), values.shape[1:]
    if cell < 2:
        return blur_within(values, sigma, mask)
    weights = torch.ones_like(values[:1]) if mask is None else mask[None].to(values.dtype)
    sums = F.avg_pool2d(torch.cat([values * weights, weights]), cell, ceil_mode=True)
    # Pooling and enlarging add a variance of a quarter of a cell.
    sums = blur(sums, ((sigma / cell) ** 2 - 0.25) ** 0.5, 2)
    return upsample_cells(sums[:-1] / sums[-1].clamp(min=1e-12), cell, (height, width))


def attainable(
    mapped: Sequence[Tensor],
    masks: Sequence[Tensor],
    target: Tensor,
    weight: float,
    parts: Parts,
    rng: RandomStream,
) -> Tensor:
    """The target `(G, H, W)`, moved away from values of which it asks more than the sources have.

    Otherwise the sources' one darkest spot would tile all of a dark background. An optimal
    transport assigns source values to target values, and each becomes the mean of those it gets.
    """
    pixels, (values, usable) = target.flatten(1).T, _pixels(mapped, masks)
    supply = values.T[rng.sample(usable.nonzero()[:, 0], _TRANSPORTED)]
    demand = rng.sample(pixels, _TRANSPORTED)
    assigned = _transport(weight * (demand[:, None] - supply).square().sum(2)) @ supply
    return target + (assigned - demand)[parts.nearest(pixels, demand)[:, 0]].T.view_as(target)


def _transport(costs: Tensor) -> Tensor:
    """Each row's shares `(N, M)` of the columns, by Sinkhorn's iteration with soft capacities."""
    capacity = _FREE_REUSE * len(costs) / costs.shape[1]
    penalty = torch.zeros_like(costs[0])
    for _ in range(round(2 * _REUSE_COST / _TEMPERATURE)):
        shares = ((costs + penalty) / -_TEMPERATURE).softmax(1)
        excess = (shares.sum(0) / capacity).log()
        penalty = (penalty + _TEMPERATURE * excess) / (1 + _TEMPERATURE / _REUSE_COST)
        penalty.clamp_(min=0)
    return shares


def _saturation(mapped: Sequence[Tensor], masks: Sequence[Tensor]) -> Tensor:
    """`(1,)`: the share of the maps' usable values at both ends of their range.

    It is large in a mask with soft edges, which draws shapes and so must not count as smooth.
    """
    values, usable = _pixels(mapped, masks)
    product = values.new_ones(1)
    for signed in (values, -values):
        signed = signed.where(usable, torch.inf)
        product *= (signed < signed.amin(1, keepdim=True) + _NOISE).count_nonzero()
    return 2 * product.sqrt() / (len(values) * usable.count_nonzero())


def _pixels(mapped: Sequence[Tensor], masks: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The pixels `(G, N)` of all the maps, and which of them `(N,)` are usable."""
    return torch.cat([x.flatten(1) for x in mapped], 1), torch.cat([x.flatten() for x in masks])


def _fade(ratio: float) -> float:
    """1 up to `_SMOOTH`, falling to 0 at `_SHARP`."""
    return min(max((_SHARP - ratio) / (_SHARP - _SMOOTH), 0), 1)
