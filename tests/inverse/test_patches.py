"""The compaction's patches: the exchange against enumeration, and whole elements."""

import re
import warnings
from functools import partial
from itertools import combinations, product

import pytest
import torch

import torchtex as tt
from tests.helpers import discs, noise, ramp, seeded, whole_discs
from torchtex._inverse import patch_em
from torchtex._inverse.patch_costs import PatchCosts
from torchtex._inverse.patch_em import PatchEM
from torchtex._inverse.patch_grid import PatchGrid


def energy_of(costs, grid, places):
    """The patch-level energy of one item's choice, term by term."""
    errors, singles, pairs, strips = costs
    total = errors[places].amin(0).sum() + singles[places].sum()
    total += sum(pairs[first, second] for first, second in combinations(places, 2))
    for cell, place in enumerate(places):
        for side in (1, 3):  # the bottom and the right
            gap = strips[place, side] - strips[places[grid.neighbors(cell)[side]], side - 1]
            total += gap.square().sum().log1p() * patch_em._SEAM_WEIGHT / (2 * grid.cells)
    return total


def test_a_sweep_gives_each_cell_in_turn_the_patch_of_least_energy():
    grids = [PatchGrid((8, 8), counts, (4, 4), 1, (6, 6)) for counts in ((2, 3), (1, 2), (1, 1))]
    pairs, strips = noise(3, 5, 5, seed=2) / 4, 3 * noise(3, 5, 4, 3, seed=3)
    costs = PatchCosts(noise(3, 5, 7), noise(3, 5, seed=1), pairs + pairs.mT, strips)
    em, starts = PatchEM(costs, grids), [[0, 1, 2, 3, 4, 0], [2, 2, 5, 5, 5, 5], [3, 5, 5, 5, 5, 5]]
    first = 6 * torch.arange(3).view(3, 1, 1)  # each item has 5 patches and the blank
    swept = em.sweep(torch.tensor(starts)[..., None] + first, ignore_later=False)
    for item, grid in enumerate(grids):
        places, own = starts[item][: grid.cells], [each[item] for each in costs]
        for cell in range(grid.cells):
            options = ([*places[:cell], n, *places[cell + 1 :]] for n in range(5))
            places = min(options, key=partial(energy_of, own, grid))
        assert (swept - first)[item, : grid.cells, 0].tolist() == places
        torch.testing.assert_close(em.energy(swept)[item, 0], energy_of(own, grid, places))


def test_adjacent_cells_differ_in_colour():
    for counts in product(range(2, 6), repeat=2):
        grid = PatchGrid((8, 8), counts, (4, 4), 1, (6, 6))
        for cell in range(grid.cells):
            assert grid.colour(cell) not in map(grid.colour, grid.neighbors(cell))


def test_items_with_different_grids_get_what_they_would_alone():
    sources = torch.stack([discs()[:, :128, 128:], noise(1, 128, 128), discs()[:, 128:, 128:]])
    module, generator = tt.InverseSynthesis(48, neighborhood=4, iterations=2), seeded()
    alone = [module(each, generator=generator) for each in sources]
    together = module(sources, generator=seeded())
    assert torch.equal(together.coords, torch.stack([each.coords for each in alone]))
    torch.testing.assert_close(together.energy, torch.stack([each.energy for each in alone]))


def test_a_compaction_keeps_whole_elements_and_the_whole_range():
    x, control = discs(), ramp(256, 256)
    start, z = (
        tt.InverseSynthesis(96, iterations=n)(x, control, generator=seeded()) for n in (0, 2)
    )
    assert whole_discs(z.texture) > max(whole_discs(start.texture), 0.5)
    assert z.control.min() < 0.25 < 0.75 < z.control.max()


def test_a_plain_region_gets_its_share_of_the_compaction_and_of_an_output():
    is_rough = (ramp(96, 192) > 0.5).float()
    x = is_rough * (0.4 + 0.6 * noise(3, 96, 192)) + 0.05 * noise(3, 96, 192, seed=1)
    z = tt.InverseSynthesis(96, element_size=24, iterations=1)(x, ramp(96, 192), generator=seeded())
    assert 0.3 < (z.texture.mean(0) < 0.2).float().mean() < 0.7
    y = tt.TextureOptimization()(z, target_control=torch.full((96, 96), 0.2), generator=seeded())
    assert (y.texture.mean(0) < 0.2).float().mean() > 0.85


def test_too_small_a_size_names_one_that_holds_the_elements():
    x = discs()[:, :160, 96:]
    with pytest.warns(UserWarning, match="cannot hold") as caught:
        tt.InverseSynthesis(32, iterations=0)(x)
    named = int(re.search(r"size of (\d+)", str(caught[0].message))[1])
    assert 3 * 24 <= named <= tt.InverseSynthesis().suggest_size(x)
    with warnings.catch_warnings(action="error"):
        tt.InverseSynthesis(named, iterations=0)(x)
        tt.InverseSynthesis(32, iterations=0, element_size=8)(x)


def test_the_suggested_size_holds_whole_periods():
    assert tt.InverseSynthesis().suggest_size(noise(3, 25, 25).repeat(1, 5, 5)) % 25 == 0


def test_the_estimated_control_draws_no_elements_unless_asked():
    x = discs()
    slow, fine = (tt.estimate_control(x, smoothness=n) for n in (None, 8))
    assert slow.diff(dim=1).abs().mean() < fine.diff(dim=1).abs().mean() / 4
    assert slow[..., :64].mean() + 0.3 < slow[..., -64:].mean()


def test_the_estimated_control_tells_textures_of_one_colour_apart():
    x = 0.5 + (noise(1, 128, 256) - 0.5) * ramp(128, 256)
    degree = tt.estimate_control(x)
    assert (degree[..., :64].mean() - degree[..., -64:].mean()).abs() > 0.6
