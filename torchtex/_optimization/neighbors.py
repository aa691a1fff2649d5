"""What the windows that are already placed mean for the next ones in the layout.

Penalties are in units of the source's usual matching error. Higher ones give fewer repeats and
worse seams.
"""

import torch
from torch import Tensor

from torchtex._ops.random import RandomStream
from torchtex._ops.search.usage import UsageGrid
from torchtex._optimization.frames import AxisAlignedFrame

_USAGE = 0.25  # for each time that a place has had its fair share of the picture
_REPEAT = 0.6  # for each neighbor that copies the same place
_RUN = 0.5  # for each distant neighbor of the same unbroken copy, which would tile a small source
_LONGEST_RUN = 3.5  # lattice steps
_REACH = 5  # lattice steps within which windows are neighbors


class UsagePenalty:
    """Spreads the picture over the source. Windows that lie near each other share a count."""

    def __init__(self, frame: AxisAlignedFrame, searched: Tensor, rng: RandomStream) -> None:
        self._grid = UsageGrid(frame.atlas, frame.lattice.size // 2)
        # The first windows have nothing to match, so chance decides for them.
        self._counts = rng.uniform(self._grid.length) / 4
        self._fair = (len(frame.origins) / (self._grid.count(searched) > 0).sum()).clamp(min=1)

    def __call__(self, corners: Tensor) -> Tensor:
        return self._counts[self._grid.cells(corners)] * (_USAGE / self._fair)

    def record(self, corners: Tensor) -> None:
        self._counts += self._grid.count(corners)


class Neighbors:
    """The placed windows around each of `windows` `(n,)`. `matches` `(N,)` is -1 for the rest."""

    def __init__(self, frame: AxisAlignedFrame, windows: Tensor, matches: Tensor) -> None:
        self._frame, lattice = frame, frame.lattice
        reach = torch.arange(-_REACH, _REACH + 1, device=windows.device)
        steps = torch.cartesian_prod(reach, reach)
        self._away = torch.linalg.vector_norm(steps.float(), dim=1)
        height, width = (len(starts) for starts in lattice.starts)
        rows = windows[:, None] // width + steps[:, 0]
        columns = windows[:, None] % width + steps[:, 1]
        self._numbers = rows % height * width + columns % width
        self._placed = matches[self._numbers] >= 0
        for along, count, wraps in zip((rows, columns), (height, width), lattice.wrap, strict=True):
            self._placed &= ((along >= 0) & (along < count)) | wraps
        self._matches = matches[self._numbers].clamp(min=0)
        offsets = frame.origins[windows, None] - frame.origins[self._numbers]
        self._continued = frame.atlas.shift(self._matches, offsets)

    def mean(self, values: Tensor) -> Tensor:
        """`(n, G)`: the mean of `values` `(N, G)` over the nearest neighbors, or 0 without any."""
        weights = self._placed * (-self._away.square() / 2).exp()
        total = (values[self._numbers] * weights[..., None]).sum(1)
        return total / weights.sum(1, keepdim=True).clamp(min=0.5)

    def repeat_penalty(self, candidates: Tensor) -> Tensor:
        """`(n, K)`: the price of repeating a neighbor, or of going on with a long unbroken copy."""
        gaps = self._frame.atlas.gap(candidates[:, :, None], self._matches[:, None])
        alike = (1 - gaps / (self._frame.lattice.size / 4)).clamp_(min=0)
        nearness = self._placed * (1 - self._away / (_REACH + 2)).clamp(min=0)
        distant = self._placed & (self._away >= _LONGEST_RUN)
        run = ((candidates[:, :, None] == self._continued[:, None]) & distant[:, None]).sum(2)
        return _REPEAT * (alike @ nearness[..., None])[..., 0] + _RUN * run.clamp(max=4)
