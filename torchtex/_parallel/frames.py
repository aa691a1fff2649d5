"""How a patch continues from one point to another: along the axes, or rotated along a field."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._parallel.points import Points

# A point and its eight neighbors, and the four cells around it, both counter-clockwise.
STEPS = [(0, 0), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)]
QUARTERS = [(0, 1), (0, 0), (1, 0), (1, 1)]
SHIFT = 0.35  # of the spacing, that a point may move; more hides the grid, and leaves larger gaps
_FRACTION = 2**12  # fixed-point units in a pixel; integer sums are the same in any window


class Coords(NamedTuple):
    """The source coordinates that some points hold: the paper's `S[p]`.

    Attributes:
        place: int32 `(...)`: the nearest pixel, as an index of the padded grid.
        fraction: int32 `(..., 2)`: the remainder down and across in `1 / _FRACTION`, under a field.
    """

    place: Tensor
    fraction: Tensor | None = None


class AxisAlignedFrame:
    """One level's points, which are numbered row by row.

    Attributes:
        shifts: `(2, H, W)`: how far down and across each point is moved from the grid, if at all.
        pixels: The row `(H, W)` and the column `(H, W)` of each point, relative to `origin`.
    """

    def __init__(
        self, points: Points, width: int, origin: tuple[int, int], shifts: Tensor | None
    ) -> None:
        """`width` is the padded grid's. `origin` is any pixel nearby, so that int32 suffices."""
        self.points, self.shifts, self._width = points, shifts, width
        rows, columns = ((x - start).int() for x, start in zip(points.pixels, origin, strict=True))
        rows = rows[:, None]
        if shifts is not None:
            rows, columns = rows + shifts[0], columns + shifts[1]
        self.pixels = torch.broadcast_tensors(rows, columns)
        self._places = (rows * width + columns).flatten()
        self._ring = self._places.new_tensor(
            [down * points.window.width + across for down, across in STEPS]
        )

    def coords_at(self, index: Tensor) -> Coords:
        return Coords(index)

    def neighbors(self, at: Tensor) -> Tensor:
        """`(9, N)`: the points at each of `STEPS` from those `at`, along the source's axes."""
        return self._ring[:, None] + at

    def aligned(self, quarters: Tensor) -> Tensor:
        """Values `(N, 4, G)` in the output's `QUARTERS`, reordered to the source's."""
        return quarters

    def continued(
        self, coords: Coords, owner: "AxisAlignedFrame", origins: Tensor, at: Tensor | None
    ) -> Coords:
        """The coordinates that our points get by continuing the patches of other points.

        Args:
            coords: The coordinates of all the `owner`'s points.
            owner: This frame, or that of the coarser level.
            origins: `(..., N)`: the owner's points whose patches are continued.
            at: `(N,)`: our points; `None` for all of them.
        """
        places = self._places if at is None else take(self._places, at)
        return Coords(take(coords.place, origins).sub_(take(owner._places, origins)).add_(places))


class OrientedFrame(AxisAlignedFrame):
    """The same under a field of `angles` `(H, W)`, which the source's rows follow."""

    def __init__(
        self,
        points: Points,
        width: int,
        origin: tuple[int, int],
        shifts: Tensor | None,
        angles: Tensor,
    ) -> None:
        super().__init__(points, width, origin, shifts)
        flat = angles.flatten()
        self._heading = (torch.stack([flat.cos(), flat.sin()]) * _FRACTION).round_().int()
        self._octant = (flat * (4 / math.pi)).round_().int() % 8
        self._grid = [x.flatten() for x in self.pixels]

    def coords_at(self, index: Tensor) -> Coords:
        return Coords(index, index.new_zeros(len(index), 2))

    def neighbors(self, at: Tensor) -> Tensor:
        turns = torch.arange(8, device=at.device)[:, None] + take(self._octant, at)
        return torch.cat([at[None], take(self._ring, turns % 8 + 1) + at])

    def aligned(self, quarters: Tensor) -> Tensor:
        steps = torch.arange(4, device=quarters.device)
        turns = (((self._octant[:, None] + half) // 2 + steps) % 4 for half in (0, 1))
        first, second = (quarters.gather(1, x[:, :, None].expand_as(quarters)) for x in turns)
        return ((first + second) / 2).round_()

    def continued(
        self, coords: Coords, owner: AxisAlignedFrame, origins: Tensor, at: Tensor | None
    ) -> Coords:
        assert isinstance(owner, OrientedFrame)
        assert coords.fraction is not None
        own = [*self._grid, *self._heading]
        row, column, cos, sin = own if at is None else (take(each, at) for each in own)
        down, across = row - take(owner._grid[0], origins), column - take(owner._grid[1], origins)
        # Step along the mean of both headings, after reversing one if they point opposite ways.
        their_cos, their_sin = (take(each, origins) for each in owner._heading)
        sign = (cos * their_cos + sin * their_sin >= 0).int() * 2 - 1
        cos, sin = cos + sign * their_cos >> 1, sin + sign * their_sin >> 1
        offset = torch.stack([down * cos + across * sin, across * cos - down * sin], -1)
        offset += take(coords.fraction, origins)
        whole = (offset + _FRACTION // 2) // _FRACTION
        index = take(coords.place, origins) + whole[..., 0] * self._width + whole[..., 1]
        return Coords(index, offset - whole * _FRACTION)


def in_pixels(fraction: Tensor) -> Tensor:
    return fraction.float() / _FRACTION


def longest_step(spacing: int) -> int:
    """The greatest distance along an axis between two neighbors, if shifted and rotated."""
    return math.ceil(math.sqrt(2) * (1 + 2 * SHIFT) * spacing) + 2
