import itertools

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import noise

CASES = list(itertools.product([1, (2, 3), 5], [1, (3, 2)], [False, True, (False, True)]))


@pytest.mark.parametrize(("size", "stride", "wrap"), CASES)
def test_equals_unfold(size, stride, wrap):
    module, images = tt.Neighborhoods(size, stride=stride, wrap=wrap), noise(2, 3, 7, 9)
    down, across = (
        (side - 1) * wraps for side, wraps in zip(module.size, module.wrap, strict=True)
    )
    padded = F.pad(images, (0, across, 0, down), mode="circular")
    assert torch.equal(module(images), F.unfold(padded, size, stride=stride).mT)


@pytest.mark.parametrize(("size", "stride", "wrap"), [*CASES, (12, 1, True)])
def test_fold_is_the_adjoint_and_the_gradient(size, stride, wrap):
    module = tt.Neighborhoods(size, stride=stride, wrap=wrap)
    image = noise(3, 7, 9, dtype=torch.float64).requires_grad_()
    weights = noise(*module(image).shape, seed=1, dtype=torch.float64)
    (gradient,) = torch.autograd.grad((module(image) * weights).sum(), image)
    torch.testing.assert_close(module.fold(weights, (7, 9)), gradient)


def test_sixteen_bits_are_kept():
    image = torch.tensor([[[0, 65535, 40000]]], dtype=torch.uint16)
    assert tt.Neighborhoods((1, 2))(image).tolist() == [[0, 65535], [65535, 40000]]


def test_errors():
    with pytest.raises(ValueError, match="3 x 9, smaller"):
        tt.Neighborhoods(4)(noise(1, 3, 9))
    with pytest.raises(ValueError, match="size they were taken from"):
        tt.Neighborhoods(2).fold(noise(5, 4), 9)
    with pytest.raises(ValueError, match="stride"):
        tt.Neighborhoods(2, stride=0)
