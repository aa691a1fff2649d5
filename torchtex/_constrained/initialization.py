"""Step 0: matched blocks replace the dummy label, starting from one corner of the output.

Each block continues the ones before it, so elements stay whole and a lattice keeps its phase.
"""

import math
from collections import deque
from collections.abc import Sequence
from itertools import groupby, product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import Labelling, encoded
from torchtex._constrained.moves import expand
from torchtex._constrained.source_pyramid import Labels, SourcePyramid, halve_pixels, sample_points
from torchtex._ops.batches import group_by
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import uploaded
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.pyramid import FEWEST_WINDOWS
from torchtex._ops.random import RandomStream
from torchtex._ops.search.usage import histogram

_CELLS = 8  # the least side of a block at the level that is searched; more is slower, and finer
# More of these finds better blocks, more slowly. A coarse level blurs thin ridges away, so many
# windows must be shortlisted there. One in three goes on to each finer level.
_SEARCHED, _SHORTLIST, _THINNING = 2**12, 54, 3
_TOGETHER = 2**18  # pixels and costs of the blocks that are matched at once; more takes more memory
_OVERLAP_WEIGHT = 4.0  # for a new block; higher hides its seams, and follows the constraint less
_NEARBY = 12  # earlier blocks that a new one should not repeat: those within about two steps
# In variances of the colour, the costs of repeating one of those and of overuse, and the jitter.
# Higher gives more variety, and worse matches.
_REPEAT, _OVERUSE, _JITTER = 1.0, 0.3, 0.02
# Those fade below this share of the sources' mean roughness, where a step in tone would show more
# than a repeat. Higher gives smoother skies, and more repeats.
_FLAT = 0.7


class Layout(NamedTuple):
    """How the first blocks are laid.

    Attributes:
        side: Their side, roughly.
        overlap: The share of its side by which a block overlaps its neighbors; under a half.
        grown: Match them from a corner outwards. Otherwise every other row and column is matched at
            once, which is faster, but serves only if the constraint draws the texture's elements.
        points: At how many pixels in all a block's candidates are compared, at each finer level.
    """

    side: int
    overlap: float
    grown: bool = True
    points: int = 2**12


def initialize(labelling: Labelling, layout: Layout, at_random: bool, rng: RandomStream) -> None:
    """Give every pixel a label."""
    search = BlockSearch(labelling, layout.side, layout.points, rng)
    span, wave = search.span, _diagonal if layout.grown else _parity
    step = span - int(span * layout.overlap)
    start, cells = _grid(labelling.shape, span, step, rng)
    cells.sort(key=wave)
    corners = start + torch.tensor(cells, device=start.device) * step
    if at_random:
        labels = search.random(len(cells))
    else:
        # The blocks of a wave do not touch, so they are matched together.
        waves = corners.split([len(list(each)) for _, each in groupby(cells, wave)])
        found = [search.paste(some) for each in waves for some in each.split(search.together)]
        labels = Labels(*map(torch.cat, zip(*found, strict=True)))
        labelling.codes.fill_(-1)
    # Nor do those in every other row and column, so four cuts find all the seams.
    for _, numbers in sorted(group_by(map(_parity, cells)).items()):
        chosen = torch.tensor(numbers, device=start.device)
        expand(labelling, take(corners, chosen), span, Labels(*(take(x, chosen) for x in labels)))


def _grid(
    shape: Sequence[int], span: int, step: int, rng: RandomStream
) -> tuple[Tensor, list[tuple[int, int]]]:
    """The first corner `(2,)` of a grid of blocks that covers the output, and the grid's cells."""
    rows, columns = (max(-(-(side - span) // step), 0) + 1 for side in shape)
    # The grid is larger than the output, and lies over it at a random offset.
    excess = (span + (n - 1) * step - side for n, side in zip((rows, columns), shape, strict=True))
    start = -torch.cat([rng.integers(each + 1, 1) for each in excess])
    return start, list(product(range(rows), range(columns)))


def _diagonal(cell: tuple[int, int]) -> int:
    return 2 * cell[0] + cell[1]


def _parity(cell: tuple[int, int]) -> int:
    return cell[0] % 2 * 2 + cell[1] % 2


class BlockSearch:
    """Equation 8 for blocks of about `span` pixels, only some of whose pixels have a label yet.

    A sample of the sources' windows is compared at a coarse level. The best are followed down the
    pyramid, and fewer are kept at each level.

    Attributes:
        span: The blocks' side: a whole number of coarse pixels, and small enough for the sources.
        together: The most blocks to match at once.
    """

    def __init__(self, labelling: Labelling, span: int, points: int, rng: RandomStream) -> None:
        self._points = points
        self._labelling, self._rng, sources = labelling, rng, labelling.sources
        self._level, size, corners = _largest_windows(sources, span)
        atlas, self._size, self.span = sources.levels[self._level], size, size << self._level
        # Small blocks are many, so each is compared with fewer windows.
        self._corners = rng.sample(corners, min(max(self.span**2, _SEARCHED // 4), _SEARCHED))
        self.together = max(_TOGETHER // (self.span**2 + len(self._corners)), 1)
        self._sampled = len(self._corners) < len(corners)
        self._places = torch.stack(
            [self._corners // atlas.width, self._corners % atlas.width]
        ).float()
        self._keys = labelling.parts.windows(atlas, self._corners, size)
        self._flat = _FLAT * self._keys[:, len(sources.colours) :: atlas.channels].mean()
        look = labelling.groups[0]
        self._groups = torch.stack([look, 1 - look])
        self._group_weights = uploaded((_OVERLAP_WEIGHT, 1), torch.float32, look.device)
        self._weights = self._group_weights @ self._groups
        squares = self._keys.view(-1, atlas.channels).square()
        self._squares = torch.mm(squares, self._groups.T).view(len(self._keys), -1)
        # For each turn, the pixel of a block that copies each pixel of a window.
        self._order = sources.offsets(self._level, size, size).argsort(1).flatten()
        self._recent: deque[tuple[Tensor, Tensor]] = deque(maxlen=_NEARBY)
        self._uses = torch.zeros_like(atlas.pixels[..., 0])

    def paste(self, corners: Tensor) -> Labels:
        """Match the blocks at `corners` `(N, 2)`, and copy them whole, for later ones to match."""
        labelling = self._labelling
        places = labelling.places(corners, self.span)
        known = torch.stack([take(labelling.codes, places) >= 0, places < labelling.outside], -1)
        labels = self.best(labelling.features(places), known.float(), corners)
        codes = encoded(labelling.indices(labels, 0, self.span), labels.turns)
        labelling.codes.scatter_(0, places.flatten(), codes.flatten())[-1:].fill_(-1)
        return labels

    def best(self, features: Tensor, known: Tensor, corners: Tensor) -> Labels:
        """A label for each of the blocks at `corners` `(N, 2)`. Each is counted as used.

        `known` `(N, span, span, 2)` is 1 where the look and the constraint of the `features`
        `(N, span, span, F)` are known. Elsewhere both are 0.
        """
        sources, pyramid = self._labelling.sources, [(features, known)]
        while len(pyramid) <= self._level:
            pyramid.append((halve_pixels(pyramid[-1][0]), halve_pixels(pyramid[-1][1])))
        penalty = self._penalty(corners).mul_(self._visibility(*pyramid[-1]))
        there, turns, penalty = self._shortlist(*pyramid[-1], penalty)
        for level in reversed(range(self._level + 1)):
            if level < self._level or self._sampled:
                most = math.isqrt(self._points // there.shape[1])
                query = self._query(*(sample_points(each, most) for each in pyramid[level]))
                there, costs = sources.best_neighbors(
                    level, self.span >> level, there, turns, *query
                )
                kept = max(costs.shape[1] // _THINNING, 1) if level else 1
                picks = costs.add_(penalty).topk(kept, largest=False).indices
                there, turns, penalty = (each.gather(1, picks) for each in (there, turns, penalty))
            there = sources.finer(level, there) if level else there
        self._record(corners, there[:, 0])
        return sources.labels(there[:, 0], turns[:, 0], self.span)

    def random(self, count: int) -> Labels:
        """That many random labels: the paper's baseline."""
        sources = self._labelling.sources
        there = take(self._corners, self._rng.integers(len(self._corners), count))
        there = sources.finer(self._level, there, self._level)
        turns = self._rng.integers(len(sources.rotation_costs), count)
        return sources.labels(there, turns, self.span)

    def _query(self, sums: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """The means `(N, n, F)` of the known pixels, and the square roots of their weights."""
        shares = torch.mm(known.reshape(-1, 2), self._groups).view_as(sums)
        return sums / shares.clamp(min=1e-6), shares.mul_(self._weights).sqrt_()

    def _shortlist(self, sums: Tensor, known: Tensor, penalty: Tensor) -> tuple[Tensor, ...]:
        """The best sampled windows `(N, K)`, their turns, and their penalties."""
        rotation_costs, count = self._labelling.sources.rotation_costs, len(sums)
        penalty = (penalty.unsqueeze(1) + rotation_costs.unsqueeze(1)).flatten(1)

        def turned(values: Tensor) -> Tensor:
            values = values.flatten(1, 2).index_select(1, self._order)
            return values.view(count * len(rotation_costs), -1)

        costs = torch.mm(self._squares, turned(known * self._group_weights).T)
        costs.addmm_(self._keys, turned(sums * self._weights).T, alpha=-2)
        costs = torch.add(penalty, costs.T.reshape_as(penalty), alpha=self._size**-2)
        kept = min(2 * _THINNING**self._level, _SHORTLIST)
        kept = kept if self._sampled else max(kept // _THINNING, 1)
        picks = costs.topk(min(kept, costs.shape[1]), largest=False).indices
        windows = len(self._corners)
        return take(self._corners, picks % windows), picks // windows, penalty.gather(1, picks)

    def _penalty(self, corners: Tensor) -> Tensor:
        """`(N, M)`: a jitter, plus costs for overused windows and for those of nearby blocks."""
        size = self._size
        uses = window_sums(F.pad(self._uses, (0, size - 1, 0, size - 1)), size, (0, 1))
        uses = take(uses.flatten(), self._corners).div_(size**2).log1p_().mul_(_OVERUSE)
        penalty = torch.add(uses, self._rng.uniform(len(corners), len(uses)), alpha=_JITTER)
        if self._recent:
            places, copied = map(torch.cat, zip(*self._recent, strict=True))
            away = (corners.unsqueeze(1) - places).square().sum(2)
            copied = take(copied, away.topk(min(_NEARBY, len(places)), largest=False).indices)
            # Windows over half a block apart cost nothing, so a block may continue its neighbor.
            shifts = (copied.unsqueeze(3) - self._places).abs_().amax(2).div_(size / 2)
            penalty.add_((1 - shifts).clamp_(min=0).sum(1), alpha=_REPEAT)
        return penalty

    def _visibility(self, sums: Tensor, known: Tensor) -> Tensor:
        """`(N, 1)`: how much a repeat would show, from 0 where the output is flat to 1."""
        roughness = sums[..., len(self._labelling.sources.colours)].sum((1, 2))
        usual = known[..., 0].sum((1, 2)) * self._flat
        return (roughness / usual).nan_to_num_(1).clamp_(max=1).square_().unsqueeze(1)

    def _record(self, corners: Tensor, there: Tensor) -> None:
        """Count the finest level's windows at `there` `(N,)` as used by the blocks at `corners`."""
        sources, level = self._labelling.sources, self._level
        rows, columns = there // sources.levels[0].width, there % sources.levels[0].width
        rows, columns = rows >> level, columns >> level
        self._recent.append((corners, torch.stack([rows, columns], 1).float()))
        window = sources.offsets(level, self._size, self._size)[0]
        used = torch.add(columns, rows, alpha=self._uses.shape[1]).unsqueeze(1) + window
        self._uses += histogram(used, self._uses.numel()).view_as(self._uses)


def _largest_windows(sources: SourcePyramid, span: int) -> tuple[int, int, Tensor]:
    """The level, size and corners `(M,)` of the largest windows up to `span` that are not rare."""
    level = min(max((span // _CELLS).bit_length(), 1), len(sources.levels)) - 1
    size = min(max(span >> level, _CELLS), 2 * _CELLS)
    while True:
        corners = sources.levels[level].corners((size, size))
        enough = len(corners) * len(sources.rotation_costs) >= FEWEST_WINDOWS
        if enough or (level, size) == (0, _CELLS):
            return level, size, corners
        level, size = (level, size - 1) if size > _CELLS else (level - 1, 2 * _CELLS - 2)
