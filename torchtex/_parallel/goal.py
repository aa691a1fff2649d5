"""The target control, as the read-only channels of each level's points."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.search import nearest
from torchtex._ops.tensors import indexable, is_label, to_amount
from torchtex._parallel.grid import Window
from torchtex._parallel.tables import QUARTERS, Detail, twist

DETAIL_REACH = 2  # points around a window over which the target's detail is judged
_ENOUGH = 0.4  # a target with this share of the usual detail is held to exactly

Reader = Callable[[Window], Tensor]


class Goal:
    """What the points of one window should meet, with a tolerance where the target is smooth.

    A painted map is flat, and a measured one is not. Held to a flat target, the synthesis would
    repeat the source's few flat windows.
    """

    def __init__(self, read: Reader, points: Window, spacing: int, usual: Detail | None) -> None:
        """`read` gives quantized features `(G, H, W)`; `points` are those of the coarsest level."""
        self._points, self._spacing = points, spacing
        judged = points.grown(DETAIL_REACH)
        self._pixels = judged.cells(spacing)
        self._means = {1: read(self._pixels)}
        for power in range(1, spacing.bit_length()):
            self._means[2**power] = F.avg_pool2d(self._means[2 ** (power - 1)], 2)
        self._missing = None if usual is None else _missing(self.quarters(judged, spacing), usual)

    def quarters(self, points: Window, spacing: int) -> Tensor:
        """`(H, W, 4, G)`: the mean of the target in each quarter of each point's window."""
        rows, columns = points.cells(spacing).within(self._pixels)
        means = self._means[spacing][:, rows.start // spacing :, columns.start // spacing :]
        parts = [means[:, y : y + points.height, x : x + points.width] for y, x in QUARTERS]
        return torch.stack([part.permute(1, 2, 0) for part in parts], 2).round_()

    def missing(self, points: Window, spacing: int) -> Tensor | None:
        """`(H, W, 1, G)`: the detail that the source's control has and the target lacks."""
        if self._missing is None:
            return None
        missing, ratio = self._missing, self._spacing // spacing
        for axis, places in enumerate(points.axes(missing.device)):
            missing = missing.index_select(
                axis, (places + ratio // 2) // ratio - self._points[axis]
            )
        return missing[:, :, None]


def _missing(quarters: Tensor, usual: Detail) -> Tensor:
    side = 2 * DETAIL_REACH + 1
    twists = twist(quarters).unfold(0, side, 1).sum(-1).unfold(1, side, 1).sum(-1)
    inner = quarters[DETAIL_REACH:-DETAIL_REACH, DETAIL_REACH:-DETAIL_REACH]
    peer = nearest((inner.sum(2) / 4).round_().flatten(0, 1), usual.means).view(twists.shape[:2])
    enough = usual.twists[peer] * (_ENOUGH * side**2) + 1
    return (1 - twists / enough).clamp_(min=0) * usual.spreads[peer]


def read_window(target: Tensor, shape: Sequence[int], window: Window) -> Tensor:
    """That window `(K, H, W)` of a map `(K, h, w)` upsampled to `shape`, its edges continued."""
    for axis, places in enumerate(window.axes(target.device), 1):
        side, full = target.shape[axis], shape[axis - 1]
        doubled = (2 * places.clamp(0, full - 1) + 1) * side
        if is_label(target) or side == full:
            target = _select(target, axis, doubled // (2 * full))
            continue
        before, rest = (doubled - full) // (2 * full), (doubled - full) % (2 * full)
        first, second = (
            to_amount(_select(target, axis, (before + step).clamp_(0, side - 1))) for step in (0, 1)
        )
        share = (rest.to(first.dtype) / (2 * full)).view(-1, *[1] * (2 - axis))
        target = first + (second - first) * share
    return target


def _select(values: Tensor, axis: int, index: Tensor) -> Tensor:
    selected = indexable(values).index_select(axis, index)
    return selected if selected.dtype == values.dtype else selected.view(values.dtype)
