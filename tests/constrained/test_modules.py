import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import blotches, noise, photograph, ramp, seeded, sharpness
from torchtex._constrained.detail import estimate_blur
from torchtex._constrained.luminance import luminance
from torchtex._ops.images.blur import blur_within
from torchtex._ops.search import nearest


def analogy(*inputs, **settings):
    return tt.ConstrainedSynthesis(**{"rotations": (0, 90), "iterations": 2} | settings)(
        *inputs, generator=seeded()
    )


def radius(side):
    steps = torch.arange(side) - side / 2
    return steps[:, None].hypot(steps)


ROCK = photograph(shrink=4)
HALVES = (ramp(128, 128)[0] > 0.5).long()


@pytest.mark.parametrize("keep_best", [False, True])
def test_labels_are_followed_and_the_energy_never_rises(keep_best):
    target = (radius(56) < 18).long()
    y = analogy(ROCK, HALVES, target, keep_best=keep_best)
    assert (y.control == target).float().mean() > 0.97
    assert (y.energy.diff() <= 1e-6).all()
    assert y.energy[-1] < y.energy[0]
    assert keep_best or y.energy[-1] < analogy(ROCK, HALVES, target, placement="random").energy[-1]


def test_thin_strokes_and_tight_curves_survive():
    target = (((radius(64) - 24).abs() < 1.5) | ((radius(64) - 8).abs() < 1.5)).long()
    y = analogy(ROCK, HALVES, target, iterations=4, rotations=(0, 90, 180, 270))
    assert y.control[target == 1].float().mean() > 0.85
    assert y.control[target == 0].float().mean() < 0.03


def test_the_weight_trades_seams_for_agreement():
    x = photograph("ballast.png", 4)
    guide, target = blur_within(x, 1), blur_within(x.flip(1), 1)
    loose, close = (analogy(x, guide, target, control_weight=w, iterations=1) for w in (0.05, 5))
    assert F.mse_loss(close.control, target) < F.mse_loss(loose.control, target) / 2
    assert close.seams.sum() > 2 * loose.seams.sum()


def test_constraints_have_their_own_weights_and_sizes():
    x, across, down = blotches(3, 48, 48), ramp(48, 48), ramp(12, 12).mT
    controls, targets = {"x": across, "y": down}, {"y": ramp(4, 4), "x": ramp(40, 40).mT}
    for name, other in ("xy", "yx"):
        y = analogy(x, controls, targets, control_weight={other: 0}, rotations=[0], iterations=1)
        errors = {"x": y.apply(across) - targets["x"], "y": y.apply(down) - ramp(40, 40)}
        assert errors[name].abs().mean() < 0.15 < errors[other].abs().mean()


def test_each_label_comes_from_the_source_that_has_it():
    controls = [torch.full((32, 40), label) for label in (3, 7)]
    target = torch.where(radius(48) < 15, 7, 3)
    y = analogy([blotches(), blotches(seed=1)], controls, target)
    assert (y.source_index == (target == 7)).float().mean() > 0.97
    with pytest.raises(ValueError, match=r"labels \[5\]"):
        analogy([blotches(), blotches(seed=1)], controls, target.clamp(max=5))


def test_items_with_elements_of_unlike_sizes_make_one_batch():
    batch = torch.stack([noise(3, 200, 200), F.interpolate(ROCK[None, :, :20, :20], 200)[0]])
    y = analogy(batch, ramp(200, 200), ramp(8, 200), iterations=1, candidates=1, rotations=[0])
    assert y.energy.shape == (2, 6)


def test_every_search_goes_through_the_module_s_own(monkeypatch):
    module, calls = tt.ConstrainedSynthesis(iterations=1, candidates=1), []
    module.search.register_forward_hook(lambda *_: calls.append("hook"))
    factors = nearest._distance_factors
    monkeypatch.setattr(nearest, "_distance_factors", lambda *a: calls.append("") or factors(*a))
    module(ROCK, ramp(128, 128), ramp(24, 24))
    assert calls.count("hook") == calls.count("") > 3


def test_paint_may_be_noisy_but_not_foreign():
    def painted(mask, colour):
        paints = torch.tensor([[0.0, 0, 1], colour])[mask.long()].permute(2, 0, 1)
        return (blur_within(paints, 1) + 0.02 * noise(3, *mask.shape)).clamp(0, 1)

    inside, green = radius(64) < 20, [0, 1.0, 0]
    y = analogy(ROCK, painted(HALVES, green), painted(inside, green), iterations=2)
    assert (y.apply(HALVES) == inside).float().mean() > 0.95
    with pytest.raises(ValueError, match="colour #ffffff"):
        analogy(ROCK, (HALVES * 100).byte(), (inside * 255).byte())
    with pytest.raises(ValueError, match="colour #ff0"):
        analogy(ROCK, painted(HALVES, green), painted(inside, [1.0, 0, 0]))


def test_transfer_shows_the_picture():
    picture = (radius(80) < 25).float()
    y = analogy(photograph("ballast.png", 4), None, picture)
    tones = torch.stack([blur_within(luminance(y.texture), 3).flatten(), picture.flatten()])
    assert tones.corrcoef()[0, 1] > 0.7


def test_a_filter_keeps_the_target_s_colours():
    plain = blur_within(blotches(3, 48, 48), 2)
    filtered = (plain + 0.1 * (noise(1, 48, 48) - 0.5)).requires_grad_()
    target = (
        blur_within(blotches(3, 30, 36, seed=1), 2) * torch.tensor([1, 0.5, 0.2])[:, None, None]
    )
    settings = {"match_luminance": True, "iterations": 1, "candidates": 1}
    y = analogy(filtered, plain, target, **settings)
    torch.testing.assert_close(y.texture.diff(dim=0), target.diff(dim=0))
    assert (blur_within(y.texture - target, 3)).abs().mean() < 0.02
    assert sharpness(y.texture) > 2 * sharpness(target)
    assert torch.autograd.grad(y.texture.square().sum(), filtered)[0].abs().sum() > 0
    batch = analogy(torch.stack([filtered, filtered]), plain, target, **settings)
    assert torch.equal(batch.texture[0], y.texture)


@pytest.mark.parametrize(("scale", "match_colors"), [(1, False), (4, False), (4, True)])
def test_detail_is_sharp_and_agrees_with_the_picture(scale, match_colors):
    x = photograph("ballast.png", 1)
    sample, truth = x[:, :96, :96], x[:, 100:164, 100:164]
    small = F.avg_pool2d(truth, 4) if scale == 4 else blur_within(truth, 2)
    module = tt.DetailSynthesis(scale, match_colors=match_colors, iterations=1)
    y = module(sample, small, generator=seeded())
    assert 0.75 < sharpness(y.texture) / sharpness(truth) < 1.2
    coarse = F.avg_pool2d(truth, 8)
    assert F.mse_loss(F.avg_pool2d(y.texture, 8), coarse) < 0.3 * coarse.var()


@pytest.mark.parametrize("blur", [0, 1.5, 4.3])
def test_the_blur_is_estimated(blur):
    x = photograph("ballast.png", 1)
    found = estimate_blur([x[..., :128]], [None], blur_within(x[..., 128:], blur) / 2)
    assert found == pytest.approx(blur, rel=0.25)


@pytest.mark.filterwarnings("ignore:target_control runs from")
def test_a_dim_photograph_is_no_painting():
    dim = photograph("stone_wall.png", 8) / 5
    target = dim.clone()
    target[:, :8] = 0.9
    assert analogy(dim, dim, target, iterations=1).texture.shape == dim.shape


def test_a_grey_picture_leaves_alpha_alone():
    opaque = torch.cat([blotches(), torch.ones(1, 32, 40)])
    y = tt.DetailSynthesis(2, match_colors=True, iterations=1)(opaque, noise(1, 8, 8))
    assert (y.texture[3] == 1).all()


X, MAP = blotches(), ramp(32, 40)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: analogy(X, MAP), ValueError, "target_control is missing"),
        (lambda: analogy(X, {"a": MAP}, {"b": MAP}), ValueError, "same names"),
        (lambda: analogy(X, {"a": MAP}, MAP), ValueError, "same names"),
        (lambda: analogy(X, MAP, MAP, control_weight={"a": 1}), ValueError, r"names \['a'\]"),
        (lambda: analogy(X, None, MAP > 0), TypeError, "holds labels"),
        (lambda: analogy(X, MAP > 0, MAP > 0, match_luminance=True), TypeError, "needs pictures"),
        (lambda: analogy(X, None, MAP / 0), ValueError, "target_control holds NaN"),
        (lambda: tt.ConstrainedSynthesis(rotations=[45]), ValueError, "multiples of 90"),
        (lambda: tt.ConstrainedSynthesis(neighborhood=0), ValueError, "neighborhood"),
        (lambda: tt.DetailSynthesis(0.5), ValueError, "scale must be from 1"),
        (lambda: tt.DetailSynthesis()(X, X[:2]), ValueError, "2 channels"),
        (lambda: tt.DetailSynthesis()(X, X / 0), ValueError, "low_resolution holds NaN"),
    ],
)
def test_bad_requests(call, error, message):
    with pytest.raises(error, match=message):
        call()
