"""The grid of patches that a compaction starts from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.fusion import displacements, extended
from torchtex._ops.constants import uploaded
from torchtex._ops.random import RandomStream

_MARGIN = 0.3  # of a cell's side; more lets seams avoid elements, but fewer patches fit the source
_MOST_CELLS = 12  # along a side; more allows smaller patches, and takes longer
_SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # top, bottom, left, right; side `n ^ 1` faces side `n`
# The seams start at random, and are then offered moves in three directions.
_SEAM_MOVES = ((0, 0), (1, 1), (-1, -1), (1, -1))


class PatchGrid(NamedTuple):
    """A division of the compaction into cells. A patch covers its cell and a margin around it.

    Attributes:
        shape: The compaction's height and width.
        counts: The number of cells down and across.
        cell: A cell's height and width.
        margin: How far a patch extends past its cell on each side.
        patch: A patch's height and width.
    """

    shape: tuple[int, int]
    counts: tuple[int, int]
    cell: tuple[int, int]
    margin: int
    patch: tuple[int, int]

    @classmethod
    def fitted(
        cls,
        shape: tuple[int, int],
        side: float,
        least: int,
        strips: bool,
        room: Callable[[tuple[int, int]], float],
    ) -> "PatchGrid":
        """Cells of about `side`, shrunk until their patches fit at enough places of the source.

        `room(patch)` is the share of those places. No patch is smaller than `least`. With `strips`,
        cells are wide and low, which keeps a grain along the rows unbroken.
        """
        side = max(side, (shape[0] * shape[1]) ** 0.5 / _MOST_CELLS)
        while True:
            grid = cls._of(shape, (0.66 * side, 2 * side) if strips else (side, side), least)
            if max(grid.patch) == least or room(grid.patch) >= 0.25 / (1 + strips):
                return grid
            side, strips = (side, False) if strips else (0.75 * side, False)

    @classmethod
    def _of(cls, shape: tuple[int, int], wanted: Sequence[float], least: int) -> "PatchGrid":
        rows, columns = (
            min(max(round(length / step), 1), length)
            for length, step in zip(shape, wanted, strict=True)
        )
        cell = -(-shape[0] // rows), -(-shape[1] // columns)
        margin = int(_MARGIN * min(cell))
        patch = max(cell[0] + 2 * margin, least), max(cell[1] + 2 * margin, least)
        return cls(shape, (rows, columns), cell, margin, patch)

    @property
    def cells(self) -> int:
        return self.counts[0] * self.counts[1]

    def neighbors(self, cell: int) -> tuple[int, ...]:
        """The cells at the top, bottom, left and right of a cell, on the torus."""
        (height, width), (row, column) = self.counts, divmod(cell, self.counts[1])
        return tuple(
            (row + down) % height * width + (column + across) % width for down, across in _SIDES
        )

    def colour(self, cell: int) -> int:
        """0, 1 or 2, which differs between adjacent cells."""
        places = zip(divmod(cell, self.counts[1]), self.counts, strict=True)
        return sum(2 if place == count - 1 else place % 2 for place, count in places) % 3

    def layouts(self, corners: Tensor, width: int, rng: RandomStream) -> Tensor:
        """Atlas indices `(B, 1 + n, H, W)` that copy the patches at `corners` `(B, cells)`.

        In the first layout each patch fills exactly its own cell. In the others the seams are
        displaced, and some pixels may lie outside the source. `width` is the atlas's.
        """
        cells, insides = [], []
        for side, count in zip(self.shape, self.counts, strict=True):
            place = torch.arange(side, device=corners.device)
            cells.append(place * count // side)
            insides.append(place + (-side * cells[-1]) // count + self.margin)
        tiled = corners[:, cells[1].add(cells[0][:, None], alpha=self.counts[1])]
        tiled += insides[1].add(insides[0][:, None], alpha=width)
        reach = 0.6 * self.margin
        steps = uploaded(_SEAM_MOVES, torch.float32, corners.device) * reach
        moved = extended(tiled, displacements(steps, reach, self.shape, rng), width)
        return torch.cat([tiled[:, None], moved], 1)
