"""How the lattice's windows lie on the source: along its axes, or each turned along a field."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.fields import rotate, window_offsets
from torchtex._ops.images.morphology import dilate
from torchtex._ops.images.windows import corner_grid, window_pixels, wrap_around
from torchtex._ops.search.lattice import Lattice

EVERY = slice(None)
Windows = Tensor | slice  # numbers of the lattice's windows, in row-major order


class AxisAlignedFrame:
    """Windows that are copied as they lie in the source.

    Attributes:
        origins: `(N, 2)`: the row and column in the picture where each window starts.
    """

    def __init__(self, lattice: Lattice, atlas: Atlas) -> None:
        self.lattice, self.atlas = lattice, atlas
        self.origins = torch.cartesian_prod(*lattice.starts)

    def pixels(self, windows: Windows) -> Tensor:
        """`(n, size, size)`: the flat pixels of the picture that each window covers."""
        shape, size, origins = self.lattice.shape, self.lattice.size, self.origins[windows]
        return window_pixels(origins[:, 0] * shape[1] + origins[:, 1], (size, size), shape)

    def pieces(self, windows: Windows, matches: Tensor) -> Tensor:
        """`(n, size, size)`: the atlas indices that those pixels copy from the matches `(n,)`."""
        steps = torch.arange(self.lattice.size, device=matches.device)
        offsets = corner_grid(steps, steps, self.atlas.width)
        return matches[:, None, None] + offsets.view(len(steps), -1)

    def places(self, windows: Windows, steps: Tensor) -> Tensor:
        """`(n, S * S)`: the flat pixels of the picture on which these steps into a match fall."""
        places = self.origins[windows, None] + self._on_picture(windows, steps)
        rows, columns = (
            along % side if wraps else along.clamp(0, side - 1)
            for along, side, wraps in zip(
                places.unbind(2), self.lattice.shape, self.lattice.wrap, strict=True
            )
        )
        return rows * self.lattice.shape[1] + columns

    def _on_picture(self, windows: Windows, steps: Tensor) -> Tensor:
        return torch.cartesian_prod(steps, steps)


class OrientedFrame(AxisAlignedFrame):
    """Windows that are turned so that the source's rows follow a field `(H, W)`.

    Indices name the nearest pixel of the source; `exact` gives what that rounding left.
    """

    def __init__(self, lattice: Lattice, atlas: Atlas, field: Tensor) -> None:
        super().__init__(lattice, atlas)
        self._middle = (lattice.size - 1) / 2
        self._offsets = window_offsets(lattice.size, field.device)
        centres = (self.origins + lattice.size // 2) % self.origins.new_tensor(lattice.shape)
        self._angles = field[centres[:, 0], centres[:, 1], None]

    def pieces(self, windows: Windows, matches: Tensor) -> Tensor:
        size = self.lattice.size
        step = chunk_length(size * size, matches.device)
        parts = zip(matches[:, None].split(step), self._angles[windows].split(step), strict=True)
        steps = ((own, rotate(self._offsets, -angles) + self._middle) for own, angles in parts)
        pieces = [self.atlas.shift(own, step.round().long()) for own, step in steps]
        return torch.cat(pieces).view(-1, size, size)

    def exact(self, chosen: Tensor) -> Tensor:
        """`(..., 3)`: the part of a pixel down and across, and the angle, of pixels of `pieces`."""
        area = self.lattice.size**2
        angles = self._angles[chosen // area, 0]
        steps = rotate(self._offsets[chosen % area], -angles) + self._middle
        return torch.cat([steps - steps.round(), angles[..., None]], -1)

    def _on_picture(self, windows: Windows, steps: Tensor) -> Tensor:
        offsets = torch.cartesian_prod(steps, steps) - self._middle
        return (rotate(offsets, self._angles[windows]) + self._middle).round().long()


def with_room_to_turn(feature_map: FeatureMap, size: int) -> FeatureMap:
    """Only those pixels stay usable whose windows, of up to `size`, can turn and be resampled."""
    margin = math.ceil(size * (math.sqrt(2) - 1) / 2) + 2
    blocked = ~feature_map.usable
    for axis, wraps in enumerate(feature_map.wrap):
        if wraps:
            blocked = wrap_around(blocked, axis, margin, margin)
        else:
            blocked = F.pad(blocked, (0, 0) * (1 - axis) + (margin, margin), value=True)
    return feature_map._replace(usable=~dilate(blocked, margin)[margin:-margin, margin:-margin])
