"""Exact gradients where pixels are blended or resampled, and the relaxed ones of soft matches."""

import pytest
import torch

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.helpers import blotches, noise, ramp, seeded

SOURCE, TARGET = blotches(2, 24, 28).double(), blotches(1, 16, 18, seed=1).double()
CLIP = torch.stack([blotches(1, 12, 14).roll(step, 2) for step in range(12)]).double()
SOFT = [
    lambda **settings: tt.TextureOptimization(iterations=1, **settings),
    lambda **settings: tt.ParallelSynthesis(neighborhood=8, **settings),
]


@pytest.mark.parametrize(
    ("source", "synthesize"),
    [
        (SOURCE, lambda x: tt.InverseSynthesis(8, oriented=True, iterations=0)(x)),
        (SOURCE, lambda x: tt.TextureOptimization(12)(x, target_orientation=0.5)),
        (SOURCE, lambda x: tt.GraphcutSynthesis(30, rotations=(20,), blend="spline")(x)),
        (CLIP, lambda x: tt.VideoLoop(blend="feather")(x)),
    ],
)
def test_the_texture_has_the_exact_gradients_of_the_copy(source, synthesize):
    source = source.clone().requires_grad_()
    y = synthesize(source)
    assert torch.autograd.gradcheck(y.apply, source, fast_mode=True)
    weights = noise(*y.texture.shape).double()
    own, applied = (torch.autograd.grad(x, source, weights) for x in (y.texture, y.apply(source)))
    torch.testing.assert_close(own, applied)


@pytest.mark.parametrize("make", SOFT)
def test_soft_gradients_are_those_of_the_relaxation(make):
    def texture(*inputs):
        return make(temperature=0.5)(*inputs, generator=seeded()).texture

    # On a grid that float32 holds exactly, the tiny steps leave the hard solver's input as it is.
    inputs = [
        (x * 1024).round().div(1024).add(1).requires_grad_() for x in (SOURCE, SOURCE[:1], TARGET)
    ]
    assert torch.autograd.gradcheck(texture, inputs, eps=1e-8, atol=1e-4, fast_mode=True)
    assert all(g.abs().sum() > 1 for g in torch.autograd.grad(texture(*inputs).sum(), inputs))


@pytest.mark.parametrize("make", SOFT)
def test_cooling_gives_the_hard_result(make):
    hard, *soft = (
        make(temperature=t)(SOURCE, SOURCE[:1], TARGET, generator=seeded())
        for t in (0, 1, 0.05, 1e-9)
    )
    gaps = [(y.texture - hard.texture).abs().mean() for y in soft]
    assert gaps[0] > gaps[1] > gaps[2] == 0
    assert all(torch.equal(y.coords, hard.coords) for y in soft)
    assert torch.equal(soft[0].apply(SOURCE), soft[0].texture)


@pytest.mark.parametrize("make", SOFT)
def test_the_gradient_points_the_right_way(make):
    image, target = blotches(3, 48, 48), torch.full((2, 1, 4, 4), 0.5, requires_grad=True)
    y = make(size=32, temperature=0.3)(image, image.mean(0), target, generator=seeded())
    (gradient,) = torch.autograd.grad(y.texture.mean(), target)
    assert (gradient > 0).float().mean() > 0.8


@pytest.mark.parametrize("make", SOFT)
def test_soft_matches_with_labels_masks_and_devices(make):
    def run(image, labels, mask):
        module = make(temperature=1)
        return module(image, labels, labels[:9], source_mask=mask, generator=seeded()).texture

    mask = ramp(24, 28)[0] < 0.8
    inputs = SOURCE.where(mask, torch.nan).half(), ramp(24, 28)[0] > 0.4, mask
    with SimulatedDevice():
        remote = run(*(each.to(DEVICE) for each in inputs)).cpu()
    with torch.device("meta"):
        torch.testing.assert_close(remote, run(*inputs))
