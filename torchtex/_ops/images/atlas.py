"""All the sources in one picture, so that a single integer names any source pixel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.images.morphology import erode
from torchtex._ops.images.packing import Packing
from torchtex._ops.images.windows import take_windows, wrap_pad


class FeatureMap(NamedTuple):
    """One source's features `(F, H, W)`, its usable pixels `(H, W)`, and the axes that wrap."""

    features: Tensor
    usable: Tensor
    wrap: tuple[bool, ...]


class Atlas:
    """Sheets one below another, each continued for `margin` pixels on the axes where it wraps.

    A pixel's index is `row * width + column`. An unusable row and column end each sheet.

    Attributes:
        pixels: The features `(H, W, F)`.
        usable: Bool `(H, W)`.
    """

    def __init__(self, sheets: Sequence[FeatureMap], margin: int) -> None:
        margins = [[margin * wraps for wraps in sheet.wrap] for sheet in sheets]
        first = sheets[0].features
        shapes = [
            [n + m + 1 for n, m in zip(s.usable.shape, e, strict=True)]
            for s, e in zip(sheets, margins, strict=True)
        ]
        self._packing = packing = Packing(shapes, 0, first.device)
        self.width, self.channels = packing.grid[1], len(first)
        self.pixels = first.new_zeros(*packing.grid, self.channels)
        self.usable = first.new_zeros(packing.grid, dtype=torch.bool)
        self._original = torch.zeros_like(self.usable)
        for (top, _), sheet, extra in zip(packing.corners, sheets, margins, strict=True):
            usable = wrap_pad(sheet.usable, extra)
            box = slice(top, top + usable.shape[0]), slice(usable.shape[1])
            self.pixels[box] = wrap_pad(sheet.features.permute(1, 2, 0), extra)
            self.usable[box] = usable
            self._original[top : top + len(sheet.usable), : sheet.usable.shape[1]] = True
        self._shapes = torch.tensor([s.usable.shape for s in sheets], device=first.device)
        self._wraps = torch.tensor([s.wrap for s in sheets], device=first.device)
        self._fits: dict[tuple[int, ...], Tensor] = {}

    @classmethod
    def of_picture(cls, pixels: Tensor, wrap: tuple[bool, ...], margin: int) -> "Atlas":
        """The atlas of one picture `(H, W, F)` that is usable throughout."""
        usable = torch.ones_like(pixels[..., 0], dtype=torch.bool)
        return cls([FeatureMap(pixels.permute(2, 0, 1), usable, wrap)], margin)

    def holds(self, index: Tensor) -> Tensor:
        """Whether each index, which may be out of range, is that of a usable pixel."""
        return self.usable.flatten()[self.clamp(index)] & (index >= 0)

    def clamp(self, index: Tensor) -> Tensor:
        return index.clamp(0, self.usable.numel() - 1)

    def read(self, index: Tensor) -> Tensor:
        """The features `(*index.shape, F)` of pixels."""
        return self.pixels.flatten(0, 1).index_select(0, index.flatten()).view(*index.shape, -1)

    def windows(self, corners: Tensor, size: int) -> Tensor:
        """The features `(N, size * size * F)` of the windows at `corners` `(N,)`."""
        return take_windows(self.pixels, corners, (size, size))

    def fits(self, size: Sequence[int]) -> Tensor:
        """Flat bool: whether the window with that top left corner is usable throughout."""
        if tuple(size) not in self._fits:
            self._fits[tuple(size)] = (erode(self.usable, size) & self._original).flatten()
        return self._fits[tuple(size)]

    def corners(self, size: Sequence[int]) -> Tensor:
        """The corners `(N,)` of all usable windows."""
        return self.fits(size).nonzero()[:, 0]

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The source `(...)` of each index, and its row and column `(..., 2)` there."""
        source, places = self._packing.locate(index)
        return source, torch.stack(places, -1) % self._shapes[source]

    def index(self, source: Tensor, place: Tensor) -> Tensor:
        """The inverse of `locate`. A place outside its source wraps, or else is clamped."""
        shape = self._shapes[source]
        place = (place % shape).where(self._wraps[source], place.clamp(min=0).minimum(shape - 1))
        return (place[..., 0] + self._packing.tops[source]) * self.width + place[..., 1]

    def shift(self, index: Tensor, offset: Tensor) -> Tensor:
        """The index `offset` `(..., 2)` rows and columns away, within the same source."""
        source, place = self.locate(index)
        return self.index(source, place + offset)

    def gap(self, first: Tensor, second: Tensor) -> Tensor:
        """How many rows or columns of the atlas lie between two indices, whichever is more."""
        rows, columns = first // self.width, first % self.width
        return (rows - second // self.width).abs().maximum((columns - second % self.width).abs())
