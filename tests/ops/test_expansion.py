import itertools
import math

import pytest
import torch

import torchtex as tt
from tests.helpers import blotches, noise
from torchtex._ops.cuts.expansion import edge_costs, expand
from torchtex._ops.cuts.mincut import minimum_cut


def edges(grid, wrap):
    for p in itertools.product(*map(range, grid)):
        for axis, side in enumerate(grid):
            if wrap or p[axis] + 1 < side:
                yield p, (*p[:axis], (p[axis] + 1) % side, *p[axis + 1 :])


def energies(labellings, candidates, data_cost, wrap):
    """The docstring's formula, for many labellings at once."""
    total = data_cost.gather(0, labellings).flatten(1).sum(1)
    p, q = torch.tensor(list(edges(labellings.shape[1:], wrap))).permute(1, 2, 0)
    a, b = labellings[:, *p], labellings[:, *q]
    for pixel in (p, q):
        total = total + (candidates[a, :, *pixel] - candidates[b, :, *pixel]).norm(dim=2).sum(1)
    return total


def every_move(labels, alpha):
    switches = torch.tensor(list(itertools.product([False, True], repeat=labels.numel())))
    return torch.where(switches.view(-1, *labels.shape), alpha, labels)


@pytest.mark.parametrize("grid", [(9,), (3, 4), (1, 7), (2, 2, 3)], ids=str)
@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_equals_enumeration(grid, wrap, seed):
    candidates, data_cost = noise(3, 2, *grid, seed=seed), 5 * noise(3, *grid, seed=seed + 10)
    labels = (3 * noise(*grid, seed=seed + 20)).long()
    data_cost[2][(noise(*grid, seed=seed + 30) < 0.2) & (labels != 2)] = torch.inf
    moved = tt.AlphaExpansion(wrap=wrap)(labels, 2, candidates, data_cost)
    best = energies(every_move(labels, 2), candidates, data_cost, wrap).min()
    torch.testing.assert_close(energies(moved[None], candidates, data_cost, wrap)[0], best)


@pytest.mark.parametrize("seed", range(20))
def test_irregular_costs_never_raise_the_energy(seed):
    table, change = noise(4, 4, seed=seed) ** 3, noise(3, 4, seed=seed + 1) - 0.5
    current, proposed = ((4 * noise(3, 4, seed=seed + n)).long() for n in (2, 3))
    switch = expand(
        change, edge_costs(lambda p, q, _: table[p, q], current, proposed), (True, True)
    )

    def seams(labels):
        return sum(table[labels[p], labels[q]] for p, q in edges((3, 4), True))

    assert seams(proposed.where(switch, current)) + change[switch].sum() <= seams(current) + 1e-5


@pytest.mark.parametrize("grid", [(91, 77), (17, 16, 19)], ids=str)
@pytest.mark.parametrize("wrap", [False, True])
def test_a_band_is_nearly_exact(grid, wrap):
    shape = (grid[0], math.prod(grid[1:]))
    candidates = torch.stack([blotches(3, *shape, seed=n) for n in (0, 1)]).view(2, 3, *grid)
    data_cost, labels = torch.zeros(2, *grid), torch.zeros(grid, dtype=torch.int64)
    data_cost[1, 0] = data_cost[0, -4] = torch.inf
    moves = [
        tt.AlphaExpansion(wrap=wrap, band=b)(labels, 1, candidates, data_cost) for b in (None, 4)
    ]
    exact, banded = energies(torch.stack(moves), candidates, data_cost, wrap)
    assert exact - 1e-3 <= banded <= 1.15 * exact


@pytest.mark.parametrize(
    ("unary", "weight"), [(torch.nan, 1), (0, torch.nan), (0, -1), (0, torch.inf)]
)
def test_no_bad_capacity_reaches_maxflow(unary, weight):
    with pytest.raises(ValueError, match="NaN or overflow"):
        minimum_cut(torch.full((3,), float(unary)), torch.full((1, 3), float(weight)))


@pytest.mark.parametrize(
    ("alpha", "candidates", "data_cost", "message"),
    [
        (2, noise(2, 1, 4), None, "alpha"),
        (1, noise(2, 1, 5), None, "labels' shape"),
        (1, noise(2, 1, 4) / 0, None, "candidates holds NaN"),
        (1, noise(2, 1, 4), noise(2, 4) * torch.nan, "data_cost holds NaN"),
    ],
)
def test_errors(alpha, candidates, data_cost, message):
    with pytest.raises(ValueError, match=message):
        tt.AlphaExpansion()(torch.zeros(4, dtype=torch.int64), alpha, candidates, data_cost)


@pytest.mark.parametrize("band", [None, 4])
def test_a_batch_s_grids_get_the_cuts_that_they_get_alone_and_unpadded(band):
    unary, weights = noise(3, 70, 61) - 0.5, 0.2 + noise(2, 3, 70, 61, seed=1)
    weights[0, :, -1] = weights[1, :, :, -1] = 0
    unary[:, 0], unary[1, 20:], unary[2, 64:] = -torch.inf, torch.inf, torch.inf
    weights[0, 1, 19] = weights[0, 2, 63] = 0
    together = minimum_cut(unary, weights, band)
    for item, rows in enumerate((70, 20, 64)):
        alone = minimum_cut(unary[item, :rows], weights[:, item, :rows], band)
        assert torch.equal(together[item, :rows], alone)


def test_a_shared_cost_for_both_mixed_outcomes_equals_two_equal_ones():
    change, same, mixed = noise(6, 7) - 0.5, noise(6, 7, seed=1) / 9, noise(6, 7, seed=2) / 2
    shared, apart = (same, mixed, mixed, same), (same, mixed, mixed.clone(), same.clone())
    assert torch.equal(*(expand(change, [each] * 2, (True, False)) for each in (shared, apart)))
