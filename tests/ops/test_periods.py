import pytest
import torch
import torch.nn.functional as F

from tests.graphcut.scenes import pebbles, wall
from tests.helpers import blotches, noise, photograph, stripes
from torchtex._graphcut.patch_size import TextureScale
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.periods import autocorrelation
from torchtex._ops.images.pyramid import colour_maps


def periods(image, mask=None):
    return TextureScale(colour_maps([Source(image, None, mask)])).periods[0]


def test_the_autocorrelation_equals_the_direct_sums():
    known = noise(5, 12, seed=1) > 0.2
    values = noise(2, 5, 12) * known
    for shift, found in enumerate(autocorrelation(values, known)[:8]):
        products = values[..., shift:] * values[..., : 12 - shift]
        pairs = known[:, shift:] & known[:, : 12 - shift]
        assert abs(found - products.sum() / pairs.sum()) < 1e-5


def test_a_wall_repeats_after_two_courses_at_any_resolution():
    assert periods(wall()) == (20, 24)
    larger = F.interpolate(wall()[None], scale_factor=2.7, mode="bilinear")[0]
    assert periods(larger) == pytest.approx((54, 64.8), abs=0.2)


def test_masked_pixels_are_not_read():
    mask = torch.ones(128, 128, dtype=torch.bool)
    mask[30:70, 50:90] = False
    assert periods(wall().where(mask, torch.nan), mask) == (20, 24)


def test_stripes_have_one_period():
    assert periods(stripes(96, 96, 0)) == (pytest.approx(2 * torch.pi, abs=0.05), None)


def test_irregular_textures_have_none():
    photographs = [photograph(name) for name in ("ballast.png", "stone_wall.png")]
    for image in (*photographs, pebbles()[0], blotches(1, 64, 64), torch.ones(1, 64, 64)):
        assert periods(image) == (None, None)
