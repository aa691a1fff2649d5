"""The coarse level of the solver, whose unknowns are whole patches of the source.

Each item of a batch has its own grid of patches, which follows the size of its elements. The sizes
of the pool and of every table follow only the shapes that all items share.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._inverse.analysis import Analysis, Settings
from torchtex._inverse.fusion import Fusion
from torchtex._inverse.patch_costs import tabulate
from torchtex._inverse.patch_em import PatchEM, neighbor_table
from torchtex._inverse.patch_features import Overlaps, spread_offsets
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.batches import group_by, in_order, joint_index, pick
from torchtex._ops.constants import multiples, uploaded
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.random import RandomStream

# A cell spans this many elements. More keeps them whole, and fewer covers the control better.
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 1.3, 2.5
# The pool has a patch for this many pixels of the compaction, within these bounds. A larger pool
# and more runs find a lower energy, and take longer.
_PIXELS_PER_PATCH, _SMALLEST_POOL, _LARGEST_POOL = 10, 64, 1536
_RUNS = 4
_ITERATIONS_PER_SWEEP = 3  # fewer also lowers the energy, but by only about 1%
_ALIGNMENT = 4  # the most pixels that a patch slides; more fits better, and takes longer


def solve_patches(
    analysis: Analysis, settings: Settings, fusion: Fusion, rng: RandomStream
) -> tuple[Tensor, list[Tensor]]:
    """The best patches joined into atlas indices `(B, H, W)`, and the energy after each step."""
    atlas, corners_of = analysis.atlas, cache(analysis.atlas.corners)

    def room(patch: tuple[int, int]) -> float:
        return len(corners_of(patch)) / analysis.window_count

    grids = [
        PatchGrid.fitted(settings.shape, side, settings.neighborhood, settings.straight, room)
        for side in _cell_sides(analysis, settings)
    ]
    groups, pools, orders = group_by(grids), [], []
    streams = [rng.branch(items) for items in groups.values()]
    size = min(max(math.prod(settings.shape) // _PIXELS_PER_PATCH, _SMALLEST_POOL), _LARGEST_POOL)
    for grid, stream in zip(groups, streams, strict=True):
        pools.append(_pool(corners_of(grid.patch), size, stream))
        spare = max(each.cells for each in groups) - grid.cells
        orders.append(F.pad(stream.uniform(grid.cells, _RUNS), (0, 0, 0, spare)))
    pool, overlaps = in_order(groups.values(), pools), Overlaps(analysis, grids)
    em = PatchEM(tabulate(analysis, grids, pool, overlaps, settings.control_weight), grids)
    sweeps = math.ceil(settings.iterations / _ITERATIONS_PER_SWEEP)
    chosen, energies = em.solve(sweeps, in_order(groups.values(), orders))
    corners = pool.gather(1, chosen)
    if settings.iterations:
        corners = _aligned(corners, grids, overlaps, atlas)
    layouts = [
        grid.layouts(pick(corners, items), atlas.width, stream)
        for (grid, items), stream in zip(groups.items(), streams, strict=True)
    ]
    tiled, start, *proposals = in_order(groups.values(), layouts).unbind(1)
    z, colours = start.where(atlas.holds(start), tiled), atlas.with_pixels(analysis.colours)
    for proposal in proposals:
        z = fusion.move(colours, z, proposal)
    return z, energies


def _cell_sides(analysis: Analysis, settings: Settings) -> list[float]:
    """The side that each item's cells should have."""
    least, element_sizes = min(settings.shape), analysis.element_sizes
    sides = (min(max(least / 3, _FEWEST_ELEMENTS * n), _MOST_ELEMENTS * n) for n in element_sizes)
    # Each source or class needs a patch of its own, and one for its border with the next.
    largest = least / max((2 * analysis.categories) ** 0.5, 2)
    return [max(min(side, largest), 4 * settings.neighborhood) for side in sides]


def _pool(corners: Tensor, size: int, rng: RandomStream) -> Tensor:
    """`(B, size)`: an even sample of the `corners`, which repeat if there are too few."""
    if len(corners) < size:
        corners = corners.repeat(math.ceil(size / len(corners)))
    return rng.sample(corners, size)


def _aligned(
    corners: Tensor, grids: Sequence[PatchGrid], overlaps: Overlaps, atlas: Atlas
) -> Tensor:
    """The patches' `corners` `(B, C)`, each moved a little to fit its neighbors.

    Cells of one colour do not meet, so they all move at once.
    """
    (batch, cells), device = corners.shape, corners.device
    reach = min(max(min(grids[0].shape) // 16, 1), _ALIGNMENT)
    span = -reach, 2 * reach + 1, 2 * reach + 1
    steps = spread_offsets(span, span, atlas.width)
    here, groups = corners[..., None], group_by(each.patch for each in grids)
    moved = atlas.clamp(here + uploaded(steps, torch.int64, device))
    fits = [atlas.fits(patch)[pick(moved, items)] for patch, items in groups.items()]
    moved = moved.where(in_order(groups.values(), fits), here)
    strips = overlaps.of(moved.flatten(1)).view(batch * cells, len(steps), 4, -1).transpose(1, 2)
    table = uploaded(neighbor_table(grids), torch.int64, device)
    neighbors = joint_index(table, batch, cells).view(-1, 4)
    is_other = (neighbors != multiples(batch * cells, 1, 2, device))[..., None]
    colours = tuple(grid.colour(cell) for grid in grids for cell in range(cells))
    turns = uploaded(colours, torch.int64, device) == multiples(3, 1, 2, device)
    opposite, own = uploaded((1, 0, 3, 2), torch.int64, device), strips.flatten(0, 1)
    norms = torch.linalg.vector_norm(own, dim=2, keepdim=True).square_()
    chosen = torch.full_like(corners, len(steps) // 2).flatten()
    for turn in turns.unbind() * 2:
        facing = strips[neighbors, opposite, chosen[neighbors]].view(len(own), -1, 1)
        gaps = torch.baddbmm(norms, own, facing, alpha=-2).view(len(chosen), 4, -1)
        chosen = gaps.mul_(is_other).sum(1).argmin(1).where(turn, chosen)
    return moved.gather(2, chosen.view_as(here))[..., 0]
