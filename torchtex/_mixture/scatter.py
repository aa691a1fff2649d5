"""Choosing whole elements of a texture so that they cover a wanted share of each neighborhood."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtex._mixture.contours import element_areas, find_elements
from torchtex._ops.images.boxes import cell_sums
from torchtex._ops.images.morphology import dilate
from torchtex._ops.random import RandomStream

# In areas of an element. It is charged to the nearest cells that together want this much; more
# follows the weights less closely, and clumps more freely.
_CHARGED = 1.5
_STILL_WANTED = 0.3  # there, for it to be taken; higher spaces elements evenly, and takes fewer
_LEVELS = 10  # of weight, each with a budget of its own; fewer let high weights starve low ones
_JITTER = 0.05  # on the quality; less takes only copies of the best element, and more poor ones


def scatter_elements(
    colours: Tensor,
    present: Tensor,
    share: Tensor,
    free: Tensor,
    element_size: int,
    rng: RandomStream,
) -> Tensor:
    """Bool `(H, W)`: whole elements of `colours`, which cover about `share` `(H, W)` everywhere.

    The texture exists at the `present` pixels, and may show at the `free` ones.
    """
    wanted = dilate(free, element_size // 2) & present
    found = find_elements(colours, present, wanted, element_size, rng)
    if found is None:
        return torch.zeros_like(free)
    labels, (rows, columns), count = found.labels, found.centres.unbind(1), len(found.centres)
    budgets = cell_sums(share, (element_size, element_size))
    cells = rows // element_size * budgets.shape[1] + columns // element_size
    costs = 1 - found.quality + _JITTER * rng.uniform(count)
    packed = torch.cat([budgets.flatten(), cells, element_areas(labels, count, free), costs])
    grid, by_element = np.split(packed.cpu().numpy(), [budgets.numel()])  # in one transfer
    taken = _choose(grid.reshape(budgets.shape), *by_element.reshape(3, count))
    shown = torch.from_numpy(np.append(taken, False)).to(labels.device)[labels]
    # A closing removes the slivers of background between two elements.
    gap = element_size // 16
    return ~dilate(~dilate(shown, gap), gap) & free


def _choose(budgets: NDArray, cells: NDArray, areas: NDArray, costs: NDArray) -> NDArray[np.bool_]:
    """Which elements to take, greedily, so that their areas use up the cells' `budgets` `(h, w)`.

    Each element has a flat cell, an area and a cost. Those of least cost for their cell's budget
    come first. One is taken if enough budget is left near it, in the cells of about the same
    budget, and in total. A rare texture thus gets a few whole elements, and not many fragments.
    """
    taken, left, cells = np.zeros(len(areas), dtype=bool), budgets.astype(float), cells.astype(int)
    levels = (left * (_LEVELS / (left.max() * 1.001))).astype(int).ravel()
    total, by_level = float(left.sum()), np.bincount(levels, left.ravel())
    for number in np.argsort(costs / np.maximum(left.ravel()[cells], 1e-6), kind="stable").tolist():
        area, cell = float(areas[number]), int(cells[number])
        if not 0 < area < 2 * min(total, by_level[levels[cell]]):
            continue
        near = _cells_around(budgets, divmod(cell, budgets.shape[1]), _CHARGED * area)
        if left[near].sum() > _STILL_WANTED * area:
            left[near] -= area * budgets[near] / budgets[near].sum()
            by_level[levels[cell]] -= area
            taken[number], total = True, total - area
    return taken


def _cells_around(budgets: NDArray, cell: tuple[int, int], amount: float) -> tuple[slice, ...]:
    """Roughly the smallest square of cells around this one whose budgets add up to `amount`."""
    radius = 1
    while True:
        near = tuple(slice(max(at - radius, 0), at + radius + 1) for at in cell)
        if radius >= max(budgets.shape) or budgets[near].sum() >= amount:
            return near
        radius += radius // 2 + 1
