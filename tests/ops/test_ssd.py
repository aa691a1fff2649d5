import itertools

import pytest
import torch

import torchtex as tt
from tests.helpers import noise


def direct(image, template, mask, wrap):
    window = template.shape[1:]
    counts = [n if wrap else n - w + 1 for n, w in zip(image.shape[1:], window, strict=True)]
    costs = torch.zeros(counts, dtype=torch.float64)
    for offset in itertools.product(*map(range, counts)):
        moved = image.roll([-t for t in offset], list(range(1, image.ndim)))
        costs[offset] = (mask * (moved[(..., *map(slice, window))] - template) ** 2).sum()
    return costs


@pytest.mark.parametrize(
    ("grid", "window"),
    [
        ((40,), (31,)),
        ((9, 11), (2, 3)),
        ((13, 11), (7, 6)),
        ((7, 7), (7, 7)),
        ((5, 6, 7), (2, 2, 2)),
        ((5, 6, 7), (3, 4, 3)),
    ],
)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("wrap", [False, True])
def test_equals_the_direct_sums(grid, window, masked, wrap):
    image, template = noise(3, *grid) + 500, noise(3, *window, seed=1) + 500
    mask = (noise(*window, seed=2) - 0.3).clamp(min=0) if masked else None
    costs = tt.SSD(dims=len(grid), wrap=wrap)(image, template, mask)
    expected = direct(image, template, 1 if mask is None else mask, wrap)
    torch.testing.assert_close(costs.double(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("mask", [noise(6, 6, seed=2) > 0.5, noise(2, 6, 6, seed=2) > 0.5])
@pytest.mark.parametrize("wrap", [False, True])
def test_batches_and_unread_pixels(mask, wrap):
    images, templates = noise(2, 1, 9, 9), noise(2, 1, 6, 6, seed=1)
    costs = tt.SSD(wrap=wrap)(images, templates.where(mask.unsqueeze(-3), torch.nan), mask)
    expected = direct(images[1], templates[1], mask.expand(2, 6, 6)[1], wrap)
    torch.testing.assert_close(costs[1], expected.float())


@pytest.mark.parametrize("side", [2, 6])
def test_gradients(side):
    inputs = [noise(1, n, n, dtype=torch.float64, seed=n).requires_grad_() for n in (7, side)]
    assert torch.autograd.gradcheck(tt.SSD(), inputs)


@pytest.mark.parametrize(
    ("template", "mask", "message"),
    [
        (noise(1, 9, 2), None, "must fit"),
        (noise(2, 2, 2), None, "channels"),
        (noise(1, 2, 2), noise(3, 2), "mask is"),
        (noise(1, 2, 2), -noise(2, 2), "at least 0"),
    ],
)
def test_errors(template, mask, message):
    with pytest.raises(ValueError, match=message):
        tt.SSD()(noise(1, 8, 8), template, mask)
