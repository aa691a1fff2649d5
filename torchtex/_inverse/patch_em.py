"""The coarse level of the solver, whose unknowns are whole patches of the source.

A *choice* `(R, rows, columns)` names a patch from a pool for each cell of the grid. There are `R`
runs, which start differently and are solved together. A choice's energy has four terms:

    inverse term     how well the patches cover the source's neighborhoods and regions
    forward term     the error where patches overlap; inside a patch it is 0
    duplicates       the area of the source that two patches share
    distribution     how far their appearances are from the source's proportions
"""

import torch
from torch import Tensor

from torchtex._inverse.analysis import ROUGHNESS_WEIGHT, Analysis, Settings
from torchtex._inverse.fusion import Fusion
from torchtex._inverse.patch_costs import (
    EnergyDistance,
    describe_regions,
    neighborhood_errors,
    region_errors,
)
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.features import slant
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import sample_steps

# A cell spans this many elements. More keeps them whole, and fewer covers the control better.
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 1.15, 2.5
# A larger pool and more runs find a lower energy, and take longer.
_POOL, _MOST_RUNS, _CELLS_IN_ALL_RUNS = 4000, 8, 36
_DUPLICATE_WEIGHT = 8.0  # more keeps patches from sharing pixels, and less lets them fit better
# Under a detailed control, small neighborhoods count this much more. More rebuilds the original
# more exactly, and less keeps the regions' proportions.
_DETAIL_WEIGHT = 8.0
_SEAM_WEIGHT = 1.5  # more hides the seams between patches, and less covers the source better
_ALIGNMENT = 3  # pixels that a patch may slide; more meets its neighbors better, and takes longer
_SIDES = ((-1, 0), (1, 0), (0, -1), (0, 1))  # top, bottom, left, right; side `n ^ 1` faces side `n`


def solve_patches(
    analysis: Analysis, settings: Settings, rng: RandomStream
) -> tuple[Tensor, list[Tensor]]:
    """The best patches joined into atlas indices `(H, W)`, and the energy after each step."""
    shape, size, element = settings.shape, settings.neighborhood, analysis.element_size
    side = min(max(min(shape) / 3, _FEWEST_ELEMENTS * element), _MOST_ELEMENTS * element)
    # Each source or class needs a patch of its own, and one for its border with the next.
    side = min(side, min(shape) / max((2 * analysis.categories) ** 0.5, 2))
    grid = PatchGrid.fitted(analysis.atlas, shape, max(side, 4 * size), size, settings.straight)
    em = PatchEM(analysis, grid, settings.control_weight, rng)
    chosen, energies = em.solve((settings.iterations + 1) // 2)
    corners = em.aligned(chosen) if settings.iterations else em.pool[chosen]
    colours = analysis.atlas.with_pixels(analysis.colours)
    return grid.join(corners, colours, Fusion(colours, shape, settings.parts, rng)), energies


class PatchEM:
    """Chooses a patch for each cell, by coordinate descent on the energy above.

    Attributes:
        pool: `(P,)`: the corners of the source's patches that may be chosen.
    """

    def __init__(
        self, analysis: Analysis, grid: PatchGrid, control_weight: float, rng: RandomStream
    ) -> None:
        self._grid, self._atlas, self._rng = grid, analysis.atlas, rng
        self._cells = cells = grid.counts[0] * grid.counts[1]
        size = max(min(_POOL, _POOL * _CELLS_IN_ALL_RUNS // (4 * cells)), 4 * cells)
        self.pool = pool = rng.sample(self._atlas.corners(grid.patch), size)
        fine = neighborhood_errors(analysis, grid, pool, rng)
        quarters, regions = describe_regions(analysis, grid, pool, rng)
        controls = self._atlas.pixels.shape[2] - analysis.roughness.stop
        coarse = region_errors(quarters, regions, controls, control_weight)
        contrast = slice(analysis.roughness.start, quarters.shape[2] - controls)
        self._distribution = EnergyDistance(quarters.mean(1), contrast, cells, rng)
        self._errors = torch.cat(
            [coarse, fine * (1 if analysis.element_size else _DETAIL_WEIGHT)], 1
        )
        self._overlaps = _Overlaps(analysis, grid, pool)
        self._strips = self._overlaps.of(pool)

    def solve(self, steps: int) -> tuple[Tensor, list[Tensor]]:
        """The best run's choice `(rows, columns)`, and the energies from the start onwards."""
        runs = min(max(_CELLS_IN_ALL_RUNS // self._cells, 1), _MOST_RUNS)
        orders = self._rng.uniform(runs, self._cells).argsort(1)
        chosen = self._greedy()[orders].view(runs, *self._grid.counts)
        energies = self.energy(chosen)
        history = [energies.min()]
        for step in range(steps):
            trial = chosen
            for cell in range(self._cells):
                trial = self._exchange(trial, cell, ignore_later=step == 0)
            after = self.energy(trial)
            chosen = trial.where((after < energies)[:, None, None], chosen)
            energies = energies.minimum(after)
            history.append(energies.min())
        return chosen[energies.argmin(0, keepdim=True)][0], history

    def energy(self, chosen: Tensor) -> Tensor:
        """The energies `(R,)` of choices `(R, rows, columns)`."""
        top, bottom, left, right = (strips[chosen] for strips in self._strips)
        gaps = (bottom - top.roll(-1, 1), right - left.roll(-1, 2))
        forward_term = sum(self._seam_cost(gap.square().sum(3)).sum((1, 2)) for gap in gaps)
        patches = chosen.flatten(1)
        duplicates = self._duplicate_cost(patches[:, :, None], patches[:, None]).triu(1).sum((1, 2))
        inverse_term = self._errors[patches].amin(1).sum(1)
        return inverse_term + forward_term + duplicates + self._distribution.distance(patches)

    def aligned(self, chosen: Tensor) -> Tensor:
        """The corners `(rows, columns)` of a choice, each moved a little to fit its neighbors."""
        corners, fits = self.pool[chosen], self._atlas.fits(self._grid.patch)
        steps = torch.arange(-_ALIGNMENT, _ALIGNMENT + 1, device=corners.device)
        for cell in [*range(self._cells)] * 2:
            here = corners.view(-1)[cell, None]
            moved = self._atlas.shift(here, torch.cartesian_prod(steps, steps))
            moved = moved.where(fits[moved], here)
            around = torch.stack([corners.view(-1)[other] for other in self._neighbors(cell)])
            own, theirs = self._overlaps.of(moved), self._overlaps.of(around)
            gaps = torch.cat([own[side] - theirs[side ^ 1][side] for side in range(4)], 1)
            here.copy_(moved[gaps.square().sum(1).argmin(0, keepdim=True)])
        return corners

    def _greedy(self) -> Tensor:
        """Patches `(cells,)`, chosen in turn to lower the inverse term most."""
        errors, chosen = self._errors.amax(0, keepdim=True), []
        for _ in range(self._cells):
            chosen.append(self._inverse_terms(errors).argmin(1))
            errors = errors.minimum(self._errors[chosen[-1]])
        return torch.cat(chosen)

    def _exchange(self, chosen: Tensor, cell: int, ignore_later: bool) -> Tensor:
        """The M-step and E-step for one cell: it takes the best patch, given all the others.

        With `ignore_later` the patch need not fit the cells after it, so that a regular pattern can
        spread from the first cell.
        """
        patches = chosen.flatten(1)
        others = torch.cat([patches[:, :cell], patches[:, cell + 1 :]], 1)
        worst = self._errors.amax(0).expand(len(chosen), 1, -1)
        costs = self._inverse_terms(torch.cat([self._errors[others], worst], 1).amin(1))
        for side, neighbor in enumerate(self._neighbors(cell)):
            own, facing = self._strips[side], self._strips[side ^ 1]
            if neighbor == cell:
                costs += self._seam_cost((own - facing).square().sum(1)) / 2
            elif neighbor < cell or not ignore_later:
                costs += self._seam_cost(torch.cdist(facing[patches[:, neighbor]], own).square_())
        every = torch.arange(len(self.pool), device=chosen.device)
        costs += self._duplicate_cost(every[:, None], others[:, None]).sum(2)
        costs += self._distribution.added(others)
        best = costs.argmin(1, keepdim=True)
        return torch.cat([others[:, :cell], best, others[:, cell:]], 1).view_as(chosen)

    def _inverse_terms(self, errors: Tensor) -> Tensor:
        """`(R, P)`: the inverse term after adding each patch, given the `errors` `(R, K)`."""
        chunks = self._errors.split(chunk_length(4 * errors.numel(), errors.device))
        return torch.cat([chunk.minimum(errors[:, None]).sum(2) for chunk in chunks], 1)

    def _neighbors(self, cell: int) -> list[int]:
        """The cells at each of `_SIDES`, on the torus."""
        height, width = self._grid.counts
        row, column = divmod(cell, width)
        return [
            (row + down) % height * width + (column + across) % width for down, across in _SIDES
        ]

    def _duplicate_cost(self, first: Tensor, second: Tensor) -> Tensor:
        """The cost of the source pixels that two patches' cells have in common."""
        first, second, width = self.pool[first], self.pool[second], self._atlas.width
        rows = 1 - (first // width - second // width).abs() / self._grid.cell[0]
        columns = 1 - (first % width - second % width).abs() / self._grid.cell[1]
        return rows.clamp(min=0) * columns.clamp(min=0) * (_DUPLICATE_WEIGHT / self._cells)

    def _seam_cost(self, gaps: Tensor) -> Tensor:
        """An overlap's cost. It grows slowly, because different regions must meet somewhere."""
        return gaps.log1p() * (_SEAM_WEIGHT / (2 * self._cells))


class _Overlaps:
    """Describes the four strips in which a patch overlaps its neighbors, by local means.

    They are scaled so that two strips that fit well have a squared distance of about 1.
    """

    def __init__(self, analysis: Analysis, grid: PatchGrid, pool: Tensor) -> None:
        atlas, overlap = analysis.atlas, max(2 * grid.margin, 1)
        across = sample_steps(overlap, 6, pool.device)
        rows, columns = [grid.margin + sample_steps(cell, 14, pool.device) for cell in grid.cell]
        below, beyond = (across + patch - overlap for patch in grid.patch)
        strips = (across, columns), (below, columns), (rows, across), (rows, beyond)
        self._offsets = [corner_grid(*strip, atlas.width) for strip in strips]
        slants = slant(analysis.colours.permute(2, 0, 1), atlas.usable)
        slants = ROUGHNESS_WEIGHT * slants.permute(1, 2, 0)
        appearance = torch.cat([atlas.pixels[..., : analysis.roughness.stop], slants], 2)
        self._means = box_means(appearance, overlap // len(across), atlas.usable).flatten(0, 1)
        self._means = self._means / self._typical_error(pool).sqrt()

    def _typical_error(self, pool: Tensor) -> Tensor:
        """The typical squared distance from a strip to one of its best matches.

        It is small in a regular pattern, where a misalignment then has a high cost.
        """
        top, _, left, _ = self.of(pool)
        probes, rank = sample_steps(len(pool), 32, pool.device), len(pool) // 100
        errors = [torch.cdist(strips[probes], strips).square_() for strips in (top, left)]
        good = torch.cat(errors).kthvalue(rank + 1, 1).values
        # The second term keeps it above 0 for a source that repeats exactly.
        return good.mean() + 0.02 * errors[0].mean() + 1e-6

    def of(self, corners: Tensor) -> list[Tensor]:
        """The strips `(N, D)` at the top, bottom, left and right of the patches at `corners`."""
        return [take(self._means, corners[:, None] + each).flatten(1) for each in self._offsets]
