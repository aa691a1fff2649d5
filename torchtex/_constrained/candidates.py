"""Step 2: the search for the labels that are most likely to improve a location (Equation 8)."""

import math
from collections.abc import Sequence
from itertools import cycle

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import Labelling
from torchtex._constrained.source_pyramid import Labels, SourcePyramid, halve_pixels, sample_points
from torchtex._ops.checks.tensors import take
from torchtex._ops.random import RandomStream
from torchtex._ops.search.projection import Projection

CELLS = 4  # the side of a window at the level that is searched
# More of each of these finds better labels, more slowly.
_SEARCHED, _PIXELS_EACH = (
    (2**13, 2**15),
    24,
)  # windows: the least, the most, and source pixels for one
_COMPONENTS = 23  # of a window
_FITTED = 1024  # windows that the components are fitted to
_SHORTLIST = 2  # windows that are found for each candidate
_POINTS = 12  # pixels a side at which windows are compared in the finer levels
_UPRIGHT = (
    4  # times its cost, by which a turn gets fewer of the windows; higher finds fewer turned ones
)


class CandidateSearch:
    """Ranks labels by comparing windows of `CELLS` pixels at one `level` of the sources' pyramid.

    The paper's `Imprv(l) = K SSD(Q_l, C) + SSD(S_l, O)` is the squared distance between a window of
    the output's `features` and one of the sources'.

    Attributes:
        span: The windows' side at full resolution.
        margin: How far above and left of its window a label's box starts.
    """

    def __init__(
        self,
        labelling: Labelling,
        level: int,
        corners: Tensor,
        look_weight: float,
        rng: RandomStream,
    ) -> None:
        """It searches a sample of the level's windows at `corners` `(M,)`, under every turn.

        `look_weight` is a factor on `SSD(S_l, O)`.
        """
        self.labelling, self.span, self._level, self._rng = labelling, CELLS << level, level, rng
        self.margin, sources = self.span // 2 - 1, labelling.sources
        atlas = sources.levels[level]
        self._corners, self._turns = _sample(sources, corners, rng)
        self._sampled = len(self._corners) < len(corners) * len(sources.rotation_costs)
        windows = labelling.parts.windows(atlas, self._corners, CELLS).view(-1, atlas.channels)
        offsets = sources.offsets(level, CELLS, CELLS)
        order = take(offsets // atlas.width * CELLS + offsets % atlas.width, self._turns)
        order += torch.arange(0, len(windows), CELLS**2, device=order.device).unsqueeze(1)
        self._scale = 1 + (look_weight**0.5 - 1) * labelling.groups[0]
        turned = take(windows, order).mul_(self._scale).flatten(1)
        self._project = Projection.fit(rng.sample(turned, _FITTED), _COMPONENTS, rng)
        # One more coordinate, which is 0 for queries, adds the cost of rotation to the distance.
        rotation = take(sources.rotation_costs.sqrt() * CELLS, self._turns)
        self._keys = torch.cat([self._project(turned), rotation.unsqueeze(1)], 1)

    def best(self, corners: Tensor, counts: Sequence[int]) -> list[Labels]:
        """The best labels for the output's windows at `corners` `(N, 2)`, and then the next best.

        Each rank is found for as many of the first windows as `counts` says.
        """
        labelling, sources = self.labelling, self.labelling.sources
        windows = [labelling.features(labelling.places(corners, self.span, clamped=True))]
        while len(windows) <= self._level:
            windows.append(halve_pixels(windows[-1]))
        queries = F.pad(self._project((windows[-1] * self._scale).flatten(1)), (0, 1))
        shortlisted = min(len(counts) * _SHORTLIST, len(self._keys))
        found = labelling.parts.nearest(queries, self._keys, shortlisted)
        ranks = found.gather(1, self._distinct(found)).split(1, 1)
        found = torch.cat([rank[:count] for rank, count in zip(cycle(ranks), counts)])
        there, turns = take(self._corners, found), take(self._turns, found)
        for level in reversed(range(self._level + 1)):
            if level < self._level or self._sampled:
                points = sample_points(windows[level], _POINTS)
                query = torch.cat([points[:count] for count in counts])
                roots = self._scale.expand_as(query)
                there, _ = sources.best_neighbors(
                    level, self.span >> level, there, turns, query, roots
                )
            there = sources.finer(level, there) if level else there
        return self._labels(there.view(-1), turns.view(-1), counts)

    def random(self, corners: Tensor, counts: Sequence[int]) -> list[Labels]:
        """As `best`, but drawn at random: the paper's baseline."""
        picks = self._rng.integers(len(self._corners), sum(counts))
        there = self.labelling.sources.finer(self._level, take(self._corners, picks), self._level)
        return self._labels(there, take(self._turns, picks), counts)

    def _labels(self, there: Tensor, turns: Tensor, counts: Sequence[int]) -> list[Labels]:
        labels = self.labelling.sources.labels(there, turns, self.span, self.margin)
        return list(map(Labels, *(each.split(list(counts)) for each in labels)))

    def _distinct(self, found: Tensor) -> Tensor:
        """An order `(N, K)` in which, as in the paper, a label beside a better one comes last."""
        width = self.labelling.sources.levels[self._level].width
        corners, turns = take(self._corners, found), take(self._turns, found)
        places = torch.stack([corners // width, corners % width, turns * CELLS]).float()
        beside = (places.unsqueeze(3) - places.unsqueeze(2)).abs_().amax(0) < CELLS // 2
        return beside.float().tril(-1).amax(2).argsort(dim=1, stable=True)


def _sample(sources: SourcePyramid, corners: Tensor, rng: RandomStream) -> tuple[Tensor, Tensor]:
    """The corners `(M,)` and turns `(M,)` of the windows to search. Costly turns get fewer."""
    total = min(max(sources.levels[0].usable.numel() // _PIXELS_EACH, _SEARCHED[0]), _SEARCHED[1])
    shares = [1 / (1 + _UPRIGHT * cost) for cost in sources.turn_costs]
    samples = [rng.sample(corners, math.ceil(total * each / sum(shares))) for each in shares]
    turns = [torch.full_like(each, turn) for turn, each in enumerate(samples)]
    return torch.cat(samples), torch.cat(turns)
