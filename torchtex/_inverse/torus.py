"""The compaction's geometry. It wraps around on both axes, and is the same for every item."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.search.lattice import Lattice


class Torus:
    """The pixels and the windows, of side `size`, of a compaction of `shape`.

    A *pixel* is a flat index `row * W + column`. A *corner* names a window in `atlas_of`.

    Attributes:
        lattice: The windows `z_q` of the forward term, which overlap by half.
        lattice_corners: `(N,)`: their corners.
        corners: `(H * W,)`: the corner of the window that starts at each pixel.
    """

    def __init__(self, shape: Sequence[int], size: int, device: torch.device) -> None:
        self.shape, self.size, (height, width) = tuple(shape), size, shape
        self.lattice = Lattice(shape, size, (True, True), device)
        pixels = torch.arange(height * width, device=device).view(height, width)
        self._atlas = Atlas.of_image(pixels[..., None], (True, True), size - 1)
        self._pixels, self._repeated = self._atlas.pixels.flatten(), pixels.repeat(2, 2).flatten()
        self.corners = (pixels + pixels // width * (self._atlas.width - width)).flatten()
        rows, columns = self.lattice.starts
        self.lattice_corners = corner_grid(rows, columns, self._atlas.width)
        steps = torch.arange(size, device=device)
        self._window = corner_grid(steps, steps, self._atlas.width)

    def atlas_of(self, values: Tensor) -> Atlas:
        """The image `(..., H, W, F)` as an atlas, in which windows can cross the borders."""
        padded = values.flatten(-3, -2).index_select(-2, self._pixels)
        return self._atlas.with_pixels(padded.unflatten(-2, self._atlas.usable.shape))

    def pixels_of(self, corners: Tensor) -> Tensor:
        """The pixels `(..., size * size)` of the windows at `corners`."""
        return take(self._pixels, corners[..., None] + self._window)

    def boxes(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`(I * J, h * w)`: boxes of `rows` `(I, h)` by `columns` `(J, w)`, for `moved`."""
        rows, columns = rows % self.shape[0] * (2 * self.shape[1]), columns % self.shape[1]
        return (rows[:, None, :, None] + columns[:, None]).view(len(rows) * len(columns), -1)

    def moved(self, boxes: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """The pixels of the `boxes`, once they are moved by less than the compaction's sides."""
        return take(self._repeated, boxes + across.add(down, alpha=2 * self.shape[1]))
