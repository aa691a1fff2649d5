import pickle

import pytest
import torch

import torchtex as tt
from tests.helpers import PARTS, noise, photograph, ramp, seeded
from torchtex._constrained.smooth import attainable, smoothness, wide_blur
from torchtex._ops.images.blur import blur_within
from torchtex._ops.random import RandomStream

STONES = photograph("ballast.png", 2)
SLOPE = ramp(128, 128)


def analogy(*inputs, **settings):
    module = tt.ConstrainedSynthesis(rotations=[0], **{"iterations": 2} | settings)
    return module(*inputs, generator=seeded())


def standard(guide):
    return (guide - guide.mean()) / guide.std().clamp(min=1e-6)


def unmasked(guide):
    return [torch.ones_like(guide[0], dtype=torch.bool)]


@pytest.mark.parametrize(
    ("guide", "expected"),
    [
        (SLOPE, (1, 1)),
        ((ramp(8, 2000) * 255).round(), (1, 1)),
        (blur_within(noise(1, 128, 128), 10), (1, 1)),
        ((SLOPE > 0.5).float(), (0, 1)),
        (torch.zeros(1, 32, 32), (0, 1)),
        (blur_within(noise(1, 128, 128), 2), (0, 0)),
        (noise(1, 8, 8), (0, 0)),
    ],
    ids=["ramp", "8 bits", "clouds", "paints", "flat", "grain", "tiny"],
)
def test_smooth_maps_are_told_from_paints_and_pictures(guide, expected):
    assert smoothness([standard(guide)], unmasked(guide), 20) == expected


def test_only_values_in_short_supply_give_way():
    def moved(guide, target):
        rng = RandomStream(seeded(), "cpu")
        return attainable([guide], unmasked(guide), target, 1, PARTS, rng)

    bell = torch.randn(1, 64, 64, generator=seeded())
    assert (moved(bell, bell.flip(1)) - bell.flip(1)).abs().mean() < 0.1
    assert -2 < moved(bell, torch.full_like(bell, -3)).mean() < -1
    # A rare material that has no substitute is still used.
    rare = standard((SLOPE > 0.98).float())
    assert moved(rare, torch.full_like(rare, rare.max())).min() > 0.9 * rare.max()


def test_a_smooth_control_is_followed_with_large_patches():
    y = analogy(STONES, SLOPE, SLOPE.mT)
    assert y.seams.float().mean() < 0.12
    assert (y.control - SLOPE.mT).abs().mean() < 0.15  # 0.33 if it is ignored
    assert (y.energy.diff() <= 1e-6).all()


def test_a_flat_target_at_the_end_of_the_range_draws_no_grid():
    steps = torch.linspace(-1, 1, 128)
    hill = torch.exp(-4 * (steps[:, None].square() + steps.square()))
    y = analogy(STONES, hill, torch.ones(96, 96))
    assert (y.coords[0] * 128 + y.coords[1]).flatten().bincount().max() <= 10
    assert y.control.mean() > 0.5


def test_a_sharp_target_is_followed_at_its_edges_under_a_smooth_control():
    stripes = torch.arange(96).expand(96, 96) // 12 % 2 == 1
    y = analogy(STONES, SLOPE, 0.2 + 0.6 * stripes)
    assert ((y.control > 0.5) == stripes).float().mean() > 0.9


def test_a_lattice_keeps_its_phase():
    steps = torch.arange(96) % 12 < 3
    grid = (steps[:, None] | steps).float() + 0.1 * noise(1, 96, 96)
    y = analogy(grid, ramp(96, 96), ramp(96, 96).mT).texture > 0.5
    # Unrelated phases agree at half of the pixels, and a slip by one pixel costs about 0.02.
    assert (y[:, 12:, 12:] == y[:, :-12, :-12]).float().mean() > 0.96


def test_patches_grow_with_the_elements():
    source, slope = noise(1, 200, 200), ramp(200, 200)
    small, large = (
        analogy(source, slope, slope.mT[..., :100], element_size=n, iterations=1, candidates=1)
        for n in (24, 40)
    )
    assert small.seams.sum() > 1.2 * large.seams.sum()


def test_a_wide_blur_is_close_to_a_gaussian_and_ignores_masked_pixels():
    mask = SLOPE[0] < 0.7
    found, exact = (f(STONES.where(mask, 9), 6, mask) for f in (wide_blur, blur_within))
    assert (found - exact)[:, mask].abs().mean() < 0.1 * exact[:, mask].std()


def test_a_module_pickled_without_an_element_size_runs():
    module = tt.ConstrainedSynthesis(iterations=1)
    del module.element_size
    y = pickle.loads(pickle.dumps(module))(noise(3, 16, 16), ramp(16, 16), ramp(16, 16))
    assert y.texture.shape == (3, 16, 16)


def test_a_mask_with_soft_edges_draws_shapes_as_paints_do():
    mask = torch.sigmoid(24 * (SLOPE - 0.5))
    everywhere, piecewise = smoothness([standard(mask)], unmasked(mask), 20)
    assert everywhere == 0
    assert piecewise > 0.9
