"""How a patch continues from one point to another: along the axes, or rotated along a field.

A frame holds one level's points, which are numbered item by item and row by row. It stores a
point's source coordinates, the paper's `S[p]`, as one integer.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples
from torchtex._parallel.points import sent

# A point and its eight neighbors, counter-clockwise; and the four cells around it, row by row.
STEPS = [(0, 0), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)]
QUARTERS = [(0, 0), (0, 1), (1, 0), (1, 1)]
SHIFT = 0.35  # of the spacing, that a point may move; more hides the grid, and leaves larger gaps
_BITS = 12  # of a position between pixels; integer sums are the same in any window
_CIRCLE = [1, 0, 2, 3]  # the quarters counter-clockwise, and also each one's place in that order
# For each octant, the output's quarters that lie before and after each of the source's.
_TURNED = [
    [_CIRCLE[((octant + half) // 2 + place) % 4] for half in (0, 1) for place in _CIRCLE]
    for octant in range(8)
]

Box = tuple[slice, slice]  # of a level's points


class Coords(NamedTuple):
    """The source coordinates of some points.

    Attributes:
        place: `(...)`: the nearest pixel, as an index of the padded grid.
        fraction: `(...)`: under a field, the remainders down and across, packed into one integer.
    """

    place: Tensor
    fraction: Tensor | None = None


class AxisAlignedFrame:
    """Points that store how far their patch is moved, so that all points of a patch are equal.

    Attributes:
        pixels: The row and the column of each point, which broadcast to `shape`, `(B, H, W)`.
    """

    def __init__(
        self, pixels: Sequence[Tensor], batch: int, width: int, first: Tensor | int
    ) -> None:
        """`width` is the padded grid's, and `first` `(B, 1, 1)` is each item's first place."""
        rows, columns = self.pixels = pixels
        self.shape, self._width = (batch, rows.shape[1], columns.shape[2]), width
        self._origins = self.flat(self._moved(first))

    def flat(self, values: Tensor) -> Tensor:
        """One value for each point, from values that broadcast to `shape`."""
        return values.expand(self.shape).flatten()

    def neighbors(self, ring: Tensor, at: Tensor) -> Tensor:
        """`(9, N)`: the points `at` and their neighbors, in the order of the source's axes.

        `ring` `(9, 1)` is what each of the `STEPS` adds to a point's number.
        """
        return ring + at

    def aligned(self, quarters: Tensor, box: Box) -> Tensor:
        """Values `(B, G, 4, h, w)` in the output's `QUARTERS`, reordered to the source's."""
        return quarters

    def origins(self, at: Tensor | None) -> Tensor:
        """What the points `at`, or all of them, subtract from a place to store it."""
        return self._origins if at is None else self._origins.index_select(0, at)

    def pack(self, coords: Coords, origins: Tensor) -> Tensor:
        return coords.place - origins

    def unpack(self, stored: Tensor, origins: Tensor) -> Coords:
        return Coords(stored + origins)

    def continued(
        self, stored: Tensor, owner: "AxisAlignedFrame", theirs: Tensor, at: Tensor | None
    ) -> Tensor:
        """What our points store if they continue the patches of other points.

        Args:
            stored: `(..., N)`: what the other points store.
            owner: Their frame, which is this one or a coarser level's.
            theirs: `(..., N)`: their numbers, plus any multiple of the number of its points.
            at: `(N,)`: our points; `None` for all of them.
        """
        return stored

    def _moved(self, first: Tensor | int) -> Tensor:
        return self.pixels[0] * self._width + first + self.pixels[1]


class OrientedFrame(AxisAlignedFrame):
    """Points under a field of `angles` `(B or 1, H, W)`. They store a place and a fraction."""

    def __init__(
        self, pixels: Sequence[Tensor], batch: int, width: int, first: Tensor | int, angles: Tensor
    ) -> None:
        super().__init__(pixels, batch, width, first)
        heading = [(each * 2**_BITS).round_().long() for each in (angles.cos(), angles.sin())]
        self._geometry = [self.flat(each) for each in (*pixels, *heading)]
        self._octant = self.flat((angles * (4 / math.pi)).round_().long() & 7)

    def neighbors(self, ring: Tensor, at: Tensor) -> Tensor:
        turns = multiples(8, 1, 2, at.device) + take(self._octant, at)
        return torch.cat([ring[:1] + at, take(ring[1:, 0], turns & 7) + at])

    def aligned(self, quarters: Tensor, box: Box) -> Tensor:
        turns = take(sent(_TURNED, quarters.device), self._octant.view(self.shape)[:, *box])
        turns = turns.movedim(3, 1)[:, None].expand(-1, quarters.shape[1], -1, -1, -1)
        first, second = quarters.gather(2, turns).chunk(2, 2)
        return ((first + second) / 2).round_()

    def pack(self, coords: Coords, origins: Tensor) -> Tensor:
        stored = (coords.place - origins) * 4 ** (_BITS + 1)
        return stored if coords.fraction is None else stored.add_(coords.fraction)

    def unpack(self, stored: Tensor, origins: Tensor) -> Coords:
        place, fraction = _split(stored, 2 * (_BITS + 1))
        return Coords(place.add_(origins), fraction)

    def continued(
        self, stored: Tensor, owner: AxisAlignedFrame, theirs: Tensor, at: Tensor | None
    ) -> Tensor:
        assert isinstance(owner, OrientedFrame)
        row, column, cos, sin = (x if at is None else take(x, at) for x in self._geometry)
        theirs = theirs % len(owner._octant)
        their_row, their_column, their_cos, their_sin = (take(x, theirs) for x in owner._geometry)
        down, across = row - their_row, column - their_column
        # Step along the mean of both headings, after reversing one if they point opposite ways.
        sign = (cos * their_cos + sin * their_sin >= 0) * 2 - 1
        cos, sin = cos + sign * their_cos >> 1, sin + sign * their_sin >> 1
        place, fraction = _split(stored, 2 * (_BITS + 1))
        below, beside = _split(fraction, _BITS + 1)
        rows, below = _split(below + down * cos + across * sin, _BITS)
        columns, beside = _split(beside + across * cos - down * sin, _BITS)
        place += rows * self._width + columns
        return (place * 2 ** (_BITS + 1) + below) * 2 ** (_BITS + 1) + beside

    def _moved(self, first: Tensor | int) -> Tensor:
        return torch.zeros_like(self.pixels[0][:1, :1, :1]) + first


def in_pixels(fraction: Tensor) -> Tensor:
    """`(B, 2, ...)`: the fractions `(B, ...)` of a pixel, down and across."""
    return torch.stack(_split(fraction, _BITS + 1), 1).float() / 2**_BITS


def longest_step(spacing: int) -> int:
    """The greatest distance along an axis between two neighbors, if shifted and rotated."""
    return math.ceil(math.sqrt(2) * (1 + 2 * SHIFT) * spacing) + 2


def _split(packed: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """The nearest multiple of `2 ** bits`, in that unit, and the signed remainder."""
    high = packed + 2 ** (bits - 1) >> bits
    return high, packed.sub(high, alpha=2**bits)
