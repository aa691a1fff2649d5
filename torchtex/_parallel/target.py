"""Reads the target control and the orientation field at any part of an unbounded output."""

import math
from collections.abc import Callable, Sequence

import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import indexable, is_label, to_amount
from torchtex._ops.constants import multiples
from torchtex._ops.images.blur import window_sums
from torchtex._parallel.frames import Box
from torchtex._parallel.points import Line, Span

_SAMPLES = 4  # along a cell's side; more notices thinner strokes, and takes longer

# Gives a map's values `(B or 1, K, H, W)` at the output's rows `(B or 1, H)` and columns.
Reader = Callable[[Sequence[Tensor]], Tensor]


class Cells:
    """The target in the cells between a level's points. A point's quarters are four of them."""

    def __init__(self, lines: Sequence[Line], spacing: int) -> None:
        self._lines, self._count = lines, min(spacing, _SAMPLES)
        odd = multiples(self._count, 2, 1, lines[0].pixels.device) + 1
        edges = [line.axis.pixel(line.numbers(2))[..., None] for line in lines]
        self._samples = [
            (x[:, :-1] + x.diff(dim=1) * odd // (2 * self._count)).flatten(1) for x in edges
        ]

    def near(self, changed: Sequence[Span]) -> Box:
        """The points that read any of those rows and columns, and perhaps a few more."""
        rows, columns = map(_points_near, self._lines, changed)
        return rows, columns

    def quarters(self, read: Reader, box: Box, detailed: bool) -> tuple[Tensor, Tensor | None]:
        """The target's mean `(B, G, 4, h, w)` in the quarters of the points in `box`.

        Returns:
            Those means and, if `detailed`, the size `(B, G, h, w)` of their second differences.
            That is 0 where the target is a plane.
        """
        count, (height, width) = self._count, (each.stop - each.start for each in box)
        pairs = zip(self._samples, box, strict=True)
        cells = _means(
            read([x[:, count * n.start : count * (n.stop + 3)] for x, n in pairs]), count
        )
        rows, columns = cells[:, :, 1:-1], cells[..., 1:-1]
        quarters = rows[..., 1:-1].unfold(2, height, 1).unfold(3, width, 1).flatten(2, 3)
        if not detailed:
            return quarters, None
        bends = columns.diff(2, 2).abs_().add_(rows.diff(2, 3).abs_())
        return quarters, window_sums(bends, 2, (2, 3)).div_(4)


class CoarsestCells(Cells):
    """The target in quarters of each item's `radius`, which is less than the points' spacing."""

    def __init__(self, lines: Sequence[Line], radius: Tensor | int) -> None:
        odd = multiples(2 * _SAMPLES, 2, 1, lines[0].pixels.device) + (1 - 2 * _SAMPLES)
        steps, self._lines = odd * radius // (2 * _SAMPLES), lines
        self._samples = [(line.pixels[..., None] + steps).flatten(1) for line in lines]

    def near(self, changed: Sequence[Span]) -> Box:
        """All points, which are few."""
        return whole_box(self._lines)

    def quarters(self, read: Reader, box: Box, detailed: bool) -> tuple[Tensor, Tensor | None]:
        cells = _means(read(self._samples), _SAMPLES).unfold(2, 2, 2).unfold(3, 2, 2)
        return cells.flatten(4).movedim(4, 2), None


def whole_box(lines: Sequence[Line]) -> Box:
    return slice(0, lines[0].count), slice(0, lines[1].count)


def _means(samples: Tensor, count: int) -> Tensor:
    return F.avg_pool2d(samples, count).round_()


def _points_near(line: Line, changed: Span) -> slice:
    """The points within two cells of those pixels, or of their copies in other periods."""
    axis, (first, last) = line.axis, changed
    if axis.wraps:
        low, high = axis.pixel(line.start - 2), axis.pixel(line.start + line.count + 1)
        back, forth = (last - low) // axis.length, (high - first) // axis.length
        first, last = first - back * axis.length, last + forth * axis.length
    start = min(max(axis.before(first) - 2 - line.start, 0), line.count - 1)
    return slice(start, max(min(axis.before(last) + 4 - line.start, line.count), start + 1))


def read_map(
    values: Tensor,
    shape: Sequence[int | Tensor],
    wrap: Sequence[bool],
    pixels: Sequence[Tensor],
    angles: bool = False,
) -> Tensor:
    """The rows and columns `pixels` of maps `(B or 1, K, h, w)` that are upsampled to `shape`.

    Only those values are computed. Past its edges the map repeats on axes that wrap, and is clamped
    on the others. With `angles`, values that differ by pi are interpolated as equal. On axes that
    wrap, each item may have its own side `(B, 1)`.
    """
    for axis, (places, full, wraps) in enumerate(zip(pixels, shape, wrap, strict=True), 2):
        side = values.shape[axis]
        places = places % full if wraps else places.clamp(0, int(full) - 1)
        if isinstance(full, int) and side == full:
            values = _select(values, axis, places)
            continue
        doubled = (2 * places + 1) * side
        if is_label(values):
            values = _select(values, axis, doubled // (2 * full))
            continue
        before, fraction = (doubled - full) // (2 * full), (doubled - full) % (2 * full)
        first, second = (
            to_amount(_select(values, axis, (before + step).clamp_(0, side - 1))) for step in (0, 1)
        )
        share = _along(axis, fraction.to(first.dtype) / (2 * full))
        change = second - first
        if angles:
            half_turns = (change / math.pi).round() * math.pi
            first, change = first + half_turns * share.round(), change - half_turns
        values = first + change * share
    return values


def _along(axis: int, values: Tensor) -> Tensor:
    """`values` `(B, n)`, laid along that axis of a batch of maps."""
    return values.view(len(values), 1, -1, 1) if axis == 2 else values.view(len(values), 1, 1, -1)


def _select(values: Tensor, axis: int, index: Tensor) -> Tensor:
    if len(index) > len(values):
        values = values.expand(len(index), -1, -1, -1)
    shape = [*values.shape[:axis], -1, *values.shape[axis + 1 :]]
    selected = indexable(values).gather(axis, _along(axis, index).expand(shape))
    return selected if selected.dtype == values.dtype else selected.view(values.dtype)
