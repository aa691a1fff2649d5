"""Correction: each point takes the window that best fits what its neighbors predict."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.parts import Parts
from torchtex._ops.search.nearest import Penalty
from torchtex._parallel.frames import QUARTERS, STEPS, AxisAlignedFrame, Patches
from torchtex._parallel.grid import Points, bits
from torchtex._parallel.search_tables import ERROR_UNIT, Level, Pool

_SEARCH_JITTER = 0.03  # the noise on a search's squared distances, in the source's variance
_SEARCH_PENALTY = 0.5  # what a usage penalty of e adds to them

# If all points moved at once, neighbors would swap patches and never agree. These are the
# parities of each subpass's rows and columns, in the order that carries a change least far.
_SUBPASSES = [(0, 0), (0, 1), (1, 1), (1, 0)]


def rings(passes: int) -> int:
    """How many points away those passes can carry a change."""
    return 2 * passes + 1


class Correction:
    """The passes over one level's points.

    Args:
        bounds: The least and the most control `(N, 4, G)` that each point's quarters should have.
    """

    def __init__(
        self,
        level: Level,
        frame: AxisAlignedFrame,
        bounds: list[Tensor],
        jitter: float,
        seed: int,
        parts: Parts,
    ) -> None:
        self._parts = parts
        self._level, self._frame, self._bounds = level, frame, bounds
        self._jitter, self._seeds = jitter, (seed, level.spacing)

    def start(self) -> Patches:
        """A random source neighborhood for each point."""
        hashes = self._frame.points.hashed(*self._seeds, -1).flatten()
        return self._frame.started(
            take(self._level.centres, hashes % 2**31 % len(self._level.keys))
        )

    def run(self, patches: Patches, number: int, kappa: float | None) -> Tensor:
        """That pass over `patches`, in place; returns the mean squared error.

        With a `kappa`, a point also searches, and jumps to a window that is that many times nearer.
        """
        points, errors, hashes = self._frame.points, [], None
        if kappa is not None:
            hashes = points.hashed(*self._seeds, number, 0).flatten()
        step = chunk_length(len(STEPS) * self._level.keys.shape[1], points.device)
        for subpass in _subpasses(points, rings(number)):
            for at in subpass.split(step):
                found, distances = self.correct(patches, at, hashes, kappa or 1)
                for own, new in zip(patches, found, strict=True):
                    if own is not None and new is not None:
                        own.index_copy_(0, at, new)
                errors.append(distances)
        return torch.cat(errors).square_().mean()

    def correct(
        self, patches: Patches, at: Tensor, hashes: Tensor | None, kappa: float
    ) -> tuple[Patches, Tensor]:
        """The best patches for the points `(N,)`, no two of them neighbors, and their errors."""
        level, frame = self._level, self._frame
        index, rest = frame.continued(patches, frame, frame.neighbors(at), at)
        candidates = take(level.numbers, index)
        keys = take(level.keys, candidates)
        query = self._query(keys, at)
        costs = distances = torch.linalg.vector_norm(keys.sub_(query), dim=2)
        if hashes is not None and level.pool is not None:
            found, jumps = self._search(level.pool, query, take(hashes, at) >> 40)
            candidates, distances = torch.cat([candidates, found]), torch.cat([distances, jumps])
            rest = None if rest is None else torch.cat([rest, torch.zeros_like(rest[:1])])
            costs = torch.cat([costs, jumps * kappa]) * take(level.pool.penalties, candidates)
        best = costs.min(0, keepdim=True).indices
        if rest is not None:
            rest = rest.gather(0, best[:, :, None].expand(-1, -1, 2))[0]
        chosen = take(level.centres, candidates.gather(0, best)[0])
        return Patches(chosen, rest), distances.gather(0, best)[0]

    def _query(self, keys: Tensor, at: Tensor) -> Tensor:
        """`(N, 4 * D)`: the mean of the neighbors' predictions `(9, N, 4 * D)`, and the target."""
        shares = self._level.shares
        query = keys[1] * shares[1]
        for key, share in zip(keys[2:], shares[2:], strict=True):
            query.addcmul_(key, share)
        query.round_()
        if self._bounds:
            low, high = (take(bound, at) for bound in self._bounds)
            query.unflatten(1, (len(QUARTERS), -1))[..., -low.shape[2] :].clamp_(low, high)
        return query

    def _search(self, pool: Pool, query: Tensor, hashes: Tensor) -> tuple[Tensor, Tensor]:
        """`(1, N)`: the pool's nearest window, moved by ever smaller steps, and its distance."""
        level, code = self._level, pool.codes.shape[1]
        strength = round(_SEARCH_JITTER * self._jitter * ERROR_UNIT / code**0.5)
        noise = (bits(hashes, code, 1).T * (2 * strength) - strength).float()
        used = take(pool.penalties, pool.numbers).log_().mul_(_SEARCH_PENALTY * ERROR_UNIT).round_()
        penalty = Penalty(
            torch.cat([noise, torch.ones_like(noise[:, :1])], 1),
            torch.cat([pool.codes, used[:, None]], 1),
        )
        found = take(pool.numbers, self._parts.nearest(query, pool.keys, 1, penalty).T)
        for steps in pool.steps:
            near = take(level.numbers, take(level.centres, found) + steps)
            errors = torch.linalg.vector_norm(take(level.keys, near).sub_(query), dim=2)
            distances, best = errors.min(0, keepdim=True)
            found = near.gather(0, best)
        return found, distances


def _subpasses(points: Points, margin: int) -> list[Tensor]:
    """The flat places of each subpass's points, but for a margin."""
    top, left, height, width = points.window
    places = torch.arange(height * width, device=points.device).view(height, width)
    inner = places[margin:-margin, margin:-margin]
    return [
        inner[(top + margin + y) % 2 :: 2, (left + margin + x) % 2 :: 2].flatten()
        for y, x in _SUBPASSES
    ]
