import pytest
import torch
import torch.nn.functional as F

from torchtex._ops.checks.sources import Source
from torchtex._ops.images.elements import estimate_element_size


def cells(size, side=384, seed=0):
    """Dark cracks between cells that are about `size` pixels across."""
    sites = torch.rand((side // size) ** 2, 2, generator=torch.Generator().manual_seed(seed)) * side
    pixels = torch.cartesian_prod(torch.arange(side), torch.arange(side)).float()
    nearest = torch.cdist(pixels, sites).topk(2, largest=False).values
    return (nearest.diff() / (size / 8)).clamp(max=1).view(1, side, side)


@pytest.mark.parametrize("size", [12, 24, 48])
def test_the_estimate_is_near_the_size_of_cells(size):
    assert size / 1.6 < estimate_element_size([Source(cells(size))]) < size * 1.6


def test_twice_the_resolution_doubles_the_estimate():
    small = cells(24, 192)
    large = F.interpolate(small[None], scale_factor=2, mode="bicubic")[0]
    ratio = estimate_element_size([Source(large)]) / estimate_element_size([Source(small)])
    assert ratio == pytest.approx(2, rel=0.15)


def test_noise_has_small_elements_whatever_its_trend():
    noise = torch.rand(3, 256, 256, generator=torch.Generator().manual_seed(0))
    assert estimate_element_size([Source(noise + torch.linspace(0, 3, 256))]) <= 8


def test_masked_pixels_have_no_say():
    image, mask = cells(24, 192), torch.ones(192, 192, dtype=torch.bool)
    mask[40:120, 60:130] = False
    sizes = {
        estimate_element_size([Source(image.where(mask, filler), None, mask)])
        for filler in (0.0, 9.0, torch.nan)
    }
    assert len(sizes) == 1
