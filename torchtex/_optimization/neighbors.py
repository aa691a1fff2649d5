"""The windows that the layout has already placed around the next ones."""

import torch
from torch import Tensor

from torchtex._optimization.frames import AxisAlignedFrame

# In units of the source's typical matching error. More gives fewer repeats, and worse seams.
_REPEAT_WEIGHT = 0.6  # for each nearby window that copies the same place
_RUN_WEIGHT = 0.5  # for each distant one in the same unbroken copy, which would tile a compaction
# In lattice steps. A longer run keeps larger structures, and a larger radius avoids more repeats.
_LONGEST_RUN, _RADIUS = 3.5, 5


class Neighbors:
    """The neighbors of the `windows` `(n,)`. `matches` `(N,)` is -1 where none is placed yet."""

    def __init__(self, frame: AxisAlignedFrame, windows: Tensor, matches: Tensor) -> None:
        self._frame, lattice = frame, frame.lattice
        reach = torch.arange(-_RADIUS, _RADIUS + 1, device=windows.device)
        steps = torch.cartesian_prod(reach, reach)
        height, width = (len(starts) for starts in lattice.starts)
        rows = windows[:, None] // width + steps[:, 0]
        columns = windows[:, None] % width + steps[:, 1]
        nearby = rows % height * width + columns % width
        placed = matches[nearby] >= 0
        for along, count, wraps in zip((rows, columns), (height, width), lattice.wrap, strict=True):
            placed &= ((along >= 0) & (along < count)) | wraps
        self._numbers, self._placed = nearby, placed
        self._distances = torch.linalg.vector_norm(steps.float(), dim=1)
        self._matches = matches[nearby].clamp(min=0)
        offsets = lattice.origins[windows, None] - lattice.origins[nearby]
        self._continued = frame.atlas.shift(self._matches, offsets)

    def mean(self, values: Tensor) -> Tensor:
        """`(n, G)`: the Gaussian-weighted mean of `values` `(N, G)`, or 0 if none is placed."""
        weights = self._placed * (-self._distances.square() / 2).exp()
        total = (values[self._numbers] * weights[..., None]).sum(1)
        return total / weights.sum(1, keepdim=True).clamp(min=0.5)

    def repeat_penalty(self, candidates: Tensor) -> Tensor:
        """The penalty `(n, K)` for `candidates` `(n, K)` that repeat what the neighbors copy."""
        near = self._frame.lattice.size / 4
        gaps = self._frame.atlas.gap(candidates[:, :, None], self._matches[:, None])
        overlaps = (1 - gaps / near).clamp_(min=0)
        weights = self._placed * (1 - self._distances / (_RADIUS + 2)).clamp(min=0)
        distant = self._placed & (self._distances >= _LONGEST_RUN)
        repeats = (overlaps @ weights[..., None])[..., 0]
        # A copy that slips by a few pixels still looks like the same run.
        slips = self._frame.atlas.gap(candidates[:, :, None], self._continued[:, None])
        runs = (slips < near) & distant[:, None]
        return _REPEAT_WEIGHT * repeats + _RUN_WEIGHT * runs.sum(2).clamp(max=4)
