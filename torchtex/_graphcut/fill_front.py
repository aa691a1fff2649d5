"""The order in which an empty picture is covered, and where each box lies."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.images.boxes import Box, cell_sums

_OVERLAP = 0.3  # of a box's side, where the elements' size is not known
_ELEMENTS, _OVERLAPS = 2, (0.2, 0.4)  # otherwise this many elements, within these shares
_RUN_BACK = 1.5  # elements
_RUN_ON = 0.6  # of a box's side


class FillFront:
    """Which cells of the picture are full. It is kept on the host, where boxes are decided."""

    def __init__(
        self, work: PatchCanvas, smallest: Sequence[int], element_size: int | None = None
    ) -> None:
        """`smallest` is the least size that a box will have."""
        self._shape, self._wrap, self._element_size = work.shape, work.wrap, element_size
        self._cell = [max(side // 10, 1) for side in smallest]
        self._full = (~cell_sums(work.index < 0, self._cell)).cpu().numpy()
        self.done = 0.0

    def gaps(self) -> Iterator[tuple[int, ...]]:
        """The first pixels of cells that are still empty when their turn comes."""
        full = self._full.reshape(-1)
        for number, flat in enumerate(_outward(self._full).tolist()):
            if not full[flat]:
                self.done = number / len(full)
                cell = np.unravel_index(flat, self._full.shape)
                yield tuple(int(a * b) for a, b in zip(cell, self._cell, strict=True))

    def frame(self, gap: Sequence[int], size: Sequence[int]) -> tuple[Box, Box]:
        """A box that holds the gap and overlaps what is full, and how far a patch may run on."""
        spans = [self._span(gap, axis, side) for axis, side in enumerate(size)]
        starts, lows, highs = zip(*spans, strict=True)
        return Box.of(starts, size), Box.of(lows, np.subtract(highs, lows))

    def cover(self, box: Box) -> None:
        self._full[np.ix_(*(self._covered(box, axis) for axis in range(len(box.size))))] = True

    def _span(self, gap: Sequence[int], axis: int, size: int) -> tuple[int, int, int]:
        side, step, wraps, first = self._shape[axis], self._cell[axis], self._wrap[axis], gap[axis]
        if size >= side:
            return 0, 0, size
        low, high = self._run(gap, axis)
        overlap = size * _OVERLAP
        if self._element_size is not None:
            overlap = float(np.clip(_ELEMENTS * self._element_size, *np.multiply(_OVERLAPS, size)))
        if math.isfinite(high - low):
            # The last box of the run needs its share of overlap at both ends.
            count = math.ceil((high - low + overlap) / (size - overlap))
            overlap = (count * size - (high - low)) / (count + 1)
        if first - low <= high - first and first - low < size / 2:
            start = low - overlap
        elif high - first < size / 2:
            start = high + overlap - size
        else:
            start = first - overlap * (first > 0)
        start = min(max(round(start), min(first + step, side) - size), first)
        # Beyond its box a patch is not matched, so it stops short of meeting anything there.
        spare = min(int(size * _RUN_ON), max(side - size - 2 * step, 0) // 2 if wraps else side)
        least, most = max(start - spare, low + step), min(start + size + spare, high - step)
        # It also runs back over what is full, so that a seam can go round an element there.
        back = min(int(_RUN_BACK * (self._element_size or 0)), spare)
        least, most = min(least, start - back), max(most, start + size + back)
        if not wraps and self._element_size:
            least, most = max(least, min(start, 0)), min(most, max(start + size, side))
        return start, int(least), int(most)

    def _run(self, gap: Sequence[int], axis: int) -> tuple[float, float]:
        """The ends of the empty run through the gap; infinite on a side with nothing full."""
        side, step = self._shape[axis], self._cell[axis]
        others = np.delete(np.floor_divide(gap, self._cell), axis)
        starts = np.flatnonzero(np.moveaxis(self._full, axis, -1)[tuple(others)]) * step
        ends = np.minimum(starts + step, side)
        if self._wrap[axis]:
            starts, ends = np.append(starts, starts + side), np.append(ends - side, ends)
        before, after = ends[ends <= gap[axis]], starts[starts > gap[axis]]
        return max(before.tolist(), default=-math.inf), min(after.tolist(), default=math.inf)

    def _covered(self, box: Box, axis: int) -> NDArray[np.bool_]:
        """Which cells along an axis lie wholly in the box."""
        side, step, start = self._shape[axis], self._cell[axis], box.start[axis]
        firsts = np.arange(0, side, step)
        lengths = np.minimum(firsts + step, side) - firsts
        into = (firsts - start) % side if self._wrap[axis] else firsts - start
        return (into >= 0) & (into + lengths <= box.size[axis])


def _outward(full: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Flat cells by their city-block distance from the full ones; row by row if there are none."""
    distance = np.where(full, 0, sum(full.shape))
    for axis, side in enumerate(full.shape):
        steps = np.arange(side).reshape(-1, *[1] * (full.ndim - 1 - axis))
        for _ in range(2):
            distance = np.flip(np.minimum.accumulate(distance - steps, axis) + steps, axis)
    return np.argsort(distance, axis=None, kind="stable")


def error_regions(costs: torch.Tensor, size: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """The centres of up to `count` regions whose seams cost most, at least half of `size` apart."""
    cell = [max(side // 4, 1) for side in size]
    sums = cell_sums(costs, cell).cpu().numpy()
    centres: list[tuple[int, ...]] = []
    for flat in np.argsort(-sums, axis=None, kind="stable").tolist():
        at = np.unravel_index(flat, sums.shape)
        if len(centres) == count:
            break
        if sums[at] > 0:
            centres.append(tuple(int(a * b + b // 2) for a, b in zip(at, cell, strict=True)))
            sums[tuple(slice(max(a - 1, 0), a + 2) for a in at)] = 0
    return centres
