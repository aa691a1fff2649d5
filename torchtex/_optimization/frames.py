"""How the output's windows map to the source: along its axes, or each rotated along a field."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.fields import rotate, window_offsets
from torchtex._ops.images.morphology import dilate
from torchtex._ops.images.windows import window_pixels, wrap_around
from torchtex._ops.search.lattice import Lattice

EVERY = slice(None)
Windows = Tensor | slice  # numbers of the lattice's windows, in row-major order


class AxisAlignedFrame:
    """A lattice of output windows, which copy windows of the atlas without rotation."""

    def __init__(self, lattice: Lattice, atlas: Atlas) -> None:
        self.lattice, self.atlas = lattice, atlas

    def pixels(self, windows: Windows) -> Tensor:
        """`(n, size, size)`: the flat pixels of the output that each window covers."""
        shape, size, origins = self.lattice.shape, self.lattice.size, self.lattice.origins[windows]
        return window_pixels(origins[:, 0] * shape[1] + origins[:, 1], (size, size), shape)

    def patches(self, windows: Windows, matches: Tensor) -> Tensor:
        """`(n, size, size)`: the atlas indices that those pixels copy from the `matches` `(n,)`."""
        steps = torch.arange(self.lattice.size, device=matches.device)
        return self.atlas.window_index(matches, steps).unflatten(1, (len(steps), -1))

    def places(self, windows: Windows, steps: Tensor) -> Tensor:
        """`(n, S * S)`: the flat output pixels where a match's rows and columns `steps` land."""
        offsets = self._to_output(windows, torch.cartesian_prod(steps, steps))
        return self.lattice.places(self.lattice.origins[windows, None] + offsets)

    def _to_output(self, windows: Windows, offsets: Tensor) -> Tensor:
        return offsets


class OrientedFrame(AxisAlignedFrame):
    """The same, with each window rotated so that the source's rows follow a field `(H, W)`.

    Indices name the nearest source pixel. `subpixel` gives the remainder of that rounding.
    """

    def __init__(self, lattice: Lattice, atlas: Atlas, field: Tensor) -> None:
        super().__init__(lattice, atlas)
        self._middle = (lattice.size - 1) / 2
        self._offsets = window_offsets(lattice.size, field.device)
        self._angles = field.flatten()[lattice.places(lattice.origins + lattice.size // 2), None]

    def patches(self, windows: Windows, matches: Tensor) -> Tensor:
        size = self.lattice.size
        step = chunk_length(size * size, matches.device)
        chunks = zip(matches[:, None].split(step), self._angles[windows].split(step), strict=True)
        steps = ((at, rotate(self._offsets, -angles) + self._middle) for at, angles in chunks)
        patches = [self.atlas.shift(at, step.round().long()) for at, step in steps]
        return torch.cat(patches).view(-1, size, size)

    def subpixel(self, chosen: Tensor) -> Tensor:
        """`(..., 3)`: the sub-pixel row and column, and the angle, at flat indices of `patches`."""
        area = self.lattice.size**2
        angles = self._angles[chosen // area, 0]
        steps = rotate(self._offsets[chosen % area], -angles) + self._middle
        return torch.cat([steps - steps.round(), angles[..., None]], -1)

    def _to_output(self, windows: Windows, offsets: Tensor) -> Tensor:
        return (rotate(offsets - self._middle, self._angles[windows]) + self._middle).round().long()


def with_room_to_rotate(source: FeatureMap, size: int) -> FeatureMap:
    """The source with its usable area eroded, so that rotated windows of `size` stay inside."""
    margin = math.ceil(size * (math.sqrt(2) - 1) / 2) + 2
    blocked = ~source.usable
    for axis, wraps in enumerate(source.wrap):
        if wraps:
            blocked = wrap_around(blocked, axis, margin, margin)
        else:
            blocked = F.pad(blocked, (0, 0) * (1 - axis) + (margin, margin), value=True)
    return source._replace(usable=~dilate(blocked, margin)[margin:-margin, margin:-margin])
