"""Usage counts, which keep an output from repeating a few source windows."""

import torch
from torch import Tensor

from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import sum_by_index


class UsageGrid:
    """Square cells of an atlas. Windows in one cell are similar, so they share a usage count."""

    def __init__(self, atlas: Atlas, side: int) -> None:
        self._width, self._side, self.columns = atlas.width, side, -(-atlas.width // side)
        self.length = -(-len(atlas.usable) // side) * self.columns

    def cells(self, corners: Tensor) -> Tensor:
        """The number of the cell that each corner lies in."""
        rows, columns = corners // self._width, corners % self._width
        return rows // self._side * self.columns + columns // self._side


def histogram(index: Tensor, length: int) -> Tensor:
    """As `bincount`, in floats and without waiting for the device."""
    index = index.flatten()
    return sum_by_index(torch.ones_like(index, dtype=torch.float32), index, length)
