"""The atlas: all sources packed into one image, so that one integer names any source pixel."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import uploaded
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.packing import Packing
from torchtex._ops.images.windows import corner_grid, take_windows, wrap_pad


class FeatureMap(NamedTuple):
    """One source, as the searches see it.

    Attributes:
        features: `(F, H, W)`, or `(B, F, H, W)` for a batch.
        usable: Bool `(H, W)`: the pixels that may be copied.
        wrap: For each axis, whether the source is periodic along it.
    """

    features: Tensor
    usable: Tensor
    wrap: tuple[bool, ...]


class Atlas:
    """Feature maps stacked one below another in a single image.

    A pixel's *index* is `row * width + column`, and a window's *corner* is the index of its top
    left pixel. A periodic source is continued for `margin` pixels, so that windows can cross its
    border. An unusable row and column follow each source, so that no window spans two sources.

    The items of a batch have their own features, but share everything else. Indices that are used
    to read features then have a leading axis too, of length `B` or 1.

    Attributes:
        pixels: The features `(H, W, F)`, or `(B, H, W, F)`.
        usable: Bool `(H, W)`: the pixels that may be copied.
    """

    def __init__(self, feature_maps: Sequence[FeatureMap], margin: int) -> None:
        margins = [[margin * wraps for wraps in each.wrap] for each in feature_maps]
        first = feature_maps[0].features
        shapes = [
            [side + more + 1 for side, more in zip(each.usable.shape, extra, strict=True)]
            for each, extra in zip(feature_maps, margins, strict=True)
        ]
        self._packing = packing = Packing(shapes, 0, first.device)
        self.width, self.channels, self.margin = packing.grid[1], first.shape[-3], margin
        self.pixels = first.new_zeros(*first.shape[:-3], *packing.grid, self.channels)
        self.usable = first.new_zeros(packing.grid, dtype=torch.bool)
        self._outside_margins = torch.zeros_like(self.usable)
        lead = [0] * (first.ndim - 3)
        for (top, _), each, extra in zip(packing.corners, feature_maps, margins, strict=True):
            usable = wrap_pad(each.usable, extra)
            box = slice(top, top + usable.shape[0]), slice(usable.shape[1])
            self.pixels[..., *box, :] = wrap_pad(each.features.movedim(-3, -1), lead + extra)
            self.usable[box] = usable
            self._outside_margins[top : top + len(each.usable), : each.usable.shape[1]] = True
        self._shapes = uploaded(
            tuple(s.usable.shape for s in feature_maps), torch.int64, first.device
        )
        self._wraps = uploaded(tuple(tuple(s.wrap) for s in feature_maps), torch.bool, first.device)
        # One source's height and width, with whether each wraps. It needs no lookups in tables.
        only = feature_maps[0] if len(feature_maps) == 1 else None
        self._axes = None if only is None else list(zip(only.usable.shape, only.wrap, strict=True))
        self._fits: dict[tuple[int, ...], Tensor] = {}

    @classmethod
    def of_image(cls, pixels: Tensor, wrap: tuple[bool, ...], margin: int) -> "Atlas":
        """The atlas of one image `(..., H, W, F)`, all of whose pixels are usable."""
        usable = pixels.new_ones(pixels.shape[-3:-1], dtype=torch.bool)
        return cls([FeatureMap(pixels.movedim(-1, -3), usable, wrap)], margin)

    def with_pixels(self, pixels: Tensor) -> "Atlas":
        """An atlas with the same indices, but other features `(..., H, W, F)`."""
        atlas = copy(self)
        atlas.pixels, atlas.channels = pixels.contiguous(), pixels.shape[-1]
        return atlas

    def holds(self, index: Tensor) -> Tensor:
        """Whether each index, which may be out of range, is that of a usable pixel."""
        return self.usable.flatten()[self.clamp(index)] & (index >= 0)

    def clamp(self, index: Tensor) -> Tensor:
        return index.clamp(0, self.usable.numel() - 1)

    def read(self, index: Tensor) -> Tensor:
        """The features `(*index.shape, F)` of pixels."""
        return take(self.pixels.flatten(0, -2), self.joint(index))

    def joint(self, index: Tensor) -> Tensor:
        """The `index` into the pixels of all items, if those lay one item below another."""
        batch = len(self.pixels) if self.pixels.ndim == 4 else 1
        return joint_index(index, batch, self.usable.numel())

    def windows(self, corners: Tensor, size: int) -> Tensor:
        """The features `(..., size * size * F)` of the windows at `corners` `(...)`."""
        return take_windows(self.pixels, self.joint(corners), (size, size))

    def window_index(self, corners: Tensor, steps: Tensor) -> Tensor:
        """The indices `(..., S * S)` of the pixels at rows and columns `steps` of each window."""
        return corners[..., None] + corner_grid(steps, steps, self.width)

    def fits(self, size: Sequence[int]) -> Tensor:
        """Bool `(H * W,)`: whether each index is the corner of a wholly usable window of `size`."""
        if tuple(size) not in self._fits:
            self._fits[tuple(size)] = (erode(self.usable, size) & self._outside_margins).flatten()
        return self._fits[tuple(size)]

    def corners(self, size: Sequence[int]) -> Tensor:
        """The corners `(N,)` of all usable windows."""
        return self.fits(size).nonzero()[:, 0]

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The source `(...)` of each index, and its row and column `(..., 2)` there."""
        if self._axes is not None:
            return torch.zeros_like(index, dtype=torch.int64), torch.stack(self._place(index), -1)
        source, places = self._packing.locate(index)
        return source, torch.stack(places, -1) % self._shapes[source]

    def coords(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """`locate` for images `(..., H, W)`, as a result's `source_index` and `coords`."""
        if self._axes is not None:
            return torch.zeros_like(index, dtype=torch.int64), torch.stack(self._place(index), -3)
        source, place = self.locate(index)
        return source, place.movedim(-1, -3).contiguous()

    def index(self, source: Tensor, place: Tensor) -> Tensor:
        """The inverse of `locate`. A place outside its source wraps, or else is clamped."""
        shape = self._shapes[source]
        place = (place % shape).where(self._wraps[source], place.clamp(min=0).minimum(shape - 1))
        return (place[..., 0] + self._packing.tops[source]) * self.width + place[..., 1]

    def shift(self, index: Tensor, offset: Tensor) -> Tensor:
        """The index `offset` `(..., 2)` rows and columns away, within the same source."""
        if self._axes is None:
            source, place = self.locate(index)
            return self.index(source, place + offset)
        moved = map(torch.add, self._place(index), offset.unbind(-1))
        rows, columns = (
            along.remainder_(side) if wraps else along.clamp_(0, side - 1)
            for along, (side, wraps) in zip(moved, self._axes, strict=True)
        )
        return columns.add_(rows, alpha=self.width)

    def periods(self, source: Tensor) -> Tensor:
        """`(..., 2)`: the height and width of each `source`, or 0 on an axis that does not wrap."""
        return (self._shapes * self._wraps)[source]

    def _place(self, index: Tensor) -> list[Tensor]:
        """The rows and the columns of indices in the only source."""
        assert self._axes is not None
        (height, _), (width, _), index = *self._axes, index.long()
        rows = index // self.width
        columns = index.sub(rows, alpha=self.width)
        return [rows.remainder_(height), columns.remainder_(width)]
