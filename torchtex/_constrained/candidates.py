"""The labels that are likely to improve a location (Equation 8)."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import Labels
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.pyramid import halve
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.usage import UsageGrid, usage_penalty
from torchtex._ops.search.window_index import WindowIndex, window_distances

_SEARCHED = 2**14
_SHORTLIST = 4  # for each candidate
_JITTER = 0.02
_OVERUSE = 0.1
_CELL = 4  # windows this near to each other share a count of their use
SAMPLING = 3  # pixels between those whose use is counted


class CandidateSearch:
    """Searches windows of `size` pixels at one `level` of the sheets' pyramid.

    `Imprv(l) = K SSD(Q_l, C) + SSD(S_l, O)` is the distance between two windows of the features.

    Attributes:
        span: The windows' side at full resolution.
    """

    def __init__(
        self, atlases: Sequence[Atlas], level: int, size: int, parts: Parts, rng: RandomStream
    ) -> None:
        self._atlases, self._level, self._size, self._rng = atlases, level, size, rng
        self._index = WindowIndex.sampled(atlases[level], size, _SEARCHED, parts, rng)
        self._grid = UsageGrid(atlases[level], _CELL)
        self.span = size << level

    def best(
        self, features: Tensor, used: tuple[Tensor, Tensor], corners: Tensor, count: int
    ) -> list[Labels]:
        """The `count` best labels, well apart, for windows `(N, 2)` of a picture `(F, H, W)`.

        `used` is the sheet `(M,)` and the place `(2, M)` of an even sample of the picture's pixels.
        """
        overuse = self._overuse(*used)
        pictures = self._pictures(features)
        atlas, picture = self._atlases[self._level], pictures[-1]
        places = corners >> self._level
        own = places[:, 0] * picture.width + places[:, 1]
        found = self._index.similar(
            self._index.describe(picture, own), count * _SHORTLIST, self._penalty(len(own), overuse)
        )
        sheets, there = atlas.locate(found)
        costs = (
            window_distances(picture, own, atlas, found, self._size)
            + overuse[self._grid.cells(found)]
        )
        picks = []
        for _ in range(count):
            picks.append(costs.argmin(1, keepdim=True))
            away = (there - there.take_along_dim(picks[-1][..., None], 1)).abs().amax(2)
            near = (sheets == sheets.gather(1, picks[-1])) & (away < self._size // 2)
            costs = costs + near * 1e9
        chosen = found.gather(1, torch.cat(picks, 1))
        return self._sharpened(pictures, places, chosen)

    def random(self, corners: Tensor, count: int) -> list[Labels]:
        keys = self._index.corners
        sheets, there = self._index.atlas.locate(
            keys[self._rng.integers(len(keys), count, len(corners))]
        )
        return list(map(Labels, sheets, corners - (there << self._level)))

    def _penalty(self, queries: int, overuse: Tensor) -> Penalty:
        """Overuse and jitter, so that like places do not all get the same label."""
        usage = overuse[self._grid.cells(self._index.corners)]
        return usage_penalty(usage, _JITTER * self._size**2, usage.new_ones(queries, 1), self._rng)

    def _overuse(self, sheets: Tensor, places: Tensor) -> Tensor:
        """For each cell of the atlas, a cost that grows with how often the picture copies it."""
        atlas = self._index.atlas
        copies = self._grid.count(atlas.index(sheets, (places.T >> self._level) - self._size // 2))
        copies *= (SAMPLING / (_CELL << self._level)) ** 2
        return (copies - 1).clamp_(min=0).log1p_() * (_OVERUSE * self._size**2)

    def _pictures(self, features: Tensor) -> list[Atlas]:
        height, width = features.shape[1:]
        spare = (0, -width % self.span, 0, -height % self.span)
        # With channels last, both the pooling and the atlases' copies run along memory.
        padded = F.pad(features, spare, mode="replicate")[None]
        levels = [padded.contiguous(memory_format=torch.channels_last)]
        while len(levels) <= self._level:
            levels.append(halve(levels[-1]))
        return [Atlas.of_image(each[0].permute(1, 2, 0), (False, False), 0) for each in levels]

    def _sharpened(self, pictures: Sequence[Atlas], places: Tensor, found: Tensor) -> list[Labels]:
        """Follow the middle of each window down the pyramid, stepping to the best neighbor."""
        size, count = self._size, found.shape[1]
        steps = torch.tensor([0, -1, 1], device=found.device)
        steps = torch.cartesian_prod(steps, steps)
        sheets, there = self._atlases[self._level].locate(found)
        for level in reversed(range(self._level + 1)):
            atlas, picture = self._atlases[level], pictures[level]
            if level < self._level:
                places, there = 2 * places + size // 2, 2 * there + size // 2
            near = atlas.index(sheets[..., None], there[:, :, None] + steps)
            fits = atlas.fits((size, size))[near]
            near = near.where(fits, near[..., :1]).flatten(1)
            own = places[:, 0] * picture.width + places[:, 1]
            costs = window_distances(picture, own, atlas, near, size).view(-1, count, len(steps))
            there = atlas.locate(
                near.view_as(costs).gather(2, costs.argmin(2, keepdim=True))[..., 0]
            )[1]
        return list(map(Labels, sheets.T, (places[:, None] - there).transpose(0, 1)))
