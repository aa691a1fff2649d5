"""Reads the target control and the orientation field at any part of an unbounded output."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import indexable, is_label, to_amount
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.points import Points

_SAMPLES = 4  # along a cell's side; more notices thinner strokes, and takes longer

# Gives the values `(K, H, W)` of a map at the output's rows `(H,)` and columns `(W,)`.
Reader = Callable[[Sequence[Tensor]], Tensor]


def target_around(read: Reader, points: Points, spacing: int) -> tuple[Tensor, Tensor]:
    """The target in the four cells (quarters) around each of `N` points.

    Returns:
        Its mean in each quarter `(N, 4, G)`, and its detail `(N, 1, G)`. The detail is the size of
        the means' second differences, so it is 0 where the target is a plane.
    """
    count = min(spacing, _SAMPLES)
    odd, edges = 2 * torch.arange(count, device=points.device) + 1, points.grown(2).pixels
    pixels = [(x[:-1, None] + x.diff()[:, None] * odd // (2 * count)).flatten() for x in edges]
    cells, (height, width) = F.avg_pool2d(read(pixels), count).round_(), points.window[2:]
    quarters = [cells[:, 1 + y : 1 + y + height, 1 + x : 1 + x + width] for y, x in QUARTERS]
    bends = cells[:, :, 1:-1].diff(2, 1).abs_() + cells[:, 1:-1].diff(2, 2).abs_()
    detail = F.avg_pool2d(bends, 2, 1).flatten(1).T[:, None]
    return torch.stack([each.flatten(1).T for each in quarters], 1), detail


def read_map(
    values: Tensor,
    shape: Sequence[int],
    wrap: Sequence[bool],
    pixels: Sequence[Tensor],
    angles: bool = False,
) -> Tensor:
    """The rows and columns `pixels` of a map `(K, h, w)` that is upsampled to `shape`.

    Only those values are computed. Past its edges the map repeats on axes that wrap, and is clamped
    on the others. With `angles`, values that differ by pi are interpolated as equal.
    """
    for axis, (places, full, wraps) in enumerate(zip(pixels, shape, wrap, strict=True), 1):
        side = values.shape[axis]
        places = places % full if wraps else places.clamp(0, full - 1)
        doubled = (2 * places + 1) * side
        if is_label(values) or side == full:
            values = _select(values, axis, doubled // (2 * full))
            continue
        before, fraction = (doubled - full) // (2 * full), (doubled - full) % (2 * full)
        first, second = (
            to_amount(_select(values, axis, (before + step).clamp_(0, side - 1))) for step in (0, 1)
        )
        share = (fraction.to(first.dtype) / (2 * full)).view(-1, *[1] * (2 - axis))
        change = second - first
        if angles:
            half_turns = (change / math.pi).round() * math.pi
            first, change = first + half_turns * share.round(), change - half_turns
        values = first + change * share
    return values


def _select(values: Tensor, axis: int, index: Tensor) -> Tensor:
    selected = indexable(values).index_select(axis, index)
    return selected if selected.dtype == values.dtype else selected.view(values.dtype)
