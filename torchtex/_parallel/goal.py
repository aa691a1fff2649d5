"""The target control and the field, as each level's points see them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import indexable, is_label, to_amount
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.grid import Points

_SAMPLES = 4  # a side, of the pixels that stand for the cell between four points

Reader = Callable[[Sequence[Tensor]], Tensor]  # a map `(K, H, W)` at rows `(H,)` and columns `(W,)`


class Goal(NamedTuple):
    """What a level's points should meet, in the four cells around each.

    Attributes:
        quarters: `(H, W, 4, G)`: the target's mean in each cell.
        detail: `(H, W, 1, G)`: the size of those means' second differences, which is 0 where the
            target is a plane at this level's scale.
    """

    quarters: Tensor
    detail: Tensor

    @classmethod
    def of(cls, read: Reader, points: Points, spacing: int) -> "Goal":
        count = min(spacing, _SAMPLES)
        shares = 2 * torch.arange(count, device=points.device) + 1
        edges = points.grown(2).pixels
        samples = read(
            [(x[:-1, None] + x.diff()[:, None] * shares // (2 * count)).flatten() for x in edges]
        )
        cells = F.avg_pool2d(samples, count).round_()
        return cls(_quarters(cells[:, 1:-1, 1:-1]), _detail(cells))


def _quarters(cells: Tensor) -> Tensor:
    height, width = cells.shape[1] - 1, cells.shape[2] - 1
    parts = [cells[:, y : y + height, x : x + width] for y, x in QUARTERS]
    return torch.stack([part.permute(1, 2, 0) for part in parts], 2)


def _detail(cells: Tensor) -> Tensor:
    bends = cells[:, :, 1:-1].diff(2, 1).abs_() + cells[:, 1:-1].diff(2, 2).abs_()
    return F.avg_pool2d(bends, 2, 1).permute(1, 2, 0)[:, :, None]


def read_map(
    values: Tensor,
    shape: Sequence[int],
    wrap: Sequence[bool],
    pixels: Sequence[Tensor],
    angles: bool = False,
) -> Tensor:
    """Those rows and columns `(K, H, W)` of a map `(K, h, w)` upsampled to `shape`.

    Beyond its edges the map repeats where it wraps, and is continued elsewhere. `angles` that are
    half a turn apart are interpolated as equal.
    """
    for axis, (places, full, wraps) in enumerate(zip(pixels, shape, wrap, strict=True), 1):
        side = values.shape[axis]
        places = places % full if wraps else places.clamp(0, full - 1)
        doubled = (2 * places + 1) * side
        if is_label(values) or side == full:
            values = _select(values, axis, doubled // (2 * full))
            continue
        before, rest = (doubled - full) // (2 * full), (doubled - full) % (2 * full)
        first, second = (
            to_amount(_select(values, axis, (before + step).clamp_(0, side - 1))) for step in (0, 1)
        )
        share = (rest.to(first.dtype) / (2 * full)).view(-1, *[1] * (2 - axis))
        change = second - first
        half_turns = (change / math.pi).round() * math.pi if angles else None
        if half_turns is not None:
            first, change = first + half_turns * share.round(), change - half_turns
        values = first + change * share
    return values


def _select(values: Tensor, axis: int, index: Tensor) -> Tensor:
    selected = indexable(values).index_select(axis, index)
    return selected if selected.dtype == values.dtype else selected.view(values.dtype)
