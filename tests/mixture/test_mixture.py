import math

import numpy as np
import pytest
import torch

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.helpers import blotches, noise, photograph, ramp, seeded
from torchtex._mixture.parzen import ParzenDensity, _pick, neighbors
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.random import RandomStream

PAIR = [blotches(3, 20, 22), blotches(3, 18, 18, seed=1) / 2]


def mix(*inputs, **settings):
    return tt.TextureMixture(**settings)(*inputs, generator=seeded())


def test_the_density_equals_the_paper_s_sums():
    y, around, heat = noise(1, 6, 7), noise(1, 1, 9, seed=1), noise(1, 9, seed=2)
    states = y[:, 1:-1, 1:-1].reshape(-1, 1)
    sample = ParzenDensity(
        FeatureMap(y, torch.ones(6, 7, dtype=torch.bool), (False, False)), 3, states
    )
    found = sample.density(sample.closeness(around, (1 - heat) * neighbors(3, "cpu")))[0]
    h = y.std(correction=0).item() * (4 / (42 * (2 * 9 + 1))) ** (1 / (9 + 4))
    sums = []
    for x in states[:, 0].tolist():
        total = 0
        for row, column in np.ndindex(4, 5):
            window = y[0, row : row + 3, column : column + 3].flatten()
            z = (around[0, 0] - window) * (1 - heat[0])
            z[4] = x - window[4]
            total += math.exp(-z.square().sum() / (2 * h * h))
        sums.append(total)
    torch.testing.assert_close(found, torch.tensor(sums) / sum(sums))
    assert sample.density(sample.closeness(around + 1e3, 1 - heat)).sum().item() == pytest.approx(1)


def test_the_neighborhood_is_that_of_equation_3():
    steps = [(row, column) for row in range(-4, 5) for column in range(-4, 5)]
    assert neighbors(9, "cpu").tolist() == [0 < a * a + b * b <= 17 for a, b in steps]


def test_gibbs_draws_in_proportion_and_icm_takes_the_mode():
    chances, rng = torch.tensor([0.2, 0, 0.6]).expand(4000, 3), RandomStream(seeded(), "cpu")
    shares = _pick(chances, True, rng).bincount() / 4000
    torch.testing.assert_close(shares, torch.tensor([0.25, 0, 0.75]), atol=0.03, rtol=0)
    assert _pick(chances, False, rng).unique().tolist() == [2]


def test_icm_rebuilds_a_pattern():
    stripes = (torch.arange(18) // 2 % 2).float().expand(1, 18, 18)
    y = mix([stripes], size=14, solver="icm", neighborhood=3).texture
    assert y.diff(dim=1).abs().mean() < 0.15 < y.diff(dim=2).abs().mean()


@pytest.mark.parametrize("solver", ["patches", "icm", "gibbs"])
def test_hard_weights_are_obeyed_in_every_form(solver):
    side = ramp(14, 18)[0] > 0.4
    forms = [
        side.long(),
        side.byte(),
        side,
        side.float(),
        [(~side).byte() * 255, side * 7.0],
        torch.stack([~side, side]),
    ]
    forms = forms if solver == "patches" else forms[:1]  # a solver sees them all as one table
    results = [mix(PAIR, weights, solver=solver, neighborhood=3) for weights in forms]
    for y in results:
        assert torch.equal(y.source_index, side.long())
        assert torch.equal(y.texture, results[0].texture)
    assert torch.equal(y.apply(PAIR), y.texture)


@pytest.mark.parametrize("solver", ["patches", "gibbs"])
def test_work_stays_on_the_device(solver):
    weights, generator = ramp(14, 18), seeded()
    module = tt.TextureMixture(solver=solver, neighborhood=3)
    with torch.device("meta"):
        expected = module(PAIR, weights, generator=generator)
    with SimulatedDevice():
        y = module([each.to(DEVICE) for each in PAIR], weights.to(DEVICE), generator=seeded())
    assert torch.equal(y.coords, expected.coords)


def test_the_fast_shares_follow_the_ramp_as_the_model_s_do_but_without_dither():
    sources = [photograph("ballast.png", 2), photograph("stone_wall.png", 2)]
    weights = ramp(256, 256)[0]
    fast = mix(sources, weights).source_index
    exact = mix(
        [x[:, :20, :20] for x in sources], ramp(32, 32)[0], solver="gibbs", neighborhood=3
    ).source_index
    for chosen in (fast, exact):
        eighths = chosen.float().unflatten(1, (8, -1)).mean((0, 2))
        assert (eighths - (torch.arange(8) + 0.5) / 8).abs().max() < 0.15
    assert 0.01 < fast.diff().abs().float().mean() < 0.06


def test_three_sources_and_one_that_is_unused():
    weights = torch.tensor([0.5, 0, 0.2, 0.3])[:, None, None].expand(4, 128, 128)
    y = mix([blotches(seed=n) for n in range(4)], weights)
    shares = y.source_index.flatten().bincount() / 128**2
    torch.testing.assert_close(shares, weights[:, 0, 0], atol=0.07, rtol=0)
    assert shares[1] == 0


def test_flat_sources_leave_the_model_s_energy_finite():
    labels = torch.randint(3, (9, 9), generator=seeded())
    y = mix([PAIR[0] * 0, PAIR[0] * 0 + 1, PAIR[1]], labels, solver="icm")
    assert torch.equal(y.source_index, labels)
    assert y.energy.isfinite().all()


def spoiled(value):
    weights = torch.ones(2, 10, 12)
    weights[:, 3, 5] = value
    return weights


@pytest.mark.parametrize(
    ("weights", "settings", "message"),
    [
        (spoiled(-1), {}, "negative at 1 pixels, the first at row 3, column 5"),
        (spoiled(0), {}, "all zero at 1 pixels, the first at row 3, column 5"),
        (spoiled(torch.nan), {}, "weights holds NaN"),
        (spoiled(2)[0].long(), {}, "name no source.* row 3, column 5"),
        (spoiled(2)[0], {}, "exceed 1.* row 3, column 5"),
        (torch.ones(3, 10, 12), {}, "3 maps for 2 sources"),
        (spoiled(1), {"size": 50}, "10 x 12.*50 x 50"),
        (None, {"size": 2000, "solver": "icm"}, "solver='patches'"),
        (None, {"solver": "icm", "neighborhood": 19}, r"\(18 x 18\) has no neighborhood"),
        (None, {"neighborhood": 4}, "odd"),
    ],
)
def test_bad_requests(weights, settings, message):
    with pytest.raises(ValueError, match=message):
        mix(PAIR, weights, **settings)
