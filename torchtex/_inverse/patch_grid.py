"""The grid of patches that a compaction starts from, and the cuts that join them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.fusion import Fusion
from torchtex._ops.images.atlas import Atlas

_MARGIN = 0.3  # of a cell's side; more lets seams avoid elements, but fewer patches fit the source
_MOST_CELLS = 12  # along a side; more allows smaller patches, and takes longer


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
        cls, atlas: Atlas, shape: tuple[int, int], side: float, least: int, strips: bool
    ) -> "PatchGrid":
        """Cells of about `side`, shrunk until their patches fit at enough places of the source.

        No patch is smaller than `least`. With `strips`, cells are wide and low, which keeps a grain
        along the rows unbroken.
        """
        side = max(side, (shape[0] * shape[1]) ** 0.5 / _MOST_CELLS)
        needed = atlas.fits((least, least)).sum() / 4
        while True:
            grid = cls._of(shape, (0.66 * side, 2 * side) if strips else (side, side), least)
            if max(grid.patch) == least or atlas.fits(grid.patch).sum() >= needed / (1 + strips):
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

    def join(self, corners: Tensor, atlas: Atlas, fusion: Fusion) -> Tensor:
        """The atlas indices `(*shape)` of the patches at `corners` `(*counts)`, joined by cuts."""
        # The seams start at random, and are then offered moves along the four diagonals.
        tiling, reach = self._tiled(corners, atlas), 0.6 * self.margin
        index = fusion.extend(tiling, (0, 0), reach)
        for down, across in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
            index = fusion.move(index, fusion.extend(tiling, (down * reach, across * reach), reach))
        return index

    def _tiled(self, corners: Tensor, atlas: Atlas) -> Tensor:
        """The atlas indices `(*shape)` if each patch fills exactly its own cell."""
        cells, insides = [], []
        for side, count in zip(self.shape, self.counts, strict=True):
            place = torch.arange(side, device=corners.device)
            cells.append(place * count // side)
            insides.append(place + (-cells[-1] * side) // count + self.margin)
        return corners[cells[0][:, None], cells[1]] + insides[0][:, None] * atlas.width + insides[1]
