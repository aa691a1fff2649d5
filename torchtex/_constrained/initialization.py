"""Step 0: matched blocks replace the dummy label, starting from one corner of the output.

Each block continues the ones before it, so elements stay whole and a lattice keeps its phase.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.candidates import best_neighbors
from torchtex._constrained.labelling import Labels
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.pyramid import FEWEST_WINDOWS, halve
from torchtex._ops.random import RandomStream
from torchtex._ops.search.usage import histogram

_CELLS = 8  # the least side of a block at the level that is searched; more is slower, and finer
# More of these finds better blocks, more slowly. A coarse level blurs thin ridges away, so many
# windows must be shortlisted there. One in three goes on to each finer level.
_SEARCHED, _SHORTLIST, _THINNING = 2**13, 54, 3
_NEARBY = 12  # earlier blocks that a new one should not repeat: those within about two steps
# In variances of the colour, the costs of repeating one of those and of overuse, and the jitter.
# Higher gives more variety, and worse matches.
_REPEAT, _OVERUSE, _JITTER = 1.0, 0.3, 0.02


def wavefronts(
    shape: Sequence[int], span: int, overlap: float, rng: RandomStream
) -> Iterator[Tensor]:
    """The corners `(N, 2)` of blocks that cover the output, one diagonal at a time.

    The blocks of a diagonal do not touch, so they can be matched and cut together. `overlap` is the
    share of its side by which a block overlaps its neighbors, and must be under a half.
    """
    step = span - int(span * overlap)
    rows, columns = (max(-(-(side - span) // step), 0) + 1 for side in shape)
    # The grid of blocks is larger than the output, and lies over it at a random offset.
    excess = (span + (n - 1) * step - side for n, side in zip((rows, columns), shape, strict=True))
    start = -torch.cat([rng.integers(each + 1, 1) for each in excess])
    for wave in range(2 * rows + columns - 2):
        cells = [(row, wave - 2 * row) for row in range(rows) if 0 <= wave - 2 * row < columns]
        if cells:
            yield start + torch.tensor(cells, device=start.device) * step


class Blocks(NamedTuple):
    """Parts of the output to find matches for.

    Attributes:
        features: `(N, F, side, side)`: the output's channels, and then the constraint's.
        weights: `(N, 2, side, side)`: the weights of those two groups; 0 where one is unknown.
        constraint_channels: How many channels the constraint has.
    """

    features: Tensor
    weights: Tensor
    constraint_channels: int

    def halved(self) -> "Blocks":
        """The blocks at the next coarser level, as weighted means."""
        halved = self._replace(weights=halve(self.weights))
        means = halve(self.features * self.channel_weights()) / halved.channel_weights().clamp(
            min=1e-6
        )
        return halved._replace(features=means)

    def channel_weights(self) -> Tensor:
        """`(N, F, side, side)`: the weight of each feature."""
        counts = (self.features.shape[1] - self.constraint_channels, self.constraint_channels)
        parts = zip(self.weights.split(1, 1), counts, strict=True)
        return torch.cat([part.expand(-1, count, -1, -1) for part, count in parts], 1)

    def distances(self, atlas: Atlas, candidates: Tensor) -> Tensor:
        """Mean weighted squared distances `(N, K)` to the windows at `candidates` `(N, K)`."""
        side = self.features.shape[-1]
        features, weights = _as_rows(self.features), _as_rows(self.channel_weights())
        step = chunk_length(candidates.shape[1] * features.shape[1], features.device)
        parts = []
        chunks = (each.split(step) for each in (features, weights, candidates))
        for own, weight, theirs in zip(*chunks, strict=True):
            found = atlas.windows(theirs.flatten(), side).view(*theirs.shape, -1)
            parts.append(found.sub_(own[:, None]).square_() @ weight[..., None])
        return torch.cat(parts)[..., 0] / side**2


class BlockSearch:
    """Equation 8 for blocks of about `span` pixels, only some of whose pixels have a label yet.

    A sample of the sources' windows is compared at a coarse level. The best are followed down the
    pyramid, and fewer are kept at each level.

    Attributes:
        span: The blocks' side: a whole number of coarse pixels, and small enough for the sources.
    """

    def __init__(
        self, atlases: Sequence[Atlas], span: int, constraint_channels: int, rng: RandomStream
    ) -> None:
        self._level = min(max((span // _CELLS).bit_length(), 1), len(atlases)) - 1
        self._atlases, self._rng, atlas = atlases, rng, atlases[self._level]
        size = min(max(span >> self._level, _CELLS), 2 * _CELLS)
        while size > _CELLS and atlas.fits((size, size)).sum() < FEWEST_WINDOWS:
            size -= 1
        self._size, self.span = size, size << self._level
        # Small blocks are many, so each is compared with fewer windows.
        count = min(max(self.span**2, _SEARCHED // 8), _SEARCHED)
        self._corners = rng.sample(atlas.corners((size, size)), count)
        self._keys = atlas.windows(self._corners, size)
        groups = self._keys.view(-1, size**2, atlas.channels).tensor_split(
            [-constraint_channels], 2
        )
        self._squares = torch.cat([each.square().sum(2) for each in groups], 1)
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=_NEARBY)
        self._uses = torch.zeros_like(atlas.pixels[..., 0])

    def best(self, blocks: Blocks, corners: Tensor) -> Labels:
        """A label for each of the blocks at `corners` `(N, 2)`. Each is counted as used."""
        pyramid = [blocks]
        while len(pyramid) <= self._level:
            pyramid.append(pyramid[-1].halved())
        found, penalty = self._shortlist(pyramid[-1], self._penalty(corners))
        sources, there = self._atlases[self._level].locate(found)
        for level in reversed(range(self._level + 1)):
            atlas, size = self._atlases[level], self.span >> level
            found, costs = best_neighbors(pyramid[level].distances, atlas, size, sources, there)
            kept = max(costs.shape[1] // _THINNING, 1) if level else 1
            picks = (costs + penalty).topk(kept, largest=False).indices
            sources, there = atlas.locate(found.gather(1, picks))
            penalty, there = penalty.gather(1, picks), there * (2 if level else 1)
        self._record(corners, sources, there >> self._level)
        return Labels(sources[:, 0], corners - there[:, 0])

    def random(self, corners: Tensor) -> Labels:
        """A random label for each block: the paper's baseline."""
        picks = self._rng.integers(len(self._corners), len(corners))
        sources, there = self._atlases[self._level].locate(self._corners[picks])
        return Labels(sources, corners - (there << self._level))

    def _shortlist(self, blocks: Blocks, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """The best sampled windows `(N, K)`, and their part of the `penalty` `(N, M)`."""
        products = _as_rows(blocks.features * blocks.channel_weights()) @ self._keys.T
        costs = (blocks.weights.flatten(1) @ self._squares.T - 2 * products) / self._size**2
        count = min(2 * _THINNING**self._level, _SHORTLIST)
        picks = (costs + penalty).topk(min(count, costs.shape[1]), largest=False).indices
        return self._corners[picks], penalty.gather(1, picks)

    def _penalty(self, corners: Tensor) -> Tensor:
        """`(N, M)`: a jitter, plus costs for overused windows and for those of nearby blocks."""
        size, width = self._size, self._uses.shape[1]
        uses = box_sums(F.pad(self._uses, (0, size - 1, 0, size - 1)), (size, size)) / size**2
        penalty = _JITTER * self._rng.uniform(len(corners), len(self._corners))
        penalty += take(uses.flatten(), self._corners).log1p_() * _OVERUSE
        if self._recent:
            places, copied = map(torch.cat, zip(*self._recent, strict=True))
            away = (corners[:, None] - places).square().sum(2)
            copied = copied[away.topk(min(_NEARBY, len(places)), largest=False).indices][..., None]
            rows = (copied // width).float() - (self._corners // width).float()
            columns = (copied % width).float() - (self._corners % width).float()
            # Windows over half a block apart cost nothing, so a block may continue its neighbor.
            shifts = rows.abs_().maximum(columns.abs_()).div_(size / 2)
            penalty += (1 - shifts).clamp_(min=0).sum(1) * _REPEAT
        return penalty

    def _record(self, corners: Tensor, sources: Tensor, there: Tensor) -> None:
        steps = torch.arange(self._size, device=there.device)
        used = self._atlases[self._level].index(sources, there + torch.cartesian_prod(steps, steps))
        self._recent.append((corners, used[:, 0]))
        self._uses += histogram(used, self._uses.numel()).view_as(self._uses)


def _as_rows(blocks: Tensor) -> Tensor:
    """`(N, side * side * F)`, in the order of an atlas's windows."""
    return blocks.permute(0, 2, 3, 1).flatten(1)
