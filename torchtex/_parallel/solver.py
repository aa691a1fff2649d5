"""Upsampling, jitter and correction (Lefebvre and Hoppe 2005, 2006).

Each level is a grid of *points*, `spacing` pixels apart, and each point holds a coordinate in the
source. The coarsest level lays patches as large as the texture's elements. Finer levels move the
seams between those patches, and add smaller patches only where the target needs them.

A point depends only on the seed, its position and the target nearby, so any window of the output
can be solved alone. No step waits for the device.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.parts import Parts
from torchtex._parallel.correction import Correction, pass_radius
from torchtex._parallel.frames import QUARTERS, SHIFT, AxisAlignedFrame, Coords, OrientedFrame
from torchtex._parallel.points import Axis, Points, Window, bits
from torchtex._parallel.search_tables import Level, Tables
from torchtex._parallel.target import Reader, target_around
from torchtex._parallel.tolerance import Tolerance

# The paper's kappa: below the coarsest level, a point jumps to an unrelated neighborhood only if it
# is this many times nearer. More keeps patches larger, and follows the target less closely.
_KAPPA = 1.5
# The coarsest level gets a share of the tolerance, up to a limit in quantized units (32 to a
# standard deviation). Less follows the target more closely, and repeats more.
_COARSEST_SHARE, _COARSEST_LIMIT = 0.2, 12


class OutputSpec(NamedTuple):
    """What one output should be.

    Attributes:
        periods: The height and the width after which it repeats; `None` for an axis that does not.
        target: Reads the target control's quantized features.
        field: Reads the angles that the source's rows should take.
        seed: Seeds the hashes that give all the jitter.
    """

    periods: Sequence[int | None]
    target: Reader | None
    field: Reader | None
    seed: int


@dataclass(frozen=True)
class Solver:
    """The coarse-to-fine loop over one item's search tables."""

    tables: Tables
    tolerance: Tolerance | None
    iterations: int
    jitter: float
    parts: Parts

    def reach(self) -> int:
        """The distance in pixels beyond which a change of the target has no effect."""
        levels = self.tables.levels
        steps = sum((pass_radius(self._passes(level)) + 1) * level.spacing for level in levels)
        return steps + 2 * levels[0].spacing

    def solve(self, window: Window, spec: OutputSpec, stride: int = 1) -> tuple[Coords, Tensor]:
        """The atlas pixels that the `window` copies, row by row, and the error after each pass.

        With a `stride`, only every `stride`-th pixel is computed, and `window` is in those units.
        """
        levels, frames = self.tables.levels, self._frames(window, spec, stride)
        coords, energies = None, []
        for level, frame, finer in zip(levels, frames, frames[1:], strict=False):
            bounds = self._bounds(level, frame, spec)
            correction = Correction(level, frame, bounds, self.jitter, spec.seed, self.parts)
            coords = correction.start() if coords is None else _inside(coords, level)
            for number in range(self._passes(level)):
                energies.append(correction.run(coords, number, self._kappa(level, number)))
            parents = choose_parents(frame, finer, spec.seed, level.spacing)
            coords = finer.continued(coords, frame, parents, None)
        assert coords is not None
        copied = take(self.tables.pixels, coords.place)
        return coords._replace(place=copied), torch.stack(energies)

    def energy_levels(self) -> list[int]:
        levels = self.tables.levels
        return [len(levels) - 1 - n for n, x in enumerate(levels) for _ in range(self._passes(x))]

    def _passes(self, level: Level) -> int:
        """Seams need two passes to settle. The finest level gets one, since it costs the most."""
        return self.iterations + (level.spacing > 2)

    def _kappa(self, level: Level, number: int) -> float | None:
        """The kappa of pass `number`, or `None` if that pass does not search."""
        if level is self.tables.levels[0]:
            return 1
        return _KAPPA if level.pool is not None and number < self.iterations else None

    def _bounds(self, level: Level, frame: AxisAlignedFrame, spec: OutputSpec) -> list[Tensor]:
        """The lowest and highest control `(N, 4, G)` that each point's quarters should have."""
        if spec.target is None:
            return []
        quarters, detail = target_around(spec.target, frame.points, level.spacing)
        wanted = frame.aligned(quarters)
        if self.tolerance is None:
            return [wanted, wanted]
        tolerance, coarsest = self.tolerance.at(wanted[:, :1]), self.tables.levels[0]
        if level is coarsest:
            tolerance = (tolerance * _COARSEST_SHARE).round_().clamp_(max=_COARSEST_LIMIT)
        else:
            # Where the target has detail of its own, it must be followed, so the tolerance shrinks.
            detail = detail * (coarsest.spacing / level.spacing)
            tolerance = (tolerance - detail).clamp_(min=0).round_()
        return [wanted - tolerance, wanted + tolerance]

    def _frames(self, window: Window, spec: OutputSpec, stride: int) -> list[AxisAlignedFrame]:
        """Each level's points that the window depends on, coarsest first, and then its pixels."""

        def axes(spacing: int) -> list[Axis]:
            return [Axis.of(spacing, period) for period in spec.periods]

        def frame(points: Points, shifts: Tensor | None) -> AxisAlignedFrame:
            given = points, self.tables.width, (window.top * stride, window.left * stride), shifts
            if spec.field is None:
                return AxisAlignedFrame(*given)
            return OrientedFrame(*given, spec.field(points.pixels)[0])

        frames = [frame(Points(window, axes(stride), self.tables.pixels.device), None)]
        for level in reversed(self.tables.levels):
            # Points near the edge lack neighbors, and each pass spreads their errors inwards.
            points = frames[0].points.parents(axes(level.spacing))
            points = points.grown(pass_radius(self._passes(level)))
            frames.insert(0, frame(points, _shifts(level, points, spec.seed)))
        return frames


def _shifts(level: Level, points: Points, seed: int) -> Tensor | None:
    """Random shifts `(2, H, W)` of the points, at the levels that search.

    Without them, one neighborhood that many points chose would show as a regular grid.
    """
    if level.pool is None:
        return None
    most = int(level.spacing * SHIFT)
    return (bits(points.hashed(seed, level.spacing, -2), 2, 24) % (2 * most + 1) - most).int()


def _inside(coords: Coords, level: Level) -> Coords:
    """The coordinates, with any that have left the source replaced by valid ones."""
    return coords._replace(place=take(level.centres, take(level.numbers, coords.place)))


def choose_parents(parents: AxisAlignedFrame, children: AxisAlignedFrame, *seeds: int) -> Tensor:
    """Upsampling: for each child, the flat number of the parent whose patch it continues.

    It is one of the four parents around the child. If they are shifted, it is the nearest. On a
    regular grid that would give straight seams, so there it is drawn with bilinear probabilities.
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
