"""Whole elements of one texture, strewn so that they cover the share that it is owed."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtex._mixture.contours import areas_of, find_elements
from torchtex._ops.atlas import dilate
from torchtex._ops.boxes import cell_sums
from torchtex._ops.draws import Draws

_POOL = 1.5  # an element is paid for by the nearest cells that together are owed this many
_JITTER = 0.05  # of the quality; without it, only copies of the one best element would be taken


def strewn(
    colours: Tensor, present: Tensor, owed: Tensor, free: Tensor, element_size: int, draws: Draws
) -> Tensor:
    """Bool `(H, W)`: elements whose `free` pixels add up, everywhere, to the share that is `owed`."""
    wanted = dilate(free, element_size // 2) & present
    found = find_elements(colours, present, wanted, element_size, draws)
    if found is None:
        return torch.zeros_like(free)
    labels, (rows, columns), count = found.labels, found.centres.unbind(1), len(found.centres)
    dues = cell_sums(owed, (element_size, element_size))
    cells = rows // element_size * dues.shape[1] + columns // element_size
    flaws = 1 - found.quality + _JITTER * draws.uniform(count)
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

    Those with the least flaws for their cell's due come first. One is taken if half of its area is
    still owed, near it and in all. So a rare source gets a few whole elements, not many crumbs.
    """
    taken, left = np.zeros(len(areas), dtype=bool), dues.astype(float)
    rows, columns = np.divmod(cells.astype(int), dues.shape[1])
    total, own = float(left.sum()), np.maximum(dues[rows, columns], 1e-6)
    for number in np.argsort(flaws / own, kind="stable").tolist():
        area = float(areas[number])
        if not 0 < area < 2 * total:
            continue
        near = _pool(dues, int(rows[number]), int(columns[number]), _POOL * area)
        if left[near].sum() > area / 2:
            left[near] -= area * dues[near] / dues[near].sum()
            taken[number], total = True, total - area
            # The rest would be made up by ever poorer scraps.
            if total < area / 2:
                break
    return taken


def _pool(dues: NDArray, row: int, column: int, amount: float) -> tuple[slice, ...]:
    """About the smallest square of cells around this one that is owed `amount`."""
    reach = 1
    while True:
        near = tuple(slice(max(at - reach, 0), at + reach + 1) for at in (row, column))
        if reach >= max(dues.shape) or dues[near].sum() >= amount:
            return near
        reach += reach // 2 + 1
