"""Upsampling, jitter and correction (Lefebvre and Hoppe 2005, 2006), without waiting for the host.

At each level, points `spacing` pixels apart each name a source window. The coarsest lays patches
as large as the texture's elements. Finer ones move the seams between those patches to where they
agree, and lay smaller patches only where the target demands them. A point depends only on the
seed, its position, and the target near it, so any window of the output can be solved alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.parts import Parts
from torchtex._parallel.correction import Correction, rings
from torchtex._parallel.frames import QUARTERS, SHIFT, AxisAlignedFrame, OrientedFrame, Patches
from torchtex._parallel.goal import Goal, Reader
from torchtex._parallel.grid import Axis, Points, Window, bits
from torchtex._parallel.search_tables import Level, Tables
from torchtex._parallel.tolerance import Tolerance

_KAPPA = 1.5  # below the coarsest level, an unrelated window must be this many times nearer
_COARSEST_SLACK = 0.2  # the share of the tolerance that the coarsest level gets
_MOST_SLACK = 12  # about a quarter of the control's spread, so that an unseen one is followed too


class Canvas(NamedTuple):
    """What a picture is asked for.

    Attributes:
        periods: The height and width after which it repeats, or `None`.
        target: Reads the target control's quantized features.
        field: Reads the angles that the source's rows should take.
    """

    periods: Sequence[int | None]
    target: Reader | None
    field: Reader | None
    seed: int


@dataclass(frozen=True)
class Solver:
    tables: Tables
    tolerance: Tolerance | None
    iterations: int
    jitter: float
    parts: Parts

    def reach(self) -> int:
        """Pixels beyond which a change of the target changes nothing."""
        levels = self.tables.levels
        steps = sum((rings(self._passes(level)) + 1) * level.spacing for level in levels)
        return steps + 2 * levels[0].spacing

    def solve(self, window: Window, canvas: Canvas, stride: int = 1) -> tuple[Patches, Tensor]:
        """What the pixels copy, row by row and as indices of the atlas, and the passes' errors.

        With a `stride`, the window counts only pixels that lie so far apart.
        """
        levels, frames = self.tables.levels, self._frames(window, canvas, stride)
        patches, energies = None, []
        for level, frame, finer in zip(levels, frames, frames[1:], strict=False):
            bounds = self._bounds(level, frame, canvas)
            correction = Correction(level, frame, bounds, self.jitter, canvas.seed, self.parts)
            patches = correction.start() if patches is None else _inside(patches, level)
            for number in range(self._passes(level)):
                energies.append(correction.run(patches, number, self._kappa(level, number)))
            parents = choose_parents(frame, finer, canvas.seed, level.spacing)
            patches = finer.continued(patches, frame, parents, None)
        assert patches is not None
        copied = take(self.tables.pixels, patches.place)
        return patches._replace(place=copied), torch.stack(energies)

    def energy_levels(self) -> list[int]:
        levels = self.tables.levels
        return [len(levels) - 1 - n for n, x in enumerate(levels) for _ in range(self._passes(x))]

    def _passes(self, level: Level) -> int:
        """Seams need two passes to settle, but the finest level has most of the points."""
        return self.iterations + (level.spacing > 2)

    def _kappa(self, level: Level, number: int) -> float | None:
        if level is self.tables.levels[0]:
            return 1
        return _KAPPA if level.pool is not None and number < self.iterations else None

    def _bounds(self, level: Level, frame: AxisAlignedFrame, canvas: Canvas) -> list[Tensor]:
        """The least and the most control `(N, 4, G)` that each point's quarters should have."""
        if canvas.target is None:
            return []
        goal = Goal.of(canvas.target, frame.points, level.spacing)
        wanted = frame.aligned(goal.quarters.flatten(0, 1))
        if self.tolerance is None:
            return [wanted, wanted]
        slack, coarsest = self.tolerance.at(wanted[:, :1]), self.tables.levels[0]
        if level is coarsest:
            slack = (slack * _COARSEST_SLACK).round_().clamp_(max=_MOST_SLACK)
        else:
            # The target's own detail uses up the tolerance, the more so the finer it is.
            detail = goal.detail.flatten(0, 1) * (coarsest.spacing / level.spacing)
            slack = (slack - detail).clamp_(min=0).round_()
        return [wanted - slack, wanted + slack]

    def _frames(self, window: Window, canvas: Canvas, stride: int) -> list[AxisAlignedFrame]:
        """The points that the window depends on, from the coarsest level's to its own pixels."""

        def axes(spacing: int) -> list[Axis]:
            return [Axis.of(spacing, period) for period in canvas.periods]

        def frame(points: Points, shifts: Tensor | None) -> AxisAlignedFrame:
            given = points, self.tables.width, (window.top * stride, window.left * stride), shifts
            if canvas.field is None:
                return AxisAlignedFrame(*given)
            return OrientedFrame(*given, canvas.field(points.pixels)[0])

        frames = [frame(Points(window, axes(stride), self.tables.pixels.device), None)]
        for level in reversed(self.tables.levels):
            # Each pass spoils more rings of points, which lack their neighbors.
            points = frames[0].points.parents(axes(level.spacing))
            points = points.grown(rings(self._passes(level)))
            frames.insert(0, frame(points, _shifts(level, points, canvas.seed)))
        return frames


def _shifts(level: Level, points: Points, seed: int) -> Tensor | None:
    """Points that search leave their lattice, since one window on all of them would draw a grid."""
    if level.pool is None:
        return None
    most = int(level.spacing * SHIFT)
    return (bits(points.hashed(seed, level.spacing, -2), 2, 24) % (2 * most + 1) - most).int()


def _inside(patches: Patches, level: Level) -> Patches:
    """The patches, with those that have left their source brought back."""
    return patches._replace(place=take(level.centres, take(level.numbers, patches.place)))


def choose_parents(parents: AxisAlignedFrame, children: AxisAlignedFrame, *seeds: int) -> Tensor:
    """The flat place of the parent that each child continues, out of the four around it.

    It is the nearest if the parents are shifted. On a lattice that would leave straight seams, so
    there a nearer parent is only the more likely one.
    """
    window, axes, pixels = parents.points.window, parents.points.axes, children.points.pixels
    before = [axis.before(own) for axis, own in zip(axes, pixels, strict=True)]
    rows, columns = (before[0] - window.top).int()[:, None], (before[1] - window.left).int()
    if parents.shifts is not None:
        first = (rows * window.width + columns).flatten()
        around = torch.stack([first + y * window.width + x for y, x in QUARTERS])
        down, across = (
            take(theirs.flatten(), around) - own.flatten()
            for theirs, own in zip(parents.pixels, children.pixels, strict=True)
        )
        return around.gather(0, (down**2 + across**2).min(0, keepdim=True).indices)[0]
    down, across = (
        ((own - axis.pixel(n)) * 256 // (axis.pixel(n + 1) - axis.pixel(n))).int()
        for axis, own, n in zip(axes, pixels, before, strict=True)
    )
    chances = bits(children.points.hashed(*seeds).int(), 2, 8).int()
    rows, columns = rows + (chances[0] < down[:, None]), columns + (chances[1] < across)
    return (rows * window.width + columns).flatten()
