"""The sources with margins all round, so that a step from any pixel is a single addition."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._parallel.points import sent


class PaddedGrid:
    """The sources one below another. A margin is periodic if its source is, or else unusable.

    A *place* is a flat index `row * width + column` of this grid. The `M` usable pixels are
    numbered, and a neighborhood has the number of its centre. In a batch, the places and numbers of
    each item follow those of the item before.

    Attributes:
        usable: `(M,)`: each pixel's index in the atlas.
        centres: `(M,)`: each pixel's place.
        length: The number of places.
    """

    def __init__(self, sources: Sequence[FeatureMap], atlas: Atlas, margin: int) -> None:
        self._atlas, self.usable = atlas, atlas.corners((1, 1))
        self.width = max(source.usable.shape[1] for source in sources) + 2 * margin
        parts = [self._padded(source, number, margin) for number, source in enumerate(sources)]
        self._index, inside = (torch.cat(each).flatten() for each in zip(*parts, strict=True))
        self.length, count = len(self._index), len(self.usable)
        tops = list(accumulate((len(index) for index, _ in parts), initial=margin))
        source, place = atlas.locate(self.usable)
        rows = take(sent(tops, source.device), source) + place[:, 0]
        self.centres = rows * self.width + place[:, 1] + margin
        # A place's code is its pixel's number. If it has none, the code is M plus some number.
        known = atlas.fits((1, 1))
        others = torch.arange(len(known), device=known.device) % count + count
        codes = take((known.cumsum(0) - 1).where(known, others).int(), self._index)
        self._codes = codes.where(inside | (codes >= count), codes + count)
        self._index = self._index.where(inside, len(known) - 1)

    def corners(self, radius: Tensor) -> Tensor:
        """`(B, M)`: the atlas index of the pixel `radius` `(B, 1)` above and left of each."""
        return take(self._index, self.centres - radius * (self.width + 1)).long()

    def numbers(self, valid: Tensor, sample: Tensor) -> Tensor:
        """For each place, its neighborhood if that is `valid` `(B, M)`, or else one of `sample`.

        So a patch that would leave the source jumps far away. Clamping would repeat its border.
        """
        own = torch.arange(valid.shape[1], device=valid.device)
        scattered = sample.index_select(1, own * 7919 % sample.shape[1])
        table = torch.cat([own.where(valid, scattered), scattered], 1)
        table = joint_index(table, *valid.shape).int()
        return table.gather(1, self._codes.long().expand(len(table), -1)).flatten()

    def pixels(self) -> Tensor:
        """A usable pixel's number for each place: its own, or else a neighbor's, or else any."""
        pixels = self._codes.where(self._codes < len(self.usable), -1)
        for step in (1, self.width):
            pixels = pixels.where(pixels >= 0, pixels.roll(step).maximum(pixels.roll(-step)))
        return pixels.where(pixels >= 0, len(self.usable) - 1)

    def _padded(self, source: FeatureMap, number: int, margin: int) -> tuple[Tensor, Tensor]:
        """`(H, width)`: the atlas indices of a source that repeats, and where those are real."""
        atlas, (height, width) = self._atlas, source.usable.shape
        rows = torch.arange(-margin, height + margin, device=source.usable.device)[:, None]
        columns = torch.arange(-margin, self.width - margin, device=rows.device)
        first = atlas.index(rows.new_full((1,), number), rows.new_zeros(1, 2))
        index = first + rows % height * atlas.width + columns % width
        down = (rows % height == rows) | source.wrap[0]
        return index.int(), down & ((columns % width == columns) | source.wrap[1])
