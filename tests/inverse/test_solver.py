import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import PARTS, blotches, border_step, noise, photograph, seeded, sharpness
from torchtex._inverse.basic import exhaustive
from torchtex._inverse.objective import Objective
from torchtex._inverse.torus import Torus
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import CAREFUL, QUICK, cluster

CPU = torch.device("cpu")


def coverage(texture, compaction, wrap=False):
    windows = tt.Neighborhoods(8, stride=5)(texture), tt.Neighborhoods(8, wrap=wrap)(compaction)
    return tt.PatchSearch()(*windows).distances.mean()


@pytest.fixture(scope="module")
def problem():
    x, z = noise(2, 9, 10), noise(2, 6, 8, seed=1)
    atlas = Atlas.of_image(x.permute(1, 2, 0), (False, False), 0)
    torus, samples = Torus((6, 8), 4, CPU), atlas.corners((4, 4))
    objective = Objective(atlas, torus, samples, torch.full((42,), 1 / 42), 0.3)
    compaction = torus.atlas_of(z.permute(1, 2, 0))
    inverse = exhaustive(atlas, samples, compaction, torus.corners, 4, PARTS)
    forward = exhaustive(compaction, torus.lattice_corners, atlas, samples, 4, PARTS)
    return x, z, objective, objective.rematch(compaction, inverse, forward, None)


def equation_1(x, z):
    of_x = tt.Neighborhoods(4)(x)
    every_z, some_z = (tt.Neighborhoods(4, stride=stride, wrap=True)(z) for stride in (1, 2))
    inverse = (of_x[:, None] - every_z).square().sum(2).amin(1).mean()
    forward = (some_z[:, None] - of_x).square().sum(2).amin(1).mean()
    return (inverse + 0.3 * forward) / 16


def test_the_energy_is_equation_1(problem):
    x, z, _, matching = problem
    torch.testing.assert_close(matching.energy[0], equation_1(x, z))


def test_the_votes_give_the_gradient_of_equation_1(problem):
    x, z, objective, matching = problem
    pixels, z = z.permute(1, 2, 0), z.clone().requires_grad_()
    mean, weight = objective.mean_vote(matching, objective.x)
    (gradient,) = torch.autograd.grad(equation_1(x, z), z)
    torch.testing.assert_close(2 * weight * (pixels - mean) / 48, gradient.permute(1, 2, 0))


def test_a_match_stays_until_a_better_one_is_found(problem):
    _, z, objective, best = problem
    compaction = objective.torus.atlas_of(z.permute(1, 2, 0))
    kept = objective.rematch(compaction, 0 * best.inverse[:, None], 0 * best.forward[:, None], best)
    assert all(map(torch.equal, kept, best))


@pytest.mark.parametrize(("growth", "count"), [(CAREFUL, 8), (QUICK, 16)])
def test_clusters_find_separate_groups(growth, count):
    sizes = torch.tensor([100, 5, 30, 65])
    groups = torch.arange(4).repeat_interleave(sizes)
    found = cluster(
        torch.eye(4)[groups] * 10 + noise(200, 4), count, RandomStream(seeded(), CPU), growth
    )
    assert len(found.centres) == count
    torch.testing.assert_close(
        torch.zeros(4).index_add(0, groups[found.centres], found.shares), sizes / 200
    )


@pytest.mark.parametrize(("solver", "alpha"), [("discrete", 0), ("discrete", 1), ("basic", 0.01)])
def test_the_energy_never_rises_within_a_level(solver, alpha):
    module = tt.InverseSynthesis((32, 35), alpha=alpha, solver=solver, iterations=3)
    z = module(photograph(shrink=8), generator=seeded())
    assert z.energy_level.unique().tolist() == [0, 1]
    for level in (0, 1):
        assert (z.energy[z.energy_level == level].diff() <= 1e-6).all()
    assert z.energy[-1] < z.energy[z.energy_level == 0][0]


def test_a_photograph_s_compaction_beats_crops_and_its_start():
    x = photograph(shrink=4)
    control = tt.estimate_control(x, smoothness=4)
    start, z = (
        tt.InverseSynthesis(48, iterations=n)(x, control, generator=seeded()).texture
        for n in (0, 4)
    )
    crops = [x[:, r : r + 48, c : c + 48] for r in (0, 40, 80) for c in (0, 40, 80)]
    assert coverage(x, z) < min(coverage(x, each) for each in [start, *crops])
    assert sharpness(z) > 0.9 * sharpness(x)
    # It tiles: the step across its borders is smaller than that of a typical crop.
    own, *of_crops = (border_step(each, 1) + border_step(each, 2) for each in [z, *crops])
    assert own < torch.stack(of_crops).median()


def test_least_squares_reaches_a_lower_energy_than_copying():
    x = photograph(shrink=8)
    modules = (tt.InverseSynthesis(24, solver=name, iterations=2) for name in ("basic", "discrete"))
    results = (module(x, generator=seeded()).texture for module in modules)
    basic, discrete = (coverage(x, z, wrap=True) for z in results)
    assert basic < discrete


def test_even_a_one_pixel_class_is_kept():
    labels = torch.zeros(64, 64, dtype=torch.int64)
    labels[:, 30:], labels[0, 0], labels[50, 20] = 7, -3, 1000
    z = tt.InverseSynthesis(32, iterations=2)(blotches(3, 64, 64), labels, generator=seeded())
    assert z.control.unique().tolist() == [-3, 0, 7, 1000]


def test_every_source_of_a_list_is_covered():
    z = tt.InverseSynthesis(48, iterations=1)(
        [noise(3, 40, 40), noise(3, 50, 30) + 2], generator=seeded()
    )
    assert 0.15 < z.source_index.float().mean() < 0.85


@pytest.mark.parametrize(
    "setting",
    [
        {"alpha": -1},
        {"alpha": float("nan")},
        {"iterations": -1},
        {"neighborhood": 0},
        {"neighborhood": 7},
        {"control_weight": -1},
        {"solver": "fast"},
    ],
    ids=str,
)
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        tt.InverseSynthesis(**setting)


def test_the_degree_follows_a_progression_that_bends():
    turn = torch.linspace(0, 4.5, 256)
    colours = torch.stack([turn.cos(), turn.sin(), turn / 20])[:, None] + noise(3, 32, 256) / 10
    degree = F.avg_pool1d(tt.estimate_control(colours).mean(1), 16)[0]
    assert (degree.diff().abs() > 0.02).all()
    assert degree.diff().sign().sum().abs() == 15


def test_the_degree_of_odd_inputs():
    assert not tt.estimate_control(torch.ones(2, 3, 5, 1)).any()
    mask = torch.arange(40).expand(32, 40) > 9
    degree = tt.estimate_control(blotches().where(mask, torch.nan), source_mask=mask)
    assert degree[0, :, 12].mean() < 0.3 < 0.7 < degree[0, :, -1].mean()


def test_the_basic_solver_reports_the_image_that_it_returns():
    x = blotches(1, 24, 24)
    start, stepped = (
        tt.InverseSynthesis(12, solver="basic", iterations=n)(x, generator=seeded()) for n in (0, 1)
    )
    assert torch.equal(start.texture, start.apply(x))
    for z in (start, stepped):
        loss = tt.BidirectionalLoss(tileable=True)(z.texture, x) / x.var(correction=0)
        assert z.energy[-1] == pytest.approx(loss.item(), rel=0.03)
