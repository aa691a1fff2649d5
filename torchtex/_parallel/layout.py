"""The sources with margins around them, so that a step from any pixel is one addition."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas, FeatureMap


class PaddedGrid:
    """The sources stacked, each with a margin that is periodic or else unusable.

    Attributes:
        width: Of the grid, whose places are numbered row by row.
    """

    def __init__(self, feature_maps: Sequence[FeatureMap], atlas: Atlas, margin: int) -> None:
        self._atlas = atlas
        self.width = max(feature_map.usable.shape[1] for feature_map in feature_maps) + 2 * margin
        parts = [
            self._padded(feature_map, number, margin)
            for number, feature_map in enumerate(feature_maps)
        ]
        self._index = torch.cat(parts).flatten()
        tops = [margin + sum(map(len, parts[:number])) for number in range(len(parts))]
        source, place = atlas.locate(torch.arange(atlas.usable.numel(), device=atlas.usable.device))
        rows = take(source.new_tensor(tops), source) + place[:, 0]
        self._home = (rows * self.width + place[:, 1] + margin).int()

    def windows(self, corners: Tensor, reach: int) -> tuple[Tensor, Tensor]:
        """The centres `(M,)` of the windows at the atlas's `corners`, and each place's window."""
        centres = take(self._home, corners + reach * (self._atlas.width + 1))
        numbers = torch.full_like(self._home, -1)
        numbers[take(self._index, centres)] = torch.arange(
            len(corners), device=corners.device
        ).int()
        numbers = take(numbers, self._index)
        # A patch that would leave the source lands far away; staying put would stutter.
        far = torch.arange(len(numbers), device=numbers.device).mul_(7919) % len(corners)
        return centres, numbers.where(numbers >= 0, far.int())

    def pixels(self) -> Tensor:
        """A usable pixel of the atlas for each place: its own, else one beside it, else any."""
        pixels = self._index.where(take(self._atlas.usable.flatten(), self._index), -1)
        for step in (1, self.width):
            pixels = pixels.where(pixels >= 0, pixels.roll(step).maximum(pixels.roll(-step)))
        return pixels.where(pixels >= 0, pixels.max())

    def _padded(self, feature_map: FeatureMap, number: int, margin: int) -> Tensor:
        """`(H, width)`: the atlas index of each place; the last is that of an unusable pixel."""
        atlas, (height, width) = self._atlas, feature_map.usable.shape
        rows = torch.arange(-margin, height + margin, device=feature_map.usable.device)[:, None]
        columns = torch.arange(-margin, self.width - margin, device=rows.device)
        first = atlas.index(rows.new_tensor([number]), rows.new_zeros(1, 2))
        index = first + rows % height * atlas.width + columns % width
        inside = (
            (rows % height == rows) | feature_map.wrap[0],
            (columns % width == columns) | feature_map.wrap[1],
        )
        return index.where(inside[0] & inside[1], atlas.usable.numel() - 1).int()
