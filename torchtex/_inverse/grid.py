"""The grid of pieces that a compaction is made of, and the cuts that join them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.seams import Torus
from torchtex._ops.images.atlas import Atlas

_MARGIN = 0.3  # of a cell's side; more gives seams room to pass round elements
_MOST_CELLS = 12  # along a side


class Grid(NamedTuple):
    """Cells on the torus. A piece fills its cell and reaches a margin further on each side."""

    shape: tuple[int, int]
    counts: tuple[int, int]
    cell: tuple[int, int]
    margin: int
    piece: tuple[int, int]

    @classmethod
    def fitted(
        cls, atlas: Atlas, shape: tuple[int, int], side: float, least: int, strips: bool
    ) -> "Grid":
        """Cells of about `side`, or the largest smaller ones whose pieces reach most of the source.

        No piece is smaller than `least`. With `strips` they are long and low, which keeps a grain
        along the rows unbroken.
        """
        side = max(side, (shape[0] * shape[1]) ** 0.5 / _MOST_CELLS)
        enough = atlas.fits((least, least)).sum() / 4
        while True:
            grid = cls._of(shape, (0.66 * side, 2 * side) if strips else (side, side), least)
            if max(grid.piece) == least or atlas.fits(grid.piece).sum() >= enough / (1 + strips):
                return grid
            side, strips = (side, False) if strips else (0.75 * side, False)

    @classmethod
    def _of(cls, shape: tuple[int, int], wanted: Sequence[float], least: int) -> "Grid":
        rows, columns = (
            min(max(round(length / step), 1), length)
            for length, step in zip(shape, wanted, strict=True)
        )
        cell = -(-shape[0] // rows), -(-shape[1] // columns)
        margin = int(_MARGIN * min(cell))
        piece = max(cell[0] + 2 * margin, least), max(cell[1] + 2 * margin, least)
        return cls(shape, (rows, columns), cell, margin, piece)

    def joined(self, corners: Tensor, atlas: Atlas, torus: Torus) -> Tensor:
        """The atlas indices `(*shape)` of the pieces at `corners` `(*counts)`, cut together."""
        tiling, reach = self._tiled(corners, atlas), 0.6 * self.margin
        index = torus.extend(tiling, (0, 0), reach)
        for down, across in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
            index = torus.fusion_move(
                index, torus.extend(tiling, (down * reach, across * reach), reach)
            )
        return index

    def _tiled(self, corners: Tensor, atlas: Atlas) -> Tensor:
        cells, insides = [], []
        for side, count in zip(self.shape, self.counts, strict=True):
            place = torch.arange(side, device=corners.device)
            cells.append(place * count // side)
            insides.append(place + (-cells[-1] * side) // count + self.margin)
        return corners[cells[0][:, None], cells[1]] + insides[0][:, None] * atlas.width + insides[1]
