"""The target control and the field, as each level's points see them."""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.search import nearest
from torchtex._ops.tensors import indexable, is_label, take, to_amount
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.grid import Points, Window
from torchtex._parallel.tables import Detail, twist

_DETAIL_REACH = 2  # points around a window over which the target's detail is judged
_ENOUGH = 0.4  # a target with this share of the usual detail is held to exactly
_SAMPLES = 4  # a side, of the pixels that stand for the cell between four points

Reader = Callable[[Sequence[Tensor]], Tensor]  # a map `(K, H, W)` at rows `(H,)` and columns `(W,)`


def quarter_means(
    read: Reader, points: Points, spacing: int, shifts: Tensor | None = None
) -> Tensor:
    """`(H, W, 4, G)`: the mean of the target in the four cells around each point.

    `shifts` `(2, H, W)` move the points by up to half a cell, rounded to the nearest sample.
    """
    count, (height, width) = min(spacing, _SAMPLES), points.window[2:]
    shares = 2 * torch.arange(count, device=points.device) + 1
    samples = [
        (edges[:-1, None] + edges.diff()[:, None] * shares // (2 * count)).flatten()
        for edges in points.grown(1 if shifts is None else 2).pixels
    ]
    means = F.avg_pool2d(read(samples), count, count if shifts is None else 1)
    means = means.round_().permute(1, 2, 0)
    if shifts is None:
        return torch.stack([means[y : y + height, x : x + width] for y, x in QUARTERS], 2)
    rows, columns = Window(1, 1, height, width).axes(points.device)
    down, across = (2 * count * shifts + spacing) // (2 * spacing)
    corners = (rows[:, None] * count + down) * means.shape[1] + columns * count + across
    flat = means.flatten(0, 1)
    return torch.stack(
        [take(flat, corners + count * (y * means.shape[1] + x)) for y, x in QUARTERS], 2
    )


def missing_detail(read: Reader, points: Points, spacing: int, usual: Detail) -> Tensor:
    """`(H * W, 1, G)`: the detail that the source's control has and the target lacks.

    A painted map is flat, and a measured one is not. Held to a flat target, the synthesis would
    repeat the source's few flat windows.
    """
    quarters, side = (
        quarter_means(read, points.grown(_DETAIL_REACH), spacing),
        2 * _DETAIL_REACH + 1,
    )
    twists = twist(quarters).unfold(0, side, 1).sum(-1).unfold(1, side, 1).sum(-1).flatten(0, 1)
    inner = quarters[_DETAIL_REACH:-_DETAIL_REACH, _DETAIL_REACH:-_DETAIL_REACH]
    peer = nearest((inner.sum(2) / 4).round_().flatten(0, 1), usual.means)[:, 0]
    enough = take(usual.twists, peer) * (_ENOUGH * side**2) + 1
    return ((1 - twists / enough).clamp_(min=0) * take(usual.spreads, peer))[:, None]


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
