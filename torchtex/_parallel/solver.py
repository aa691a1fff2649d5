"""Upsampling, jitter and correction (Lefebvre and Hoppe 2005, 2006), without waiting for the host.

At each level, points `spacing` pixels apart each name a source window. A point depends only on the
seed, its position, and the target near it, so any window of the output can be solved alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.search import Penalty, nearest
from torchtex._ops.tensors import chunk_length, take
from torchtex._parallel.frames import QUARTERS, STEPS, AxisAlignedFrame, OrientedFrame, Patches
from torchtex._parallel.goal import DETAIL_REACH, Reader, missing_detail, quarter_means
from torchtex._parallel.grid import Axis, Points, Window, bits
from torchtex._parallel.tables import CODE, ERROR_UNIT, Level, Tables

_STARTS = 16  # random windows, of which a point starts with the one that suits the target best
_JUMP = 1.3  # what an unrelated window must be better by: their kappa
_TOP_JUMP = 1.0
_JITTER = 0.1
_SEARCH_JITTER = 0.03
_NOISE = 0.0  # the start strays from a smooth target by this many times the missing detail
_SLACK = 2.0  # and the control may stay this many away
_TOP_SLACK = 0.0
_FLOOR = 0.0
_TOP_PASSES = 1
_MID_PASSES = 0
_DITHER = 1.0
_GAIN = 1.0

# If all points moved at once, neighbors would swap patches and never agree.
_CHECKERBOARD = [[(0, 0), (1, 1)], [(0, 1), (1, 0)]]
_ONE_IN_FOUR = [[(0, 0)], [(0, 1)], [(1, 1)], [(1, 0)]]


class Canvas(NamedTuple):
    """What a picture is asked for."""

    periods: Sequence[int | None]
    target: Reader | None
    field: Reader | None
    seed: int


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

    def solve(self, window: Window, canvas: Canvas) -> tuple[Patches, Tensor]:
        """What each pixel copies, row by row, and the passes' errors."""
        levels, frames = self.tables.levels, self._frames(window, canvas)
        patches, missing, energies = None, None, []
        if canvas.target is not None and self.tables.detail is not None:
            missing = missing_detail(canvas.target, frames[0].points, levels[0].spacing, self.tables.detail)
        for level, frame, finer in zip(levels, frames, frames[1:], strict=False):
            wanted = None
            if canvas.target is not None:
                wanted = quarter_means(canvas.target, frame.points, level.spacing).flatten(0, 1)
                wanted = frame.aligned(wanted)
            coarsest = patches is None
            slack = 0 if missing is None else (missing * (_TOP_SLACK if coarsest else _SLACK) + (0 if coarsest else _FLOOR)).round_()
            correction = Correction(level, frame, wanted, slack, self.jitter, coarsest)
            patches = correction.start(canvas.seed) if patches is None else patches
            energies += [correction.run(patches, canvas.seed, n) for n in range(self._passes(level))]
            parents = choose_parents(frame.points, finer.points, canvas.seed, level.spacing)
            patches = finer.continued(_inside(patches, level), frame, parents, None)
            if missing is not None and level is not levels[-1]:
                missing = take(missing, parents)
        assert patches is not None
        return patches._replace(index=take(self.tables.pixels, patches.index)), torch.stack(energies)

    def energy_levels(self) -> list[int]:
        levels = self.tables.levels
        return [len(levels) - 1 - n for n, x in enumerate(levels) for _ in range(self._passes(x))]

    def _passes(self, level: Level) -> int:
        return self.iterations + (_TOP_PASSES if level is self.tables.levels[0] else _MID_PASSES * (level.spacing > 5))

    def _frames(self, window: Window, canvas: Canvas) -> list[AxisAlignedFrame]:
        """The points that the window depends on, from the coarsest level's to its own pixels."""

        def axes(spacing: int) -> list[Axis]:
            return [Axis.of(spacing, period) for period in canvas.periods]

        spans = [Points(window, axes(1), self.tables.pixels.device)]
        for level in reversed(self.tables.levels):
            # Each pass spoils two more rings of points, which lack their neighbors.
            spans.insert(0, spans[0].parents(axes(level.spacing)).grown(2 * self._passes(level)))
        stride, origin = self.tables.stride, window[:2]
        if canvas.field is None:
            return [AxisAlignedFrame(points, stride, origin) for points in spans]
        return [OrientedFrame(x, stride, origin, canvas.field(x.pixels)[0]) for x in spans]


def _inside(patches: Patches, level: Level) -> Patches:
    return patches._replace(index=take(level.centres, take(level.numbers, patches.index)))


class Correction:
    """Gives each point the candidate window nearest to what its neighbors predict."""

    def __init__(
        self, level: Level, frame: AxisAlignedFrame, wanted: Tensor | None, slack: Tensor | int, jitter: float, coarsest: bool
    ) -> None:
        self._level, self._frame, self._jitter, self._coarsest = level, frame, jitter, coarsest
        self._wanted = wanted
        self._bounds = [] if wanted is None else [wanted - slack, wanted + slack]

    def start(self, seed: int) -> Patches:
        level, draws = self._level, range(1 if self._wanted is None else _STARTS)
        hashes = self._frame.points.hashed(seed, 0).flatten()
        steps = torch.arange(len(draws), device=hashes.device)[:, None]
        candidates = (hashes % 2**31 + steps * (hashes >> 32)) % len(level.keys)
        if self._wanted is not None:
            keys = take(level.keys, candidates).unflatten(2, (4, -1))[..., -self._wanted.shape[2] :]
            errors = torch.linalg.vector_norm(keys - self._wanted, dim=(2, 3))
            candidates = candidates.gather(0, errors.min(0, keepdim=True).indices)
        return self._frame.started(take(level.centres, candidates[0]))

    def run(self, patches: Patches, seed: int, number: int) -> Tensor:
        """One pass over `patches`, in place; returns the mean squared error."""
        level, points, errors, hashes = self._level, self._frame.points, [], None
        if number == 0:
            patches.index.copy_(_inside(patches, level).index)
        if level.pool is not None:
            hashes = torch.stack([points.hashed(seed, level.spacing, number, n).flatten() for n in (0, 1)], 1)
        step = chunk_length(len(STEPS) * level.keys.shape[1], points.device)
        for subpass in _subpasses(points, _ONE_IN_FOUR if self._coarsest else _CHECKERBOARD, 1 + 2 * number):
            if not len(subpass):
                continue
            found, distances = zip(*(self.correct(patches, at, hashes) for at in subpass.split(step)), strict=True)
            for own, *parts in zip(patches, *found, strict=True):
                if own is not None:
                    own.index_copy_(0, subpass, torch.cat(parts))
            errors += distances
        return torch.cat(errors).square_().mean()

    def correct(self, patches: Patches, at: Tensor, hashes: Tensor | None) -> tuple[Patches, Tensor]:
        level, frame = self._level, self._frame
        index, rest = frame.continued(patches, frame, frame.neighbors(at), at)
        candidates = take(level.numbers, index)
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
            of_search, of_jitter = take(hashes, at).unbind(1)
            found, jumps = self._search(query, of_search)
            candidates = torch.cat([candidates, found])
            costs = torch.cat([distances, jumps * (_TOP_JUMP if self._coarsest else _JUMP)])
            distances = torch.cat([distances, jumps])
            costs *= bits(of_jitter, len(costs), 4).float() * (_JITTER * self._jitter / 16) + 1
            if level.prices is not None:
                costs = costs.square_() + take(level.prices, candidates)
            rest = None if rest is None else torch.cat([rest, torch.zeros_like(rest[:1])])
        best = costs.min(0, keepdim=True).indices
        if rest is not None:
            rest = rest.gather(0, best[:, :, None].expand(-1, -1, 2))[0]
        chosen = Patches(take(level.centres, candidates.gather(0, best)[0]), rest)
        return chosen, distances.gather(0, best)[0]

    def _search(self, query: Tensor, hashes: Tensor) -> tuple[Tensor, Tensor]:
        level, pool = self._level, self._level.pool
        assert pool is not None
        strength = round(_SEARCH_JITTER * self._jitter * ERROR_UNIT / CODE**0.5)
        noise = (bits(hashes, CODE, 1).T * 2 - 1).float() * strength
        penalty = Penalty(noise, pool.codes)
        if level.prices is not None:
            penalty = Penalty(torch.cat([noise, torch.ones_like(noise[:, :1])], 1), torch.cat([pool.codes, take(level.prices, pool.numbers)[:, None]], 1))
        found = take(pool.numbers, nearest(query, pool.keys, 1, penalty).T)
        ring = found.new_tensor([down * self._frame._stride + across for down, across in STEPS])[:, None]
        step = min(pool.gap, level.spacing)
        while True:
            step = (step + 1) // 2 if self._coarsest else max(step // 3, 1)
            near = take(level.numbers, take(level.centres, found) + ring * step)
            distances, best = torch.linalg.vector_norm(take(level.keys, near).sub_(query), dim=2).min(0, keepdim=True)
            found = near.gather(0, best)
            if step == 1 or not self._coarsest:
                return found, distances


def _subpasses(points: Points, pattern: Sequence[Sequence[tuple[int, int]]], margin: int) -> list[Tensor]:
    """The flat places of the points whose row and column have each subpass's parities."""
    top, left, height, width = points.window
    inner = torch.arange(height * width, device=points.device).view(height, width)[margin:-margin, margin:-margin]
    return [
        torch.cat([inner[(top + margin + y) % 2 :: 2, (left + margin + x) % 2 :: 2].flatten() for y, x in each])
        for each in pattern
    ]


def choose_parents(parents: Points, children: Points, *seeds: int) -> Tensor:
    """The flat place of one of the `parents` around each child; by chance, so seams wander."""
    chances, chosen = bits(children.hashed(*seeds).int(), 2, 8).int(), []
    for n, (axis, pixels) in enumerate(zip(parents.axes, children.pixels, strict=True)):
        before = axis.before(pixels)
        start, stop = axis.pixel(before), axis.pixel(before + 1)
        share = ((pixels - start) * 256 // (stop - start) - 128) * (1 / _DITHER) + 128
        share, before = (x.int().view(-1, *[1] * (1 - n)) for x in (share, before - parents.window[n]))
        chosen.append(before + (chances[n] < share))
    return (chosen[0] * parents.window.width + chosen[1]).flatten()
