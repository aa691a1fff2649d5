"""Correction: each point takes the source neighborhood that best fits what surrounds it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.parts import Parts
from torchtex._ops.search.nearest import Penalty
from torchtex._parallel.frames import QUARTERS, STEPS, AxisAlignedFrame, Coords
from torchtex._parallel.points import Points, bits
from torchtex._parallel.search_tables import ERROR_UNIT, Level, Pool

# Both are in units of the source's variance. More gives fewer repeats, and worse matches.
_SEARCH_JITTER = 0.03  # the noise on a search's squared distances
_SEARCH_PENALTY = 0.5  # times the logarithm of the usage penalty, which is added to them

# If all points moved at once, neighbors would swap patches and never agree. So a pass has four
# subpasses, by the parity of rows and columns. This order spreads a change the least far.
_SUBPASSES = [(0, 0), (0, 1), (1, 1), (1, 0)]


def pass_radius(passes: int) -> int:
    """How many points away a change can spread in that many passes."""
    return 2 * passes + 1


@dataclass(frozen=True)
class Correction:
    """The correction passes over one level's points.

    Attributes:
        bounds: The lowest and highest control `(N, 4, G)` that each point's quarters should have.
            It is empty without a target.
    """

    level: Level
    frame: AxisAlignedFrame
    bounds: list[Tensor]
    jitter: float
    seed: int
    parts: Parts

    def start(self) -> Coords:
        """A random source neighborhood for each point."""
        hashes = self.frame.points.hashed(self.seed, self.level.spacing, -1).flatten()
        return self.frame.coords_at(take(self.level.centres, hashes % 2**31 % len(self.level.keys)))

    def run(self, coords: Coords, number: int, kappa: float | None) -> Tensor:
        """Run pass `number` on `coords`, in place, and return the mean squared error.

        With a `kappa`, each point also searches, and jumps to a match that is that many times
        nearer.
        """
        points, errors, hashes = self.frame.points, [], None
        if kappa is not None:
            hashes = points.hashed(self.seed, self.level.spacing, number, 0).flatten()
        step = chunk_length(len(STEPS) * self.level.keys.shape[1], points.device)
        for subpass in _subpasses(points, pass_radius(number)):
            for at in subpass.split(step):
                found, distances = self.correct(coords, at, hashes, kappa or 1)
                for own, new in zip(coords, found, strict=True):
                    if own is not None and new is not None:
                        own.index_copy_(0, at, new)
                errors.append(distances)
        return torch.cat(errors).square_().mean()

    def correct(
        self, coords: Coords, at: Tensor, hashes: Tensor | None, kappa: float
    ) -> tuple[Coords, Tensor]:
        """The best coordinates for the points `at` `(N,)`, and their distances.

        The candidates continue the patch of the point or of one of its eight neighbors. With
        `hashes`, a search adds one more. No two of the points may be neighbors.
        """
        level, frame = self.level, self.frame
        index, fraction = frame.continued(coords, frame, frame.neighbors(at), at)
        candidates = take(level.numbers, index)
        keys = take(level.keys, candidates)
        query = self._query(keys, at)
        costs = distances = torch.linalg.vector_norm(keys.sub_(query), dim=2)
        if hashes is not None and level.pool is not None:
            found, jumps = self._search(level.pool, query, take(hashes, at) >> 40)
            candidates, distances = torch.cat([candidates, found]), torch.cat([distances, jumps])
            fraction = (
                None if fraction is None else torch.cat([fraction, torch.zeros_like(fraction[:1])])
            )
            costs = torch.cat([costs, jumps * kappa]) * take(level.pool.penalties, candidates)
        best = costs.min(0, keepdim=True).indices
        if fraction is not None:
            fraction = fraction.gather(0, best[:, :, None].expand(-1, -1, 2))[0]
        chosen = take(level.centres, candidates.gather(0, best)[0])
        return Coords(chosen, fraction), distances.gather(0, best)[0]

    def _query(self, keys: Tensor, at: Tensor) -> Tensor:
        """`(N, 4 * D)`: the mean of the neighbors' `keys` `(9, N, 4 * D)`, clamped to bounds."""
        shares = self.level.shares
        query = keys[1] * shares[1]
        for key, share in zip(keys[2:], shares[2:], strict=True):
            query.addcmul_(key, share)
        query.round_()
        if self.bounds:
            low, high = (take(bound, at) for bound in self.bounds)
            query.unflatten(1, (len(QUARTERS), -1))[..., -low.shape[2] :].clamp_(low, high)
        return query

    def _search(self, pool: Pool, query: Tensor, hashes: Tensor) -> tuple[Tensor, Tensor]:
        """The pool's nearest neighborhood `(1, N)` after a local search, and its distance."""
        level, code = self.level, pool.codes.shape[1]
        strength = round(_SEARCH_JITTER * self.jitter * ERROR_UNIT / code**0.5)
        noise = (bits(hashes, code, 1).T * (2 * strength) - strength).float()
        used = take(pool.penalties, pool.numbers).log_().mul_(_SEARCH_PENALTY * ERROR_UNIT).round_()
        penalty = Penalty(
            torch.cat([noise, torch.ones_like(noise[:, :1])], 1),
            torch.cat([pool.codes, used[:, None]], 1),
        )
        found = take(pool.numbers, self.parts.nearest(query, pool.keys, 1, penalty).T)
        for steps in pool.steps:
            near = take(level.numbers, take(level.centres, found) + steps)
            errors = torch.linalg.vector_norm(take(level.keys, near).sub_(query), dim=2)
            distances, best = errors.min(0, keepdim=True)
            found = near.gather(0, best)
        return found, distances


def _subpasses(points: Points, margin: int) -> list[Tensor]:
    """The flat numbers of each subpass's points, without those within `margin` of the edge."""
    top, left, height, width = points.window
    places = torch.arange(height * width, device=points.device).view(height, width)
    inner = places[margin:-margin, margin:-margin]
    return [
        inner[(top + margin + y) % 2 :: 2, (left + margin + x) % 2 :: 2].flatten()
        for y, x in _SUBPASSES
    ]
