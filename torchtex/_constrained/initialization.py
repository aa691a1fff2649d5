"""Step 0: matched blocks replace the dummy label, growing from one corner.

Each block continues the ones before it, so elements stay whole and a lattice keeps its phase.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import Labels
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.pyramid import FEWEST_WINDOWS, halve
from torchtex._ops.random import RandomStream
from torchtex._ops.search.usage import histogram

_CELLS = 8  # the least side of a block at the level that is searched
_SEARCHED = 2**13
_SHORTLIST = 54  # a coarse level blurs thin ridges away, so many windows must be kept
_THINNING = 3  # one in this many goes on to the next level, where it has four times the pixels
_NEARBY = 12  # the earlier blocks within about two steps
# In variances of the colour: the costs of repeating one of those, of overuse, and of chance.
_REPEAT, _OVERUSE, _JITTER = 1.0, 0.3, 0.02


def waves(shape: Sequence[int], span: int, overlap: float, rng: RandomStream) -> Iterator[Tensor]:
    """Corners `(N, 2)` of blocks that lie apart, and overlap only those of other waves.

    `overlap` is a share of the side, and must be under a half.
    """
    step = span - int(span * overlap)
    rows, columns = (max(-(-(side - span) // step), 0) + 1 for side in shape)
    # The seed shares out what the blocks reach beyond the picture.
    spare = (
        span + (count - 1) * step - side for count, side in zip((rows, columns), shape, strict=True)
    )
    start = -torch.cat([rng.integers(each + 1, 1) for each in spare])
    for wave in range(2 * rows + columns - 2):
        cells = [(row, wave - 2 * row) for row in range(rows) if 0 <= wave - 2 * row < columns]
        if cells:
            yield start + torch.tensor(cells, device=start.device) * step


class Blocks(NamedTuple):
    """Features `(N, F, side, side)` to match, whose last `guides` channels are the constraint.

    `weights` `(N, 2, side, side)` are those of the other channels and of these; 0 where unknown.
    """

    features: Tensor
    weights: Tensor
    guides: int

    def halved(self) -> "Blocks":
        halved = self._replace(weights=halve(self.weights))
        means = halve(self.features * self.spread()) / halved.spread().clamp(min=1e-6)
        return halved._replace(features=means)

    def spread(self) -> Tensor:
        """The weight of each feature."""
        counts = (self.features.shape[1] - self.guides, self.guides)
        parts = zip(self.weights.split(1, 1), counts, strict=True)
        return torch.cat([part.expand(-1, count, -1, -1) for part, count in parts], 1)

    def distances(self, atlas: Atlas, candidates: Tensor) -> Tensor:
        """Mean weighted squared distances `(N, K)` to the windows at `candidates` `(N, K)`."""
        side = self.features.shape[-1]
        features, weights = _as_rows(self.features), _as_rows(self.spread())
        step = chunk_length(candidates.shape[1] * features.shape[1], features.device)
        parts = []
        chunks = (each.split(step) for each in (features, weights, candidates))
        for own, weight, theirs in zip(*chunks, strict=True):
            found = atlas.windows(theirs.flatten(), side).view(*theirs.shape, -1)
            parts.append(found.sub_(own[:, None]).square_() @ weight[..., None])
        return torch.cat(parts)[..., 0] / side**2


class BlockSearch:
    """Equation 8 for blocks of about `span` pixels, of which only some pixels have a label yet.

    A sample of the windows is compared at a coarse level. The best are followed down the pyramid,
    and fewer are kept at each level.

    Attributes:
        span: The blocks' side: whole cells of that level, and no more than the sources hold.
    """

    def __init__(self, atlases: Sequence[Atlas], span: int, guides: int, rng: RandomStream) -> None:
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
        groups = self._keys.view(-1, size**2, atlas.channels).tensor_split([-guides], 2)
        self._squares = torch.cat([each.square().sum(2) for each in groups], 1)
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=_NEARBY)
        self._uses = torch.zeros_like(atlas.pixels[..., 0])

    def best(self, blocks: Blocks, corners: Tensor) -> Labels:
        """A label for each of the blocks at `corners` `(N, 2)`. Their use is counted."""
        pyramid = [blocks]
        while len(pyramid) <= self._level:
            pyramid.append(pyramid[-1].halved())
        found, penalty = self._shortlist(pyramid[-1], self._penalty(corners))
        sheets, there = self._atlases[self._level].locate(found)
        for level in reversed(range(self._level + 1)):
            atlas = self._atlases[level]
            found, costs = _best_neighbors(pyramid[level], atlas, sheets, there)
            kept = max(costs.shape[1] // _THINNING, 1) if level else 1
            picks = (costs + penalty).topk(kept, largest=False).indices
            sheets, there = atlas.locate(found.gather(1, picks))
            penalty, there = penalty.gather(1, picks), there * (2 if level else 1)
        self._count(corners, sheets, there >> self._level)
        return Labels(sheets[:, 0], corners - there[:, 0])

    def random(self, corners: Tensor) -> Labels:
        picks = self._rng.integers(len(self._corners), len(corners))
        sheets, there = self._atlases[self._level].locate(self._corners[picks])
        return Labels(sheets, corners - (there << self._level))

    def _shortlist(self, blocks: Blocks, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """The best sampled windows `(N, K)`, and their part of the `penalty` `(N, M)`."""
        products = _as_rows(blocks.features * blocks.spread()) @ self._keys.T
        costs = (blocks.weights.flatten(1) @ self._squares.T - 2 * products) / self._size**2
        count = min(2 * _THINNING**self._level, _SHORTLIST)
        picks = (costs + penalty).topk(min(count, costs.shape[1]), largest=False).indices
        return self._corners[picks], penalty.gather(1, picks)

    def _penalty(self, corners: Tensor) -> Tensor:
        """`(N, M)`: a jitter, and costs for windows that are overused or would repeat nearby."""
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
            # A window that continues its neighbor's lies over half a block away, and is free.
            shifts = rows.abs_().maximum(columns.abs_()).div_(size / 2)
            penalty += (1 - shifts).clamp_(min=0).sum(1) * _REPEAT
        return penalty

    def _count(self, corners: Tensor, sheets: Tensor, there: Tensor) -> None:
        steps = torch.arange(self._size, device=there.device)
        used = self._atlases[self._level].index(sheets, there + torch.cartesian_prod(steps, steps))
        self._recent.append((corners, used[:, 0]))
        self._uses += histogram(used, self._uses.numel()).view_as(self._uses)


def _best_neighbors(
    blocks: Blocks, atlas: Atlas, sheets: Tensor, there: Tensor
) -> tuple[Tensor, Tensor]:
    """The best window `(N, K)` within a pixel of each place `(N, K, 2)`, and its distance."""
    steps = torch.tensor([0, -1, 1], device=there.device)
    near = atlas.index(sheets[..., None], there[:, :, None] + torch.cartesian_prod(steps, steps))
    near = near.where(atlas.fits(blocks.features.shape[2:])[near], near[..., :1])
    costs, step = blocks.distances(atlas, near.flatten(1)).view_as(near).min(2)
    return near.gather(2, step[..., None])[..., 0], costs


def _as_rows(blocks: Tensor) -> Tensor:
    """`(N, side * side * F)`, in the order of an atlas's windows."""
    return blocks.permute(0, 2, 3, 1).flatten(1)
