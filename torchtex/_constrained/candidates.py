"""Step 2: the search for the labels that are most likely to improve a location (Equation 8)."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import Labelling, Labels
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.pyramid import halve
from torchtex._ops.random import RandomStream
from torchtex._ops.search.window_index import WindowIndex, window_distances

_SEARCHED = 2**14  # windows; more finds better labels, more slowly
_SHORTLIST = 4  # windows compared in full for each candidate; likewise


class CandidateSearch:
    """Ranks labels by comparing windows of `size` pixels at one `level` of the sources' pyramid.

    The paper's `Imprv(l) = K SSD(Q_l, C) + SSD(S_l, O)` is the squared distance between a window of
    the output's `search_features` and one of the sources'.

    Attributes:
        span: The windows' side at full resolution.
    """

    def __init__(
        self,
        labelling: Labelling,
        atlases: Sequence[Atlas],
        level: int,
        size: int,
        rng: RandomStream,
    ) -> None:
        self.labelling, self.span = labelling, size << level
        self._atlases, self._level, self._size, self._rng = atlases, level, size, rng
        parts = labelling.canvas.parts
        self._index = WindowIndex.sampled(atlases[level], size, _SEARCHED, parts, rng)

    def best(self, corners: Tensor, count: int) -> list[Labels]:
        """The `count` best labels for each of the output's windows at `corners` `(N, 2)`."""
        outputs, index = self._output_pyramid(), self._index
        atlas, output, places = index.atlas, outputs[-1], corners >> self._level
        own = places[:, 0] * output.width + places[:, 1]
        found = index.similar(index.describe(output, own), count * _SHORTLIST)
        sources, there = atlas.locate(found)
        costs = window_distances(output, own, atlas, found, self._size)
        # As in the paper, a label that lies close to a better one is passed over.
        picks = []
        for _ in range(count):
            picks.append(costs.argmin(1, keepdim=True))
            away = (there - there.take_along_dim(picks[-1][..., None], 1)).abs().amax(2)
            costs += ((sources == sources.gather(1, picks[-1])) & (away < self._size // 2)) * 1e9
        return self._refined(outputs, places, found.gather(1, torch.cat(picks, 1)))

    def random(self, corners: Tensor, count: int) -> list[Labels]:
        """As `best`, but drawn at random: the paper's baseline."""
        picks = self._rng.integers(len(self._index.corners), count, len(corners))
        sources, there = self._index.atlas.locate(self._index.corners[picks])
        return list(map(Labels, sources, corners - (there << self._level)))

    def _output_pyramid(self) -> list[Atlas]:
        """The output's features at each level up to the searched one, padded to whole windows."""
        features = self.labelling.features()
        padding = (0, -features.shape[2] % self.span, 0, -features.shape[1] % self.span)
        # With channels last, both the pooling and the atlases' copies run along memory.
        padded = F.pad(features, padding, mode="replicate")[None]
        levels = [padded.contiguous(memory_format=torch.channels_last)]
        while len(levels) <= self._level:
            levels.append(halve(levels[-1]))
        return [Atlas.of_image(each[0].permute(1, 2, 0), (False, False), 0) for each in levels]

    def _refined(self, outputs: Sequence[Atlas], places: Tensor, found: Tensor) -> list[Labels]:
        """Labels exact to the pixel, by following the middle of each match down the pyramid."""
        size = self._size
        sources, there = self._index.atlas.locate(found)
        for level in reversed(range(self._level + 1)):
            atlas, output = self._atlases[level], outputs[level]
            if level < self._level:
                places, there = 2 * places + size // 2, 2 * there + size // 2
            own = places[:, 0] * output.width + places[:, 1]
            distances = partial(window_distances, output, own, size=size)
            there = atlas.locate(best_neighbors(distances, atlas, size, sources, there)[0])[1]
        return list(map(Labels, sources.T, (places[:, None] - there).transpose(0, 1)))


def best_neighbors(
    distances: Callable[[Atlas, Tensor], Tensor],
    atlas: Atlas,
    size: int,
    sources: Tensor,
    places: Tensor,
) -> tuple[Tensor, Tensor]:
    """The best window `(N, K)` within a pixel of each of `places` `(N, K, 2)`, and its distance.

    `distances(atlas, corners)` compares each of the `N` queries with its row of windows.
    """
    steps = torch.tensor([0, -1, 1], device=places.device)
    near = atlas.index(sources[..., None], places[:, :, None] + torch.cartesian_prod(steps, steps))
    near = near.where(atlas.fits((size, size))[near], near[..., :1])
    costs, step = distances(atlas, near.flatten(1)).view_as(near).min(2)
    return near.gather(2, step[..., None])[..., 0], costs
