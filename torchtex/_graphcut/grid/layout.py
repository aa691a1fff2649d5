"""Where the patches of the grid lie. It depends on sizes alone, and is worked out on the host."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtex._ops.images.boxes import Box

# Boxes overlap by at least the first number of elements, and by up to the second if that takes no
# more patches. Wider gives seams more room, but the patches less freedom to move.
_OVERLAPS = (0.9, 1.6)
_OVERLAP_SHARES = (0.06, 0.3)  # the least and the most of a box's side, whatever the elements' size
# A patch reaches past its box by this many elements, and by at least this share of the box. Further
# lets a seam go round larger elements, but the cut is slower.
_REACH, _LEAST_REACH = 1.25, 0.2
_SPARE = 0.7  # the most of the source beyond a box that is reached; few patches could use more

Integers = NDArray[np.int64]


class Axis(NamedTuple):
    """One item's patches along one axis of its canvas.

    A patch's *box* is matched, and lies wholly in its source. The patch also covers what its source
    has within `reach` of the box. Its seam with the patch before lies in its first `depth` lines.

    Attributes:
        side, wraps: The canvas's length, and whether its last line is next to its first.
        starts: Where each box starts. The first one is negative if the axis wraps.
        box: The length of every box.
    """

    side: int
    wraps: bool
    starts: Integers
    box: int
    reach: int = 0
    depth: int = 0

    @classmethod
    def of(cls, side: int, wraps: bool, largest: int, room: int, element_size: int) -> "Axis":
        """The fewest evenly spaced boxes of at most `largest` pixels that overlap enough.

        The sources have `room` for a box of that length.
        """
        largest = min(largest, room)
        if side <= (1 if wraps else largest):
            return cls(side, False, np.zeros(1, dtype=np.int64), side)
        shares = np.clip(np.multiply(_OVERLAPS, element_size / largest), *_OVERLAP_SHARES)
        least, most = (min(math.ceil(x * largest), largest - 1, side // 4) for x in shares)
        count = max(math.ceil((side if wraps else side - least) / (largest - least)), 2)
        seams = count if wraps else count - 1
        box = min(math.ceil((side + seams * most) / count), largest)
        if wraps:  # The canvas's border runs through the middle of a patch.
            starts = np.arange(count + 1) * side // count - box // 2
        else:
            starts = np.arange(count) * (side - box) // (count - 1)
        shortest, overlap = int(np.diff(starts).min()), box - int(np.diff(starts).max())
        wanted = round(min(max(_REACH * element_size, _LEAST_REACH * box), _SPARE * (room - box)))
        # The lines in which two seams may lie must not meet.
        reach = max(min(wanted, (shortest - overlap) // 2), 0)
        return cls(side, wraps, starts[:count], box, reach, min(overlap + 2 * reach, shortest))

    @property
    def length(self) -> int:
        """The number of a patch's lines."""
        return self.box + 2 * self.reach

    def pairs(self) -> tuple[Integers, Integers, Integers]:
        """For each seam: the patch before it, the one after it, and how far apart those start."""
        count = len(self.starts)
        before = np.arange(count if self.wraps else count - 1)
        after = (before + 1) % count
        return before, after, (self.starts[after] - self.starts[before]) % self.side

    def owners(self) -> tuple[Integers, Integers]:
        """For each line of the canvas, the last patch that reaches it, and its line there."""
        firsts, places = self.starts - self.reach, np.arange(self.side)
        if self.wraps:
            places = (places - firsts[0]) % self.side + firsts[0]
        patch = np.searchsorted(firsts, places, "right") - 1
        return patch, places - firsts[patch]

    def earlier(self) -> Integers:
        """`(patches, 1 or 2, 4)`: the overlapping patches that are chosen before each one.

        Each has its number, how far this box starts after its box, and the start and the end of the
        part of this box that it covers. That part is empty where there is no such patch.
        """
        found = np.zeros((len(self.starts), 1 + self.wraps, 4), dtype=np.int64)
        before, after, apart = self.pairs()
        covered = np.minimum(self.box + self.reach - apart, self.box)
        found[after, 0] = np.stack([before, apart, 0 * apart, covered], 1)
        if self.wraps:
            found[0, 0] = 0
            found[-1, 1] = 0, -apart[-1], self.box - covered[-1], self.box
        return found


class Grid(NamedTuple):
    """One item's patches, which are numbered row by row."""

    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.starts), len(self.columns.starts)

    def boxes(self) -> list[Box]:
        size = self.rows.box, self.columns.box
        return [Box.of(start, size) for start in product(self.rows.starts, self.columns.starts)]

    def places(self) -> Integers:
        """`(2, patches)`: each patch's row and column in the grid."""
        return np.indices(self.shape).reshape(2, -1)

    def neighbors(self) -> tuple[Integers, Integers]:
        """The `K` patches that each one must match, as `Axis.earlier` gives them.

        Returns their numbers `(patches, K)`, and the other three values `(patches, K, 3, 2)` with
        one for each axis.
        """
        places, numbers, spans = self.places(), [], []
        for axis, (own, other) in enumerate((self, self[::-1])):
            earlier = own.earlier()[places[axis]]
            moves = earlier[..., 0] - places[axis, :, None]
            stride = (self.shape[1], 1)[axis]
            numbers.append(np.arange(len(moves))[:, None] + moves * stride)
            along, across = earlier[..., 1:], np.zeros_like(earlier[..., 1:])
            across[..., 2] = other.box
            spans.append(np.stack((along, across)[:: 1 - 2 * axis], -1))
        return np.concatenate(numbers, 1), np.concatenate(spans, 1)
