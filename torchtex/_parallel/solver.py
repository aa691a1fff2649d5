"""Upsampling, jitter and correction (Lefebvre and Hoppe 2005, 2006), without waiting for the host.

At each level, points `spacing` pixels apart each name a source window. A point depends only on the
seed, its position, and the target near it, so any window of the output can be solved alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._ops.search import nearest
from torchtex._ops.tensors import chunk_length, take
from torchtex._parallel.goal import DETAIL_REACH, Goal, Reader
from torchtex._parallel.grid import Window, bits, hashed
from torchtex._parallel.tables import QUARTERS, SIMILAR, STEPS, Level, Tables

_STARTS = 16  # random windows, of which a point starts with the one that suits the target best
_PICKS = 4  # of a landmark's similar windows
_SEARCHED = 8  # the least spacing at which a point may jump to an unrelated window
_JUMP = 1.3  # what such a window must be better by: their kappa
_JITTER = 0.25
_NOISE = 2.0  # the start strays from a smooth target by this many times the missing detail
_SLACK = 2.0  # and the control may stay this many away


@dataclass(frozen=True)
class Solver:
    tables: Tables
    iterations: int
    jitter: float

    def reach(self) -> int:
        """Pixels beyond which a change of the target changes nothing."""
        levels = self.tables.levels
        steps = sum((2 * self._passes(level) + 1) * level.spacing for level in levels)
        return steps + (DETAIL_REACH + 1) * levels[0].spacing

    def solve(self, window: Window, read: Reader | None, seed: int) -> tuple[Tensor, Tensor]:
        """The number `(H, W)` of the source pixel that each copies, and the passes' errors."""
        levels, spans = self.tables.levels, [window]
        for level in reversed(levels):
            # Each half of a pass spoils one more ring of points, which lack their neighbors.
            spans.insert(0, spans[0].parents().grown(2 * self._passes(level)))
        goal = None if read is None else Goal(read, spans[0], levels[0].spacing, self.tables.detail)
        chosen, energies = self._start(spans[0], goal, seed), []
        finer_moves = [*(level.moves for level in levels[1:]), self.tables.moves]
        for level, points, children, moves in zip(
            levels, spans, spans[1:], finer_moves, strict=False
        ):
            correction = _Correction(level, points, goal, level is levels[0], self.jitter)
            energies += [correction.run(chosen, seed, n) for n in range(self._passes(level))]
            parents = take(level.finer, chosen[children.parents().within(points)])
            chosen = upsample(parents, children, moves, seed, level.spacing)
        return chosen, torch.stack(energies)

    def energy_levels(self) -> list[int]:
        levels = self.tables.levels
        return [len(levels) - 1 - n for n, x in enumerate(levels) for _ in range(self._passes(x))]

    def _passes(self, level: Level) -> int:
        return self.iterations + (level is self.tables.levels[0])

    def _start(self, points: Window, goal: Goal | None, seed: int) -> Tensor:
        level = self.tables.levels[0]
        draws = range(1 if goal is None else _STARTS)
        hashes = torch.stack([hashed(points, level.keys.device, seed, 0, n) for n in draws])
        candidates = (hashes % len(level.keys)).int()
        if goal is None:
            return candidates[0]
        wanted, missing = goal.quarters(points, level.spacing), goal.missing(points, level.spacing)
        if missing is not None:
            noise = bits(hashed(points, wanted.device, seed, 1), 1, 8)[0].float() / 127.5 - 1
            wanted = (wanted + missing * noise[..., None, None] * (_NOISE * self.jitter)).round_()
        controls = take(level.keys.unflatten(1, (4, -1))[..., -wanted.shape[3] :], candidates)
        errors = torch.linalg.vector_norm(controls - wanted, dim=(3, 4))
        return _cheapest(candidates, errors * take(level.prices, candidates))


class _Correction:
    """Gives each point the candidate window nearest to what its neighbors predict."""

    def __init__(
        self, level: Level, points: Window, goal: Goal | None, coarsest: bool, jitter: float
    ) -> None:
        self._level, self._points, self._jitter = level, points, _JITTER * jitter
        self._searches = coarsest or level.spacing >= _SEARCHED
        device = level.keys.device
        steps = torch.arange(len(STEPS), device=device)[:, None]
        self._neighbors = (steps // 3 - 1) * points.width + steps % 3 - 1
        self._back = ((len(STEPS) - 1 - steps) * len(level.keys)).int()
        self._bounds: list[Tensor] = []
        if goal is not None:
            wanted = goal.quarters(points, level.spacing)
            missing = goal.missing(points, level.spacing)
            slack = 0 if missing is None else (missing * _SLACK).round_()
            self._bounds = [(wanted - slack).flatten(0, 1), (wanted + slack).flatten(0, 1)]

    def run(self, chosen: Tensor, seed: int, number: int) -> Tensor:
        """One pass over `chosen` `(H, W)`, in place; returns the mean squared error."""
        flat, errors, hashes = chosen.view(-1), [], None
        if self._searches:
            seeds = seed, self._level.spacing, number
            hashes = torch.stack([hashed(self._points, flat.device, *seeds, n) for n in (0, 1)], -1)
        step = chunk_length(len(STEPS) * self._level.keys.shape[1], flat.device)
        # If all points moved at once, neighbors would swap patches and never agree.
        for half in self._checkerboard(flat.device):
            found = [self._correct(flat, part, hashes) for part in half.split(step)]
            windows, distances = map(torch.cat, zip(*found, strict=True))
            flat.index_copy_(0, half, windows)
            errors.append(distances)
        return torch.cat(errors).square_().mean()

    def _correct(self, flat: Tensor, at: Tensor, hashes: Tensor | None) -> tuple[Tensor, Tensor]:
        level = self._level
        candidates = take(level.moves.flatten(), take(flat, at + self._neighbors) + self._back)
        keys = take(level.keys, candidates)
        query = keys[0] * level.shares[0]
        for key, share in zip(keys[1:], level.shares[1:], strict=True):
            query.addcmul_(key, share)
        query.round_()
        if self._bounds:
            low, high = (take(bound, at) for bound in self._bounds)
            query.view(len(at), len(QUARTERS), -1)[..., -low.shape[2] :].clamp_(low, high)
        costs = distances = torch.linalg.vector_norm(keys.sub_(query), dim=2)
        if hashes is not None:
            of_picks, of_jitter = take(hashes.flatten(0, 1), at).unbind(1)
            picks = bits(of_picks, _PICKS, SIMILAR.bit_length() - 1)
            found = take(
                level.similar.flatten(), nearest(query, level.landmarks).T * SIMILAR + picks
            )
            jumps = torch.linalg.vector_norm(take(level.keys, found).sub_(query), dim=2)
            candidates, costs = (
                torch.cat([candidates, found]),
                torch.cat([distances, jumps * _JUMP]),
            )
            distances = torch.cat([distances, jumps])
            costs *= bits(of_jitter, len(costs), 4).float() * (self._jitter / 16) + 1
        best = (costs * take(level.prices, candidates)).min(0, keepdim=True).indices
        return candidates.gather(0, best)[0], distances.gather(0, best)[0]

    def _checkerboard(self, device: torch.device) -> list[Tensor]:
        """The flat places of the black and of the white points, but for the outermost."""
        top, left, height, width = self._points
        inner = torch.arange(height * width, device=device).view(height, width)[1:-1, 1:-1]
        return [
            torch.cat([inner[y::2, (top + left + y + colour) % 2 :: 2].flatten() for y in (0, 1)])
            for colour in (0, 1)
        ]


def upsample(parents: Tensor, points: Window, moves: Tensor, *seeds: int) -> Tensor:
    """Each of `points` continues one of the `parents` around it, by chance, so seams wander."""
    rows, columns = points.axes(parents.device)
    signs = bits(hashed(points, parents.device, *seeds).int(), 2, 1).int() * 2 - 1
    down, across = (rows[:, None] % 2).int() * signs[0], (columns % 2).int() * signs[1]
    above = (rows[:, None] - points.top // 2 * 2).int() - down >> 1
    before = (columns - points.left // 2 * 2).int() - across >> 1
    parent = take(parents.flatten(), above * parents.shape[1] + before)
    return take(moves.flatten(), parent + (3 * down + across + 4) * moves.shape[1])


def _cheapest(candidates: Tensor, costs: Tensor) -> Tensor:
    return candidates.gather(0, costs.min(0, keepdim=True).indices)[0]
