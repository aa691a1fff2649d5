"""Correction: each point takes the source neighborhood that best fits what surrounds it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.constants import constant
from torchtex._ops.parts import Parts
from torchtex._parallel.frames import STEPS, AxisAlignedFrame, Coords
from torchtex._parallel.points import sent
from torchtex._parallel.search_tables import CODE, ERROR_UNIT, Level, Pool, Tables

# The noise on a search's squared distances, in units of the source's variance. More gives fewer
# repeats, and worse matches.
_SEARCH_JITTER = 0.03
_FEW = 256  # points; with fewer, finding those at seams takes longer than correcting them all


class Search(NamedTuple):
    """How a level's points search.

    Attributes:
        codes: The bits that give each point's jitter.
        jitter: Its strength.
        kappa: A point jumps to an unrelated neighborhood only if it is this many times nearer.
    """

    codes: Tensor
    jitter: float
    kappa: float
    parts: Parts


class Subpass(NamedTuple):
    """The correction of half of the points.

    Attributes:
        points: Their numbers in the first item.
        ring: From a point's number to the latest values around it in `coords`.
        row: The row of `coords` that it writes.
    """

    points: Tensor
    ring: Tensor
    row: int
    searches: bool


class Correction:
    """The correction passes over one level's points, with all their results.

    If all points moved at once, neighbors would swap patches and never agree. So the points are
    coloured like a chessboard, and the subpasses take the colours in turn. Each leaves out one more
    point at the edge, where neighbors are missing.

    Attributes:
        coords: `(passes + 1, N)`: what the points store at the start, and after each pass.
        errors: `(passes + 1, N)`: their squared distances if those are `measured`, and 0 inside a
            patch.
        bounds: `(N, 2 * G * 4)`: the lowest and highest control that each point's quarters should
            have. It is `None` without a target.
    """

    def __init__(
        self,
        tables: Tables,
        level: Level,
        frame: AxisAlignedFrame,
        parity: int,
        search: Search | None,
        measured: bool,
    ) -> None:
        self._tables, self.level, self.frame, self._search = tables, level, frame, search
        self._batch, height, width = frame.shape
        self._count, device = height * width, level.keys.device
        passes = (len(level.searches) + 1) // 2
        self.coords = tables.centres.new_zeros(passes + 1, self._batch * self._count)
        self._rows, self._all_rows = self.coords.unbind(), self.coords.view(-1)
        self.errors = torch.zeros_like(self.coords) if measured else None
        self.bounds: Tensor | None = None
        self._subpasses = _subpasses(frame, parity, level)
        self._around = sent([[down * width + across] for down, across in STEPS], device)
        self._length = level.keys.shape[1]
        self._ones = level.keys.new_ones(self._length)

    def run(self, start: Tensor) -> None:
        """Correct all points, which at first store `start` `(N,)`."""
        self.coords[0] = start
        may_wait = start.device.type == "cpu"  # where it costs nothing
        for subpass in self._subpasses:
            # A search is fastest with many points at once, and the rest with a few in the cache.
            values_each = len(self.level.shares) * self._length * (1 if subpass.searches else 3)
            for points in subpass.points.split(self._chunk(values_each)):
                self._correct(subpass, self._joint(points), may_wait)

    def rerun(self, start: Tensor | None, stale: Tensor) -> Tensor:
        """Correct again those points whose inputs have changed, and return those that then differ.

        Args:
            start: What the points store at first, or `None` if that is as it was.
            stale: Bool `(H * W,)`: where the bounds of any item have changed. It is overwritten.
        """
        if start is not None:
            self._spread(stale, (start != self.coords[0]).nonzero().view(-1))
            self.coords[0] = start
        moved, step = [], self._chunk(len(self.level.shares) * self._length)
        for subpass in self._subpasses:
            points = subpass.points.masked_select(stale.index_select(0, subpass.points))
            found, count = [], points.numel()
            for some in points.split(step) if count > step else [points] * (count > 0):
                at = self._joint(some)
                before = self._rows[subpass.row].index_select(0, at)
                found.append(at.masked_select(self._correct(subpass, at, True) != before))
            moved.append(torch.cat(found) if count > step else found[0] if count else points)
            if count and subpass is not self._subpasses[-1]:
                self._spread(stale, moved[-1])
        return torch.cat(moved[-2:])

    def _chunk(self, values_each: int) -> int:
        return chunk_length(self._batch * values_each, self.coords.device)

    def _correct(self, subpass: Subpass, at: Tensor, may_wait: bool) -> Tensor:
        """Correct the points `at` `(n,)`, and return what they then store.

        The candidates continue the patch of the point or of a neighbor. A search adds one more.
        """
        frame, origins = self.frame, self.frame.origins(at)
        sparse = may_wait and at.numel() > _FEW
        theirs = frame.neighbors(subpass.ring, at)
        offered = frame.continued(take(self._all_rows, theirs), frame, theirs, at)
        places, fraction = frame.unpack(offered, origins)
        candidates = take(self.level.numbers, places)
        if subpass.searches:
            candidates, best = self._best_with_search(candidates, at)
            errors = None
            fraction = None if fraction is None else F.pad(fraction, (0, 0, 0, 1))
        else:
            errors, best = (self._best_at_seams if sparse else self._best)(candidates, at)
        place = self._tables.centres.index_select(0, candidates.gather(0, best).view(-1))
        chosen = Coords(place, None if fraction is None else fraction.gather(0, best)[0])
        stored = frame.pack(chosen, origins)
        self._rows[subpass.row].scatter_(0, at, stored)
        if self.errors is not None and errors is not None:
            errors = errors.view(-1) if sparse else errors.view(-1).mul_(_at_seam(candidates))
            self.errors[subpass.row].scatter_(0, at, errors.long())
        return stored

    def _best(self, candidates: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance and the row `(1, n)` of the best `candidates` `(k, n)`."""
        keys = take(self.level.keys, candidates)
        return self._distances(keys, self._query(keys, at)).min(0, True)

    def _best_at_seams(self, candidates: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """`_best`, without the work for the points inside a patch, which have no choice."""
        seams = _at_seam(candidates).nonzero().view(1, -1)
        some = candidates.gather(1, seams.expand(candidates.shape[0], -1))
        found = self._best(some, at.index_select(0, seams[0]))
        errors, best = (x.new_zeros(1, at.numel()).scatter_(1, seams, x) for x in found)
        return errors, best

    def _best_with_search(self, candidates: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """The `candidates` with one that is searched for, and the row `(1, n)` of the best."""
        assert self.level.pool is not None
        assert self._search is not None
        keys = take(self.level.keys, candidates)
        query = self._query(keys, at)
        found, distance = self._searched(self.level.pool, self._search, query, at)
        candidates = torch.cat([candidates, found])
        costs = torch.cat([self._distances(keys, query), distance.mul_(self._search.kappa**2)])
        return candidates, costs.mul_(take(self._tables.penalties, candidates)).min(0, True).indices

    def _joint(self, points: Tensor) -> Tensor:
        """The first item's `points`, and then the same ones of each other item."""
        return (
            points
            if self._batch == 1
            else joint_index(points[None], self._batch, self._count).flatten()
        )

    def _spread(self, stale: Tensor, moved: Tensor) -> None:
        """Mark the points that have `moved`, and their neighbors."""
        around = (moved if self._batch == 1 else moved % self._count) + self._around
        stale.index_fill_(0, around.view(-1).clamp_(0, self._count - 1), True)

    def _query(self, keys: Tensor, at: Tensor) -> Tensor:
        """`(n, D * 4)`: the mean of the neighbors' `keys`, with its control clamped to bounds."""
        (_, first, *others), shares = keys.unbind(), self.level.shares
        query = first * shares[0]
        for key, share in zip(others, shares[1:], strict=True):
            query.addcmul_(key, share)
        query.round_()
        if self.bounds is not None:
            low, high = take(self.bounds, at).chunk(2, 1)
            query[:, -low.shape[1] :].clamp_(low, high)
        return query

    def _distances(self, keys: Tensor, query: Tensor) -> Tensor:
        """The squared distances `(k, n)` to `keys` `(k, n, D * 4)`, which are overwritten."""
        squares = keys.sub_(query).mul_(keys).view(-1, self._length)
        return torch.mv(squares, self._ones).view(keys.shape[:2])

    def _searched(
        self, pool: Pool, search: Search, query: Tensor, at: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The pool's nearest neighborhood `(1, n)` after a local search, and its distance."""
        strength = round(_SEARCH_JITTER * search.jitter * ERROR_UNIT / CODE**0.5 / 2)
        noise = take(_signs(strength, at.device), search.codes.index_select(0, at))
        batch, _, length = pool.keys.shape
        queries = torch.cat([query, noise], 1).view(batch, -1, length)
        nearest = search.parts.nearest(queries, pool.keys).view(batch, -1)
        found = pool.numbers.gather(1, nearest).view(1, -1)
        for steps in pool.steps:
            centres = self._tables.centres.index_select(0, found.view(-1))
            near = take(self.level.numbers, centres + steps)
            distance, best = self._distances(take(self.level.keys, near), query).min(0, True)
            found = near.gather(0, best)
        return found, distance


def _at_seam(candidates: Tensor) -> Tensor:
    """Bool `(n,)`: whether a point's `candidates` `(k, n)` differ."""
    return candidates.amin(0) != candidates.amax(0)


@constant
def _signs(strength: int, device: torch.device) -> Tensor:
    """`(2 ** CODE, CODE + 1)`: every pattern of signs times `strength`, and a zero."""
    patterns = torch.arange(2**CODE, device=device)[:, None] >> torch.arange(CODE, device=device)
    return F.pad(((patterns & 1) * (2 * strength) - strength).float(), (0, 1))


def _subpasses(frame: AxisAlignedFrame, parity: int, level: Level) -> list[Subpass]:
    """The subpasses over a frame's points, of which the first has the colour `parity`."""
    (batch, height, width), searches, device = frame.shape, level.searches, level.keys.device
    numbers = torch.arange(height * width, device=device).view(height, width)
    latest, planned = [0, 0], []
    for number in range(len(searches)):
        colour, margin = number % 2, number + 1
        inner, first = numbers[margin:-margin, margin:-margin], (colour + parity) % 2
        points = torch.cat([inner[::2, first::2].flatten(), inner[1::2, 1 - first :: 2].flatten()])
        ring = [
            [(latest[(colour + down + across) % 2] * batch * height + down) * width + across]
            for down, across in STEPS
        ]
        # The last subpass of each colour writes the last row.
        latest[colour] = (len(searches) + 1) // 2 - (len(searches) - 1 - number) // 2
        planned.append(Subpass(points, sent(ring, device), latest[colour], searches[number]))
    return planned
