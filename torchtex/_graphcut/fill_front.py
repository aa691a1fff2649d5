"""The order in which an empty canvas is covered, and where each new patch lies."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.images.boxes import Box, cell_sums

# A box overlaps filled pixels by two elements, within these shares of its side, or half way between
# them if the elements' size is unknown. Wider gives seams more room, but needs more patches.
_OVERLAPS = (0.2, 0.4)
_FORWARD = 0.6  # of a box's side; further makes fewer seams, but repeats larger pieces
_BACKWARD = 1.5  # elements; further lets a seam go round larger ones, but the cut is slower


class FillFront:
    """Tracks which cells of the canvas are filled, and places the box of the next patch.

    It lives on the host, so that placing a box never waits for the device.

    Attributes:
        done: The share of the cells that have had their turn.
    """

    def __init__(self, canvas: PatchCanvas, smallest: Sequence[int], element_size: int = 0) -> None:
        """`smallest` is the least size that a box will have."""
        self._shape, self._wrap, self._element_size = canvas.shape, canvas.wrap, element_size
        self._cell = [max(side // 10, 1) for side in smallest]
        self._filled = (~cell_sums(canvas.index < 0, self._cell)).cpu().numpy()
        self.done = 0.0

    def empty_places(self) -> Iterator[list[int]]:
        """The first pixel of each cell that is empty at its turn, outward from the filled ones."""
        filled = self._filled.reshape(-1)
        for number, flat in enumerate(by_distance(self._filled).tolist()):
            if not filled[flat]:
                self.done = number / len(filled)
                yield np.multiply(np.unravel_index(flat, self._filled.shape), self._cell).tolist()

    def next_box(self, place: Sequence[int], size: Sequence[int]) -> tuple[Box, Box]:
        """A box to match, which holds the empty `place` and overlaps filled pixels; and its limit.

        The limit is a larger box, to which the matched patch may be extended.
        """
        spans = [self._span(place, axis, side) for axis, side in enumerate(size)]
        starts, lows, highs = zip(*spans, strict=True)
        return Box.of(starts, size), Box.of(lows, np.subtract(highs, lows))

    def mark_filled(self, box: Box) -> None:
        self._filled[np.ix_(*(self._covered(box, axis) for axis in range(len(box.size))))] = True

    def _span(self, place: Sequence[int], axis: int, size: int) -> tuple[int, int, int]:
        """On one axis, the start of the box, and both ends of its limit."""
        side, cell, wraps, at = self._shape[axis], self._cell[axis], self._wrap[axis], place[axis]
        if size >= side:
            return 0, 0, size
        low, high = self._empty_run(place, axis)
        wanted = 2 * self._element_size / size if self._element_size else np.mean(_OVERLAPS)
        overlap = size * float(np.clip(wanted, *_OVERLAPS))
        # The box overlaps the nearer end of the run, and must cover the cell at `place`.
        if at - low <= high - at and at - low < size / 2:
            start = low - overlap
        elif high - at < size / 2:
            start = high + overlap - size
        else:
            start = at - overlap * (at > 0)
        start = min(max(round(start), min(at + cell, side) - size), at)
        # An extension is not matched, so it stops short of the filled pixels ahead of it.
        room = max(side - size - 2 * cell, 0) // 2 if wraps else side
        ahead = min(int(size * _FORWARD), room)
        least, most = max(start - ahead, low + cell), min(start + size + ahead, high - cell)
        # It does reach back over the filled ones behind, so that a seam can go round an element.
        back = min(int(_BACKWARD * self._element_size), ahead)
        return start, int(min(least, start - back)), int(max(most, start + size + back))

    def _empty_run(self, place: Sequence[int], axis: int) -> tuple[float, float]:
        """The ends of the run of empty pixels through `place`; infinite where nothing ends it."""
        side, cell = self._shape[axis], self._cell[axis]
        others = np.delete(np.floor_divide(place, self._cell), axis)
        starts = np.flatnonzero(np.moveaxis(self._filled, axis, -1)[tuple(others)]) * cell
        ends = np.minimum(starts + cell, side)
        if self._wrap[axis]:
            starts, ends = np.append(starts, starts + side), np.append(ends - side, ends)
        before, after = ends[ends <= place[axis]], starts[starts > place[axis]]
        return max(before.tolist(), default=-math.inf), min(after.tolist(), default=math.inf)

    def _covered(self, box: Box, axis: int) -> NDArray[np.bool_]:
        """Which cells along an axis lie wholly in the box."""
        side, cell, start = self._shape[axis], self._cell[axis], box.start[axis]
        firsts = np.arange(0, side, cell)
        lengths = np.minimum(firsts + cell, side) - firsts
        into = (firsts - start) % side if self._wrap[axis] else firsts - start
        return (into >= 0) & (into + lengths <= box.size[axis])


def by_distance(filled: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The flat cells in order of city-block distance from the filled ones, and then row by row."""
    distance = np.where(filled, 0, sum(filled.shape))
    for axis, side in enumerate(filled.shape):
        steps = np.arange(side).reshape(-1, *[1] * (filled.ndim - 1 - axis))
        for _ in range(2):
            distance = np.flip(np.minimum.accumulate(distance - steps, axis) + steps, axis)
    return np.argsort(distance, axis=None, kind="stable")
