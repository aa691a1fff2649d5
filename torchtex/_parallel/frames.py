"""How a patch continues from one point to another: upright, or turned along a field."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._parallel.grid import Points

STEPS = [(0, 0), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)]
QUARTERS = [(0, 1), (0, 0), (1, 0), (1, 1)]  # like the last eight steps, counter-clockwise
SHIFT = 0.35  # the share of their spacing by which points may leave their lattice
_FRACTION = 2**12  # a pixel's parts; whole numbers add up alike in any window


class Patches(NamedTuple):
    """Where some points read the source.

    Attributes:
        place: int32 `(...)`: the nearest pixel, in the tables' padded grid.
        rest: int32 `(..., 2)`: the way down and across from there, in `1 / _FRACTION`, if turned.
    """

    place: Tensor
    rest: Tensor | None = None


class AxisAlignedFrame:
    """A level's points, named by their flat place in its window.

    Attributes:
        shifts: `(2, H, W)`: how far down and across each point has left its lattice, if any has.
        pixels: The row `(H, W)` and the column `(H, W)` of each point, counted from `origin`.
    """

    def __init__(
        self, points: Points, width: int, origin: tuple[int, int], shifts: Tensor | None
    ) -> None:
        """`width` is the padded grid's, and `origin` any pixel near the window."""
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

    def started(self, index: Tensor) -> Patches:
        return Patches(index)

    def neighbors(self, at: Tensor) -> Tensor:
        """`(9, N)`: the points at each of `STEPS` from those `(N,)`, as the source sees it."""
        return self._ring[:, None] + at

    def aligned(self, quarters: Tensor) -> Tensor:
        """The `QUARTERS` `(N, 4, G)` around all points, as the source sees them."""
        return quarters

    def continued(
        self, patches: Patches, owner: "AxisAlignedFrame", origins: Tensor, at: Tensor | None
    ) -> Patches:
        """The `patches` of the `owner`'s points `origins` `(..., N)`, at our points `(N,)`."""
        places = self._places if at is None else take(self._places, at)
        return Patches(take(patches.place, origins).sub_(take(owner._places, origins)).add_(places))


class OrientedFrame(AxisAlignedFrame):
    """The source's rows follow a field, so that patches bend with it."""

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

    def started(self, index: Tensor) -> Patches:
        return Patches(index, index.new_zeros(len(index), 2))

    def neighbors(self, at: Tensor) -> Tensor:
        turns = torch.arange(8, device=at.device)[:, None] + take(self._octant, at)
        return torch.cat([at[None], take(self._ring, turns % 8 + 1) + at])

    def aligned(self, quarters: Tensor) -> Tensor:
        steps = torch.arange(4, device=quarters.device)
        turns = (((self._octant[:, None] + half) // 2 + steps) % 4 for half in (0, 1))
        first, second = (quarters.gather(1, x[:, :, None].expand_as(quarters)) for x in turns)
        return ((first + second) / 2).round_()

    def continued(
        self, patches: Patches, owner: AxisAlignedFrame, origins: Tensor, at: Tensor | None
    ) -> Patches:
        assert isinstance(owner, OrientedFrame)
        assert patches.rest is not None
        own = [*self._grid, *self._heading]
        row, column, cos, sin = own if at is None else (take(each, at) for each in own)
        down, across = row - take(owner._grid[0], origins), column - take(owner._grid[1], origins)
        # The mean of both headings follows an arc. A grain has no front, so one may be reversed.
        their_cos, their_sin = (take(each, origins) for each in owner._heading)
        sign = (cos * their_cos + sin * their_sin >= 0).int() * 2 - 1
        cos, sin = cos + sign * their_cos >> 1, sin + sign * their_sin >> 1
        way = torch.stack([down * cos + across * sin, across * cos - down * sin], -1)
        way += take(patches.rest, origins)
        whole = (way + _FRACTION // 2) // _FRACTION
        index = take(patches.place, origins) + whole[..., 0] * self._width + whole[..., 1]
        return Patches(index, way - whole * _FRACTION)


def in_pixels(rest: Tensor) -> Tensor:
    return rest.float() / _FRACTION


def longest_step(spacing: int) -> int:
    """The most rows or columns that lie between two neighbors, if shifted apart and turned."""
    return math.ceil(math.sqrt(2) * (1 + 2 * SHIFT) * spacing) + 2
