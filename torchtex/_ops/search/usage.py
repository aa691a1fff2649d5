"""The usage penalty and the jitter, which keep an output from repeating a few source windows."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty


class UsageGrid:
    """Square cells of an atlas. Windows in one cell are similar, so they share a usage count."""

    def __init__(self, atlas: Atlas, side: int) -> None:
        self._width, self._side, self.columns = atlas.width, side, -(-atlas.width // side)
        self.length = -(-len(atlas.usable) // side) * self.columns

    def cells(self, corners: Tensor) -> Tensor:
        """The number of the cell that each corner lies in."""
        rows, columns = corners // self._width, corners % self._width
        return rows // self._side * self.columns + columns // self._side

    def count(self, corners: Tensor) -> Tensor:
        """`(length,)`: how many of the windows at `corners` lie in each cell."""
        return histogram(self.cells(corners), self.length)


def histogram(index: Tensor, length: int) -> Tensor:
    """As `bincount`, in floats and without waiting for the device."""
    index = index.flatten()
    return sum_by_index(torch.ones_like(index, dtype=torch.float32), index, length)


def usage_penalty(usage: Tensor, jitter: float, scales: Tensor, rng: RandomStream) -> Penalty:
    """The penalty `scales[n] * (usage[m] + noise[n, m])`, for `scales` `(N, 1)` and `usage` `(M,)`.

    The noise is at most `jitter`. It is a product of random unit vectors, so no `(N, M)` table is
    stored.
    """
    of_queries, of_keys = (F.normalize(rng.normal(len(each), 4)) for each in (scales, usage))
    return Penalty(
        F.pad(of_queries * jitter, (0, 1), value=1.0) * scales,
        torch.cat([of_keys, usage[:, None]], 1),
    )
