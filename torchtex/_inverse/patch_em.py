"""Chooses a patch of the pool for each cell of the grid, by coordinate descent on `PatchCosts`.

A *choice* `(B, C, R)` names a patch for each cell. There are `R` runs, which start differently and
are solved together. Each item has one more patch than its pool, the *blank*, which covers nothing
and costs nothing. It stands in a cell that is being chosen, and in the cells that an item lacks.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._inverse.patch_costs import PatchCosts
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.constants import multiples, uploaded

_SEAM_WEIGHT = 1.5  # more hides the seams between patches, and less covers the source better


def neighbor_table(grids: Sequence[PatchGrid]) -> tuple[tuple[tuple[int, ...], ...], ...]:
    """`(B, C, 4)`: the cell at each side of each cell. A cell that a grid lacks names itself."""
    cells = range(max(each.cells for each in grids))
    return tuple(
        tuple(grid.neighbors(cell) if cell < grid.cells else (cell,) * 4 for cell in cells)
        for grid in grids
    )


class PatchEM:
    """The descent. Inside it, a patch's number counts through the tables of all items."""

    def __init__(self, costs: PatchCosts, grids: Sequence[PatchGrid]) -> None:
        (batch, size), device = costs.singles.shape, costs.singles.device
        self._cells = max(each.cells for each in grids)
        self._first = multiples(batch, size + 1, 2, device)
        self._blank = self._first + size
        counts = uploaded(tuple((each.cells,) for each in grids), torch.int64, device)
        self._exists = (torch.arange(self._cells, device=device) < counts)[..., None]
        # A cell's patch is `first + exists * place`, which is the blank if the cell does not exist.
        first = torch.where(self._exists, self._first[..., None], self._blank[..., None])
        self._numbering = list(zip(first.unbind(1), self._exists.long().unbind(1), strict=True))
        self._pool_errors = costs.errors[:, None]
        self._errors = torch.cat([costs.errors, costs.errors.amax(1, True)], 1).flatten(0, 1)
        self._pairs = F.pad(costs.pairs, (0, 0, 0, 1)).flatten(0, 1)
        self._facing, self._own = _seam_factors(costs.strips)
        self._seam_weight = (_SEAM_WEIGHT / 2 / counts.float())[..., None]
        self._singles = costs.singles[:, None] + self._seam_weight * _own_seams(costs.strips, grids)
        self._opposite = uploaded(((1,), (0,), (3,), (2,)) * batch, torch.int64, device)
        cells = multiples(self._cells, 1, 2, device)
        table = uploaded(neighbor_table(grids), torch.int64, device)
        self._others = table.masked_fill(table == cells, self._cells).view(batch, -1, 1)
        # `(C, B * 4)`: each cell's neighbors, as rows of a choice whose first two axes are joined.
        self._around, self._earlier = (
            joint_index(each, batch, self._cells).transpose(0, 1).flatten(1)
            for each in (table, table.minimum(cells))
        )

    def solve(self, steps: int, orders: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The best run's places `(B, C)` in the pool, and the energy `(B, 1)` after each step.

        The runs start from the same patches, in the order of the random numbers `orders`.
        """
        orders = orders.where(self._exists, 2).argsort(dim=1, stable=True)
        chosen = self._greedy().expand_as(orders).gather(1, orders)
        energies = self.energy(chosen)
        history = [energies.amin(1, True)]
        for step in range(steps):
            trial = self.sweep(chosen, ignore_later=step == 0)
            after = self.energy(trial)
            chosen = trial.where((after < energies)[:, None], chosen)
            energies = energies.minimum(after)
            history.append(energies.amin(1, True))
        best = energies.argmin(1)[:, None, None].expand(-1, self._cells, 1)
        places = chosen.gather(2, best) - self._first[..., None]
        return places.where(self._exists, 0)[..., 0], history

    def energy(self, chosen: Tensor) -> Tensor:
        """The energies `(B, R)` of a choice."""
        batch, cells, runs = chosen.shape
        places = (chosen - self._first[..., None]).where(self._exists, 0)
        # Running sums add the cells in order, so the blank ones cannot change their rounding.
        pairs = self._pairs[chosen[:, None], places[:, :, None]]
        pairs.diagonal(0, 1, 2).zero_()
        padded = torch.cat([chosen, self._blank[..., None].expand(-1, 1, runs)], 1)
        neighbors = padded.gather(1, self._others.expand(-1, -1, runs)).view(batch, cells, 4, runs)
        facing = take(self._facing, self._opposite[:4].add(neighbors, alpha=4))
        sides = multiples(4 * batch, 1, 1, places.device).view(batch, 1, 4, 1)
        own = self._own[sides, :, places[:, :, None]]
        seams = (facing * own).sum(4).clamp_(min=1).log_().sum(2)
        shared = pairs.cumsum(2)[:, :, -1].addcmul_(seams, self._seam_weight)
        each = self._singles.mT.expand(-1, -1, runs).gather(1, places).add_(shared, alpha=0.5)
        return take(self._errors, chosen).amin(1).sum(2) + (each * self._exists).cumsum(1)[:, -1]

    def sweep(self, chosen: Tensor, ignore_later: bool) -> Tensor:
        """The M-step and E-step for each cell in turn: it takes the best patch, given the others.

        With `ignore_later` a patch need not fit the cells after it, so that a regular pattern can
        spread from the first cell.
        """
        chosen, neighbors = chosen.clone(), self._earlier if ignore_later else self._around
        rows, (batch, _, runs) = chosen.flatten(0, 1), chosen.shape
        cells = zip(chosen.unbind(1), self._numbering, neighbors, strict=True)
        for own, (first, exists), around in cells:
            own.copy_(self._blank)
            costs = self._inverse_terms(chosen) + self._singles
            costs += take(self._pairs, chosen).sum(1)
            facing = take(self._facing, self._opposite.add(take(rows, around), alpha=4))
            # A seam's cost grows slowly, because different regions must meet somewhere.
            seams = torch.bmm(facing, self._own).clamp_(min=1).log_().view(batch, 4, runs, -1)
            best = costs.addcmul_(seams.sum(1), self._seam_weight).argmin(2)
            torch.addcmul(first, exists, best, out=own)
        return chosen

    def _greedy(self) -> Tensor:
        """A choice `(B, C, 1)` in which each patch lowers the inverse term most, in turn."""
        chosen = self._blank[..., None].repeat(1, self._cells, 1)
        for own, (first, exists) in zip(chosen.unbind(1), self._numbering, strict=True):
            torch.addcmul(first, exists, self._inverse_terms(chosen).argmin(2), out=own)
        return chosen

    def _inverse_terms(self, chosen: Tensor) -> Tensor:
        """`(B, R, P)`: the inverse term after adding each patch of the pool to a choice."""
        errors = take(self._errors, chosen).amin(1)[:, :, None]
        return in_chunks(
            lambda some: some.minimum(errors).sum(3), 8 * errors.numel(), self._pool_errors, dim=2
        )


def _seam_factors(strips: Tensor) -> tuple[Tensor, Tensor]:
    """Rows `(B * (P + 1) * 4, D)` and columns `(B * 4, D, P)` for the `strips` `(B, P, 4, ...)`.

    The product of a row and a column is 1 plus the squared distance between their strips. For the
    blank's rows it is 1.
    """
    strips = strips - strips[:, :1, :1]
    norms = torch.linalg.vector_norm(strips, dim=3, keepdim=True).square_()
    ones = torch.ones_like(norms)
    rows = F.pad(torch.cat([-2 * strips, ones, norms], 3), (0, 0, 0, 0, 0, 1))
    rows[..., -1] += 1
    return rows.flatten(0, 2), torch.cat([strips, norms, ones], 3).permute(0, 2, 3, 1).flatten(0, 1)


def _own_seams(strips: Tensor, grids: Sequence[PatchGrid]) -> Tensor:
    """`(B, 1, P)`: the cost of a patch's seams with itself, in a grid of one row or column."""
    is_single = tuple(tuple(count == 1 for count in each.counts) for each in grids)
    gaps = torch.sub(*strips.unflatten(2, (2, 2)).unbind(3))
    costs = torch.linalg.vector_norm(gaps, dim=3).square_().log1p_().mT
    return (costs * uploaded(is_single, torch.bool, strips.device)[..., None]).sum(1, True)
