"""Upsampling, jitter and correction (Lefebvre and Hoppe 2005, 2006).

Each level is a grid of *points*, `spacing` pixels apart, and each point holds a coordinate in the
source. The coarsest level lays patches as large as the texture's elements. Finer levels move the
seams between those patches, and add smaller patches only where the target needs them.

A point depends only on the seed, its position and the target nearby. So any window of the output
can be solved alone, and after a change to the target only the points that it reaches are stale.
Only an update waits for the device.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._ops.parts import Parts
from torchtex._parallel.correction import Correction, Search
from torchtex._parallel.frames import AxisAlignedFrame, Box, Coords
from torchtex._parallel.grid import Grid, OutputSpec, frame_of
from torchtex._parallel.points import Span, Window, per_item, sent
from torchtex._parallel.search_tables import Tables, coarsest_radius, has_level
from torchtex._parallel.target import Cells, CoarsestCells, whole_box
from torchtex._parallel.tolerance import Tolerance

# The paper's kappa: below the coarsest level, a point jumps to an unrelated neighborhood only if it
# is this many times nearer. More keeps patches larger, and follows the target less closely.
_KAPPA = 1.5
# The coarsest level gets a share of the tolerance, up to a limit in quantized units (32 to a
# standard deviation). Less follows the target more closely, and repeats more.
_COARSEST_SHARE, _COARSEST_LIMIT = 0.3, 18


@dataclass(frozen=True)
class Solver:
    """The search tables of one source or of a batch, and the settings for using them."""

    tables: Tables
    tolerance: Tolerance | None
    jitter: float
    parts: Parts

    def reach(self) -> int:
        """The distance in pixels beyond which a change of the target has no effect."""
        return sum((len(each.searches) + 1) * max(each.spacings) for each in self.tables.levels)


class Layer:
    """One level of a canvas: its points, where they start, and their correction.

    An item whose coarsest spacing is small lacks some of a batch's levels. It passes through them
    too, but its results there are not used.
    """

    def __init__(
        self, solver: Solver, grid: Grid, above: Sequence["Layer"], spec: OutputSpec
    ) -> None:
        """`above` are the coarser layers, from the coarsest on."""
        tables, level, device = solver.tables, grid.level, grid.hashes.device
        self._solver, self.grid, self._target = solver, grid, spec.target
        search = None
        if level.pool is not None:
            search = Search(grid.jitter(), solver.jitter, _KAPPA if above else 1, solver.parts)
        parity, finest = sum(line.parity for line in grid.lines) % 2, level is tables.levels[-1]
        self.correction = Correction(tables, level, grid.frame, parity, search, finest)
        self._parents = [(each, each.grid.parents_of(grid)) for each in above[-1:]]
        coarsest = tables.levels[0].spacings
        self._coarsest = per_item(coarsest, device, 4)
        if len(above) > 1:
            lacks = [not has_level(each, above[-1].grid.level.spacings[0]) for each in coarsest]
            if any(lacks):
                self._parents.append((above[0], above[0].grid.parents_of(grid)))
                self._from_coarsest = grid.frame.flat(sent(lacks, device)[:, None, None])
        if spec.target is not None and level.searches:
            self._cells = (
                Cells(grid.lines, level.spacings[0])
                if above
                else CoarsestCells(
                    grid.lines, per_item(list(map(coarsest_radius, coarsest)), device, 3)
                )
            )
            self.correction.bounds = self._bounds(whole_box(grid.lines)).flatten(0, 2)
        self.correction.run(self._upsampled() if above else grid.random_start(tables.centres))

    def update(self, changed: Sequence[Span], parents_moved: bool) -> Tensor:
        """Follow a change of the target in those rows and columns; return the points that move."""
        assert self.correction.bounds is not None
        box, shape = self._cells.near(changed), self.grid.frame.shape
        kept, bounds = self.correction.bounds.view(*shape, -1)[:, *box], self._bounds(box)
        stale = bounds.new_zeros(shape[1:], dtype=torch.bool)
        stale[box] = (bounds != kept).any((0, 3))
        kept.copy_(bounds)
        return self.correction.rerun(self._upsampled() if parents_moved else None, stale.view(-1))

    def continued(self, children: AxisAlignedFrame, parents: Tensor) -> Tensor:
        """What the `children` store if they continue the patches of their `parents` `(N,)`."""
        stored = self.correction.coords[-1].index_select(0, parents)
        return children.continued(stored, self.grid.frame, parents, None)

    def _upsampled(self) -> Tensor:
        usual, *other = (above.continued(self.grid.frame, at) for above, at in self._parents)
        return other[0].where(self._from_coarsest, usual) if other else usual

    def _bounds(self, box: Box) -> Tensor:
        """`(B, h, w, 2 * G * 4)`: the lowest and highest control for the quarters in `box`."""
        assert self._target is not None
        table, frame = self._solver.tolerance, self.grid.frame
        quarters, detail = self._cells.quarters(self._target, box, table is not None)
        low = high = frame.aligned(quarters.expand(frame.shape[0], -1, -1, -1, -1), box)
        if table is not None:
            tolerance = table.at(low[:, :, 0])
            if detail is None:
                tolerance.mul_(_COARSEST_SHARE).clamp_(max=_COARSEST_LIMIT)
            else:
                # Where the target has detail of its own, it must be followed more closely.
                ratio = self._coarsest / self.grid.level.spacings[0]
                tolerance.sub_(detail * ratio).clamp_(min=0)
            tolerance = tolerance.round_()[:, :, None]
            low, high = low - tolerance, high + tolerance
        return torch.cat([low, high], 1).flatten(1, 2).movedim(1, 3).contiguous()


class Canvas:
    """A window of the output, solved from coarse to fine. It keeps every level's results."""

    def __init__(self, solver: Solver, window: Window, spec: OutputSpec) -> None:
        self._tables, self._window, self._spec = solver.tables, window, spec
        grids: list[Grid] = []
        for level in reversed(solver.tables.levels):
            around = [line.span for line in grids[-1].lines] if grids else window.grown(1).spans()
            grids.append(Grid(solver.tables, level, around, window, spec))
        self._layers: list[Layer] = []
        for grid in reversed(grids):
            self._layers.append(Layer(solver, grid, self._layers, spec))

    def update(self, changed: Sequence[Span]) -> Window | None:
        """Solve again, after the target has changed in those rows and columns alone.

        Returns:
            A box outside which the output is as it was, or `None` if all of it is.
        """
        any_moved = False
        for layer in self._layers:
            moved = layer.update(changed, any_moved)
            any_moved |= moved.numel() > 0
        if not moved.numel():
            return None
        pairs = zip(self._layers[-1].grid.covered(moved), self._window.spans(), strict=True)
        spans = [(max(found[0], own[0]), min(found[1], own[1])) for found, own in pairs]
        return Window.spanning(*spans) if all(first <= last for first, last in spans) else None

    def copied(self, window: Window, stride: int = 1) -> Coords:
        """The usable pixels `(B, h, w)` that every `stride`-th pixel of a `window` copies."""
        tables, finest = self._tables, self._layers[-1]
        pixels = window.axes(tables.pixels.device, stride)
        frame = frame_of(pixels, None, self._window, tables.width, 0, self._spec)
        stored = finest.continued(frame, finest.grid.covering(pixels, frame))
        place, fraction = frame.unpack(stored, frame.origins(None))
        numbers = tables.pixels.index_select(0, place).view(frame.shape)
        return Coords(numbers, None if fraction is None else fraction.view(frame.shape))

    def errors(self) -> tuple[Tensor, int]:
        """The sums `(B, passes)` of the finest points' errors in the window, and their number."""
        grid, errors = self._layers[-1].grid, self._layers[-1].correction.errors
        assert errors is not None
        rows, columns = (
            slice(*(line.axis.before(pixel) + 1 - line.start for pixel in (first - 1, last)))
            for line, (first, last) in zip(grid.lines, self._window.spans(), strict=True)
        )
        inside = errors.view(-1, *grid.frame.shape)[1:, :, rows, columns]
        return inside.sum((2, 3)).T, inside.shape[2] * inside.shape[3]
