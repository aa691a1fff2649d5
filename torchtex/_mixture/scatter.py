"""Whole elements of one texture, scatter_elements so that they cover the share that it is owed."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtex._mixture.contours import areas_of, find_elements
from torchtex._ops.images.boxes import cell_sums
from torchtex._ops.images.morphology import dilate
from torchtex._ops.random import RandomStream

_POOL = 1.5  # an element is paid for by the nearest cells that together are owed this many
_OWED_NEAR = 0.3  # of its area must still be owed there
_LEVELS = 10  # of weight, each of which gets its own share
_JITTER = 0.05  # of the quality; without it, only copies of the one best element would be taken


def scatter_elements(
    colours: Tensor,
    present: Tensor,
    owed: Tensor,
    free: Tensor,
    element_size: int,
    rng: RandomStream,
) -> Tensor:
    """Bool `(H, W)`: elements whose `free` pixels add up, everywhere, to the `owed` share."""
    wanted = dilate(free, element_size // 2) & present
    found = find_elements(colours, present, wanted, element_size, rng)
    if found is None:
        return torch.zeros_like(free)
    labels, (rows, columns), count = found.labels, found.centres.unbind(1), len(found.centres)
    dues = cell_sums(owed, (element_size, element_size))
    cells = rows // element_size * dues.shape[1] + columns // element_size
    flaws = 1 - found.quality + _JITTER * rng.uniform(count)
    areas = areas_of(labels, count, free)
    packed = torch.cat([dues.flatten(), cells, areas, flaws]).cpu().numpy()
    table, facts = np.split(packed, [dues.numel()])
    taken = choose(table.reshape(dues.shape), *facts.reshape(3, count))
    shown = torch.from_numpy(np.append(taken, False)).to(labels.device)[labels]
    # Slivers of the background between two elements would be debris.
    gap = element_size // 16
    return ~dilate(~dilate(shown, gap), gap) & free


def choose(dues: NDArray, cells: NDArray, areas: NDArray, flaws: NDArray) -> NDArray[np.bool_]:
    """Which elements to take so that their areas pay the `dues` `(h, w)` around their flat cells.

    Those with the least flaws for their cell's due come first. One is taken if enough is still
    owed near it, in the cells of about its weight, and in all. So a rare source gets a few whole
    elements, not many crumbs.
    """
    taken, left = np.zeros(len(areas), dtype=bool), dues.astype(float)
    levels = (left * (_LEVELS / (left.max() * 1.001))).astype(int).ravel()
    total, by_level = float(left.sum()), np.bincount(levels, left.ravel())
    cells = cells.astype(int)
    for number in np.argsort(flaws / np.maximum(left.ravel()[cells], 1e-6), kind="stable").tolist():
        area, cell = float(areas[number]), int(cells[number])
        if not 0 < area < 2 * min(total, by_level[levels[cell]]):
            continue
        near = _pool(dues, divmod(cell, dues.shape[1]), _POOL * area)
        if left[near].sum() > _OWED_NEAR * area:
            left[near] -= area * dues[near] / dues[near].sum()
            by_level[levels[cell]] -= area
            taken[number], total = True, total - area
            # The rest would be made up by ever poorer scraps.
            if total < area / 2:
                break
    return taken


def _pool(dues: NDArray, cell: tuple[int, int], amount: float) -> tuple[slice, ...]:
    """About the smallest square of cells around this one that is owed `amount`."""
    reach = 1
    while True:
        near = tuple(slice(max(at - reach, 0), at + reach + 1) for at in cell)
        if reach >= max(dues.shape) or dues[near].sum() >= amount:
            return near
        reach += reach // 2 + 1
