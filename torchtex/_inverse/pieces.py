"""The EM at the scale of the elements, where the unknowns are whole pieces of the source.

A choice `(R, rows, columns)` names a piece of the pool for each cell, in each of `R` runs that
start differently and are solved together. Its energy is the inverse term at two scales, plus the
forward term: a piece is real inside, so only its misfit with its neighbors counts. Two more terms
keep the pieces apart in the source, and give each look its share of them.
"""

from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.coverage import Shares, describe_regions, neighborhood_errors, region_errors
from torchtex._inverse.grid import Grid
from torchtex._inverse.neighborhood_em import ROUGHNESS
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.features import slant
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import sample_steps

_POOL = 4000  # pieces to choose from
_WORK = 36  # cells in all runs together, which bounds the time
_MOST_RUNS = 8
_DUPLICATE = 8.0  # the price of holding the same pixels twice, for the whole compaction
_DETAIL = 8.0  # how much more small neighborhoods count under a control that draws the elements
_MISFIT = 1.5  # more hides the seams between pieces, and less covers the source better
_ALIGNMENT = 3  # pixels by which a piece may slide to meet its neighbors
_SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # side `n ^ 1` faces side `n`


class Pieces:
    """A pool of the source's pieces, and the steps that choose among them."""

    def __init__(
        self, source: Analysis, grid: Grid, control_weight: float, rng: RandomStream
    ) -> None:
        self._grid, self._atlas, self._rng = grid, source.windows.atlas, rng
        self._cells = cells = grid.counts[0] * grid.counts[1]
        size = max(min(_POOL, _POOL * _WORK // (4 * cells)), 4 * cells)
        self.pool = pool = rng.sample(self._atlas.corners(grid.piece), size)
        fine = neighborhood_errors(source, grid, pool, rng)
        parts, regions = describe_regions(source, grid, pool, rng)
        controls = self._atlas.pixels.shape[2] - source.roughness.stop
        coarse = region_errors(parts, regions, controls, control_weight)
        contrast = slice(source.roughness.start, parts.shape[2] - controls)
        self._shares = Shares(parts.mean(1), contrast, cells, rng)
        self._errors = torch.cat([coarse, fine * (1 if source.element_size else _DETAIL)], 1)
        self._borders = _Borders(source, grid, pool)
        self._strips = self._borders.of(pool)

    def iterate(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The best run's choice `(rows, columns)` and its energy, first at the start."""
        runs = min(max(_WORK // self._cells, 1), _MOST_RUNS)
        orders = self._rng.uniform(runs, self._cells).argsort(1)
        chosen = self._greedy()[orders].view(runs, *self._grid.counts)
        energies = self.energy(chosen)
        for step in count():
            best = energies.argmin(0, keepdim=True)
            yield chosen[best][0], energies[best][0]
            trial = chosen
            for cell in range(self._cells):
                trial = self._exchange(trial, cell, afresh=step == 0)
            after = self.energy(trial)
            chosen = trial.where((after < energies)[:, None, None], chosen)
            energies = energies.minimum(after)

    def energy(self, chosen: Tensor) -> Tensor:
        """`(R,)` from choices `(R, rows, columns)`."""
        top, bottom, left, right = (strips[chosen] for strips in self._strips)
        gaps = (bottom - top.roll(-1, 1), right - left.roll(-1, 2))
        misfit = sum(self._misfit(gap.square().sum(3)).sum((1, 2)) for gap in gaps)
        pieces = chosen.flatten(1)
        shared = self._shared(pieces[:, :, None], pieces[:, None]).triu(1).sum((1, 2))
        inverse_term = self._errors[pieces].amin(1).sum(1)
        return inverse_term + misfit + shared + self._shares.distance(pieces)

    def aligned(self, chosen: Tensor) -> Tensor:
        """The corners `(rows, columns)` of a choice, each slid to where it meets its neighbors."""
        corners, fits = self.pool[chosen], self._atlas.fits(self._grid.piece)
        steps = torch.arange(-_ALIGNMENT, _ALIGNMENT + 1, device=corners.device)
        for cell in [*range(self._cells)] * 2:
            here = corners.view(-1)[cell, None]
            moved = self._atlas.shift(here, torch.cartesian_prod(steps, steps))
            moved = moved.where(fits[moved], here)
            around = torch.stack([corners.view(-1)[other] for other in self._around(cell)])
            own, theirs = self._borders.of(moved), self._borders.of(around)
            gaps = torch.cat([own[side] - theirs[side ^ 1][side] for side in range(4)], 1)
            here.copy_(moved[gaps.square().sum(1).argmin(0, keepdim=True)])
        return corners

    def _greedy(self) -> Tensor:
        """Pieces `(cells,)`, each the one that most lowers what is left of the inverse term."""
        left, chosen = self._errors.amax(0, keepdim=True), []
        for _ in range(self._cells):
            chosen.append(self._inverse_terms(left).argmin(1))
            left = left.minimum(self._errors[chosen[-1]])
        return torch.cat(chosen)

    def _exchange(self, chosen: Tensor, cell: int, afresh: bool) -> Tensor:
        """The M- and E-step of one cell: it takes the best piece, given all the others.

        `afresh`, it need not fit the later cells, so that a lattice can grow from the first one.
        """
        pieces = chosen.flatten(1)
        others = torch.cat([pieces[:, :cell], pieces[:, cell + 1 :]], 1)
        worst = self._errors.amax(0).expand(len(chosen), 1, -1)
        costs = self._inverse_terms(torch.cat([self._errors[others], worst], 1).amin(1))
        for side, neighbor in enumerate(self._around(cell)):
            own, facing = self._strips[side], self._strips[side ^ 1]
            if neighbor == cell:
                costs += self._misfit((own - facing).square().sum(1)) / 2
            elif neighbor < cell or not afresh:
                costs += self._misfit(torch.cdist(facing[pieces[:, neighbor]], own).square_())
        every = torch.arange(len(self.pool), device=chosen.device)
        costs += self._shared(every[:, None], others[:, None]).sum(2)
        costs += self._shares.added(others)
        best = costs.argmin(1, keepdim=True)
        return torch.cat([others[:, :cell], best, others[:, cell:]], 1).view_as(chosen)

    def _inverse_terms(self, left: Tensor) -> Tensor:
        """`(R, P)`: the inverse term after adding each piece, where `left` `(R, K)` remains."""
        chunks = self._errors.split(chunk_length(4 * left.numel(), left.device))
        return torch.cat([chunk.minimum(left[:, None]).sum(2) for chunk in chunks], 1)

    def _around(self, cell: int) -> list[int]:
        height, width = self._grid.counts
        row, column = divmod(cell, width)
        return [
            (row + down) % height * width + (column + across) % width for down, across in _SIDES
        ]

    def _shared(self, first: Tensor, second: Tensor) -> Tensor:
        """The price of the pixels that two pieces' cells have in common."""
        first, second, width = self.pool[first], self.pool[second], self._atlas.width
        rows = 1 - (first // width - second // width).abs() / self._grid.cell[0]
        columns = 1 - (first % width - second % width).abs() / self._grid.cell[1]
        return rows.clamp(min=0) * columns.clamp(min=0) * (_DUPLICATE / self._cells)

    def _misfit(self, gaps: Tensor) -> Tensor:
        """An overlap's energy. It levels off, since unlike looks must meet somewhere."""
        return gaps.log1p() * (_MISFIT / (2 * self._cells))


class _Borders:
    """The strips in which a piece overlaps its neighbors, as local means of the look.

    They are scaled so that an overlap's squared gaps add up to 1 where it fits as well as is usual.
    """

    def __init__(self, source: Analysis, grid: Grid, pool: Tensor) -> None:
        atlas, overlap = source.windows.atlas, max(2 * grid.margin, 1)
        across = sample_steps(overlap, 6, pool.device)
        rows, columns = [grid.margin + sample_steps(cell, 14, pool.device) for cell in grid.cell]
        below, beyond = (across + piece - overlap for piece in grid.piece)
        strips = (across, columns), (below, columns), (rows, across), (rows, beyond)
        self._offsets = [corner_grid(*strip, atlas.width) for strip in strips]
        lean = slant(atlas.pixels[..., : source.roughness.start].permute(2, 0, 1), atlas.usable)
        lean = ROUGHNESS * lean.permute(1, 2, 0)
        look = torch.cat([atlas.pixels[..., : source.roughness.stop], lean], 2)
        means = box_means(look, overlap // len(across), atlas.usable).flatten(0, 1)
        self._means = means
        self._means = means / self._usual_misfit(pool).sqrt()

    def _usual_misfit(self, pool: Tensor) -> Tensor:
        """From a strip to one of its best matches. In a lattice it is small, so a slip is dear."""
        top, _, left, _ = self.of(pool)
        probes, rank = sample_steps(len(pool), 32, pool.device), len(pool) // 100
        misfits = [torch.cdist(strips[probes], strips).square_() for strips in (top, left)]
        good = torch.cat(misfits).kthvalue(rank + 1, 1).values
        return good.mean() + 0.02 * misfits[0].mean() + 1e-6

    def of(self, corners: Tensor) -> list[Tensor]:
        """The strips `(N, D)` at the top, bottom, left and right of the pieces at `corners`."""
        return [take(self._means, corners[:, None] + each).flatten(1) for each in self._offsets]
