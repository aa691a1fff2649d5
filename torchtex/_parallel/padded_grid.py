"""The sources with margins all round, so that a step from any pixel is a single addition."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas, FeatureMap


class PaddedGrid:
    """The sources one below another. A margin is periodic if its source is, or else unusable.

    A *place* is a flat index `row * width + column` of this grid.
    """

    def __init__(self, sources: Sequence[FeatureMap], atlas: Atlas, margin: int) -> None:
        self._atlas = atlas
        self.width = max(source.usable.shape[1] for source in sources) + 2 * margin
        parts = [self._padded(source, number, margin) for number, source in enumerate(sources)]
        self._index = torch.cat(parts).flatten()
        tops = [margin + sum(map(len, parts[:number])) for number in range(len(parts))]
        source, place = atlas.locate(torch.arange(atlas.usable.numel(), device=atlas.usable.device))
        rows = take(source.new_tensor(tops), source) + place[:, 0]
        self._from_atlas = (rows * self.width + place[:, 1] + margin).int()

    def neighborhoods(self, corners: Tensor, reach: int) -> tuple[Tensor, Tensor]:
        """Number the neighborhoods of side `2 * reach` at the atlas's `corners` `(M,)`.

        Returns:
            The place `(M,)` of each one's centre, and for each place the number of its
            neighborhood.
        """
        centres = take(self._from_atlas, corners + reach * (self._atlas.width + 1))
        numbers = torch.full_like(self._from_atlas, -1)
        own = take(self._index, centres)
        numbers[own] = torch.arange(len(corners), device=corners.device).int()
        numbers = take(numbers, self._index)
        # A patch that would leave the source jumps far away. Clamping would repeat its last pixels.
        scattered = torch.arange(len(numbers), device=numbers.device).mul_(7919) % len(corners)
        return centres, numbers.where(numbers >= 0, scattered.int())

    def pixels(self) -> Tensor:
        """A usable atlas index for each place: its own, or else a neighbor's, or else any."""
        pixels = self._index.where(take(self._atlas.usable.flatten(), self._index), -1)
        for step in (1, self.width):
            pixels = pixels.where(pixels >= 0, pixels.roll(step).maximum(pixels.roll(-step)))
        return pixels.where(pixels >= 0, pixels.max())

    def _padded(self, source: FeatureMap, number: int, margin: int) -> Tensor:
        """`(H, width)`: the atlas index of each place of one source and its margins."""
        atlas, (height, width) = self._atlas, source.usable.shape
        rows = torch.arange(-margin, height + margin, device=source.usable.device)[:, None]
        columns = torch.arange(-margin, self.width - margin, device=rows.device)
        first = atlas.index(rows.new_tensor([number]), rows.new_zeros(1, 2))
        index = first + rows % height * atlas.width + columns % width
        inside = (
            (rows % height == rows) | source.wrap[0],
            (columns % width == columns) | source.wrap[1],
        )
        return index.where(inside[0] & inside[1], atlas.usable.numel() - 1).int()
