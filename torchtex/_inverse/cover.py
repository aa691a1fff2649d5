"""The starting point: blocks of the source that cover it well, arranged and joined on a torus."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.seams import Torus
from torchtex._ops.atlas import Atlas
from torchtex._ops.clusters import Clusters
from torchtex._ops.draws import Draws
from torchtex._ops.matching import WindowIndex
from torchtex._ops.neighborhoods import corner_grid, take_windows
from torchtex._ops.search import group_distances
from torchtex._ops.tensors import area_means, chunk_length

_POOL = 800  # blocks to choose from
_ROUNDS = 2
_FIT = 0.05  # what the blocks' fit with their neighbors counts, as a share of their coverage
_ROUGHNESS = 1.15  # times the source's, since every later step smooths a little
_SHUFFLES = 64
_POWER = 0.8
_COARSE_WEIGHT = 0.25


class Level(NamedTuple):
    """One pyramid level of the source: its windows, their clusters, and its roughness channels."""

    windows: WindowIndex
    clusters: Clusters
    roughness: slice


class _Layout(NamedTuple):
    """Cells on the torus. A block fills its cell and reaches a margin further on each side."""

    counts: tuple[int, int]
    cell: tuple[int, int]
    margin: int
    block: tuple[int, int]


def cover(
    levels: Sequence[Level], shape: Sequence[int], strips: bool, torus: Torus, draws: Draws
) -> Tensor:
    """Atlas indices `(*shape)` at the last and coarsest of the levels.

    With `strips` the blocks are long and low, which keeps a grain along the rows unbroken.
    """
    coarsest = levels[-1].windows
    atlas = coarsest.atlas
    layout = _layout(atlas, shape, coarsest.size, 4 * coarsest.size >> (len(levels) - 1), strips)
    count = layout.counts[0] * layout.counts[1]
    pool = draws.sample(atlas.corners(layout.block), max(_POOL, 2 * count))
    errors = torch.cat([_errors(levels, number, pool, layout) for number in range(len(levels))], 1)
    blocks = take_windows(atlas.pixels, pool, layout.block).view(len(pool), *layout.block, -1)
    misfits = _misfits(blocks, layout)
    roughness = _roughness(blocks, layout, levels[-1])
    chosen = _greedy(errors, count).view(layout.counts)
    for _ in range(_ROUNDS if count <= 64 else 1):
        chosen = _exchange(_arrange(chosen, misfits, draws), errors, misfits, roughness)
    tiling, reach = _tile(pool[chosen], layout, shape, atlas), 0.6 * layout.margin
    index = torus.extend(tiling, (0, 0), reach)
    for down, across in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
        index = torus.fuse(index, torus.extend(tiling, (down * reach, across * reach), reach))
    return index


def _layout(atlas: Atlas, shape: Sequence[int], window: int, side: int, strips: bool) -> _Layout:
    """Cells of about `side`, or the largest smaller ones whose blocks reach most of the source."""
    side = max(side, int((shape[0] * shape[1]) ** 0.5) // 16)
    enough = atlas.fits((window, window)).sum() / 4
    while True:
        height, width, margin = (
            (0.66 * side, 2 * side, side // 5) if strips else (side, side, side // 4)
        )
        rows, columns = (
            min(max(round(length / step), 1), length)
            for length, step in zip(shape, (height, width), strict=True)
        )
        cell = -(-shape[0] // rows), -(-shape[1] // columns)
        block = max(cell[0] + 2 * margin, window), max(cell[1] + 2 * margin, window)
        if block == (window, window) or atlas.fits(block).sum() >= enough / (1 + strips):
            return _Layout((rows, columns), cell, margin, block)
        side, strips = (side, False) if strips else (max(3 * side // 4, 1), False)


def _errors(levels: Sequence[Level], number: int, pool: Tensor, layout: _Layout) -> Tensor:
    """`(pool, clusters)`: each cluster's part in the inverse term, given that block alone."""
    windows, clusters, _ = levels[number]
    atlas, scale = windows.atlas, 2 ** (len(levels) - 1 - number)
    source, place = levels[-1].windows.atlas.locate(pool)
    steps = []
    for cell, block in zip(layout.cell, layout.block, strict=True):
        span = max(cell * scale - windows.size, 0)
        first = min(layout.margin * scale, block * scale - windows.size)
        # Neighboring windows are much alike, so a few of them speak for the block.
        stride = max(-(-span // (8 if number == 0 else 4)), 1)
        steps.append(torch.arange(first, first + span + 1, stride, device=pool.device))
    corners = atlas.index(source, place * scale)[:, None] + corner_grid(
        steps[0], steps[1], atlas.width
    )
    groups = windows.describe(atlas, corners.flatten()).view(*corners.shape, -1)
    distances = group_distances(groups, windows.keys[clusters.centres])
    # A power below 1 gives plain regions, whose errors are small, their share of the room.
    return distances.pow_(_POWER).mul_(clusters.shares * _COARSE_WEIGHT**number)


def _misfits(blocks: Tensor, layout: _Layout) -> Tensor:
    """`(2, pool, pool)`: how unlike two blocks are where one lies above, or left of, the other."""
    overlap = max(2 * layout.margin, 1)
    misfits = []
    for axis in (1, 2):
        strips = (
            blocks.narrow(axis, blocks.shape[axis] - overlap, overlap),
            blocks.narrow(axis, 0, overlap),
        )
        grid = (4, 12) if axis == 1 else (12, 4)
        ends, starts = (area_means(s.permute(0, 3, 1, 2), grid).flatten(1) for s in strips)
        misfits.append(torch.cdist(ends, starts))
    return torch.stack(misfits)


def _roughness(blocks: Tensor, layout: _Layout, level: Level) -> Tensor:
    """`(pool,)`: the mean roughness of each block's cell over the source's."""
    cells = blocks[:, layout.margin :, layout.margin :][:, : layout.cell[0], : layout.cell[1]]
    return cells[..., level.roughness].mean((1, 2, 3)) / source_roughness(level)


def source_roughness(level: Level) -> Tensor:
    windows = level.windows
    return windows.atlas.read(windows.corners)[:, level.roughness].mean() + 1e-6


def _greedy(errors: Tensor, count: int) -> Tensor:
    """Blocks `(count,)`, each the one that most lowers the inverse term left by those before."""
    left, chosen = errors.amax(0, keepdim=True), []
    for _ in range(count):
        chosen.append(_left_with_each(errors, left).argmin(0, keepdim=True))
        left = left.minimum(errors[chosen[-1]])
    return torch.cat(chosen)


def _left_with_each(errors: Tensor, left: Tensor) -> Tensor:
    """`(pool,)`: the inverse term after adding each block, where the clusters have `left` of it."""
    chunks = errors.split(chunk_length(4 * errors.shape[1], errors.device))
    return torch.cat([chunk.minimum(left).sum(1) for chunk in chunks])


def _total_misfit(grids: Tensor, misfits: Tensor) -> Tensor:
    return (misfits[0][grids, grids.roll(-1, -2)] + misfits[1][grids, grids.roll(-1, -1)]).sum(
        (-2, -1)
    )


def _arrange(chosen: Tensor, misfits: Tensor, draws: Draws) -> Tensor:
    """The same blocks in the best order that random swaps find, from many shuffles at once."""
    count = chosen.numel()
    orders = chosen.flatten()[draws.uniform(_SHUFFLES, count).argsort(1)]
    orders[0] = chosen.flatten()
    costs = _total_misfit(orders.view(-1, *chosen.shape), misfits)
    for pairs in draws.integers(count, min(10 * count, 2000), _SHUFFLES, 2):
        swapped = orders.scatter(1, pairs, orders.gather(1, pairs.flip(1)))
        trial = _total_misfit(swapped.view(-1, *chosen.shape), misfits)
        orders, costs = swapped.where((trial < costs)[:, None], orders), costs.minimum(trial)
    return orders[costs.argmin(0, keepdim=True)].view(chosen.shape)


def _exchange(chosen: Tensor, errors: Tensor, misfits: Tensor, roughness: Tensor) -> Tensor:
    """Replace each block in turn by the best one for its place, given all the others."""
    rows, columns = chosen.shape
    chosen, worst = chosen.clone(), errors.amax(0)
    held = errors[chosen.flatten()]
    total = held.amin(0).sum()
    fit = _FIT * total / (_total_misfit(chosen, misfits) + 1e-6)
    for cell in range(rows * columns):
        row, column = divmod(cell, columns)
        held[cell] = worst
        above, below = chosen[row - 1, column, None], chosen[(row + 1) % rows, column, None]
        left, right = chosen[row, column - 1, None], chosen[row, (column + 1) % columns, None]
        misfit = misfits[0][above] + misfits[0].T[below] + misfits[1][left] + misfits[1].T[right]
        others = roughness[chosen].sum() - roughness[chosen[row, column, None]]
        too_smooth = (_ROUGHNESS - (others + roughness) / chosen.numel()).clamp(min=0)
        cost = _left_with_each(errors, held.amin(0)) + fit * misfit[0] + 2 * total * too_smooth**2
        best = cost.argmin(0, keepdim=True)
        chosen[row, column], held[cell] = best[0], errors[best][0]
    return chosen


def _tile(corners: Tensor, layout: _Layout, shape: Sequence[int], atlas: Atlas) -> Tensor:
    """The indices `(*shape)` with the blocks at `corners` `(rows, columns)` cut to their cells."""
    cells, insides = [], []
    for side, count in zip(shape, layout.counts, strict=True):
        place = torch.arange(side, device=corners.device)
        cells.append(place * count // side)
        insides.append(place + (-cells[-1] * side) // count + layout.margin)
    return corners[cells[0][:, None], cells[1]] + insides[0][:, None] * atlas.width + insides[1]
