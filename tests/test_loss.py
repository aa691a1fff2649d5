import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.helpers import noise, seeded
from torchtex._ops.search import nearest as search


def by_the_formula(
    z, x, neighborhood=8, alpha=0.01, terms="both", levels=1, stride=1, tileable=False
):
    losses = []
    for level in range(levels):
        small_z, small_x = (F.avg_pool2d(each, 2**level) for each in (z, x))
        if tileable:
            small_z = F.pad(small_z, (0, neighborhood - 1) * 2, "circular")
        of_z, of_x = (F.unfold(each, neighborhood, stride=stride).T for each in (small_z, small_x))
        errors = (of_x[:, None] - of_z).square().mean(2)
        inverse, forward = errors.amin(1).mean(), errors.amin(0).mean()
        losses.append(
            {"both": inverse + alpha * forward, "inverse": inverse, "forward": forward}[terms]
        )
    return sum(losses) / levels


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"neighborhood": 1, "alpha": 1},
        {"neighborhood": 3, "levels": 3, "alpha": 0},
        {"terms": "inverse", "stride": 2},
        {"terms": "forward", "tileable": True},
    ],
    ids=str,
)
def test_values_and_gradients_are_equation_1(settings, monkeypatch):
    monkeypatch.setattr(search, "chunk_length", lambda each, _: max(48**2 // each, 1))
    z, x = (
        noise(5, *shape, seed=sum(shape)).double().add(100).requires_grad_()
        for shape in ((13, 17), (21, 19))
    )
    found, expected = tt.BidirectionalLoss(**settings)(z, x), by_the_formula(z, x, **settings)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each, (z, x)) for each in (found, expected)))


def test_batches():
    z, x = noise(3, 2, 10, 10), noise(2, 12, 14, seed=1)
    each = torch.stack([by_the_formula(item, x) for item in z])
    for reduction, expected in (("none", each), ("sum", each.sum()), ("mean", each.mean())):
        torch.testing.assert_close(tt.BidirectionalLoss(reduction=reduction)(z, x), expected)


def test_sampling_estimates_the_whole():
    z, x = noise(1, 30, 30), noise(1, 40, 40, seed=1)
    module = tt.BidirectionalLoss(neighborhood=3, alpha=1, max_patches=200)
    first, again, other = (module(z, x, generator=seeded(seed)) for seed in (0, 0, 1))
    assert first == again != other
    assert first.item() == pytest.approx(by_the_formula(z, x, 3, 1).item(), rel=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.half, torch.bfloat16])
def test_flat_images_have_finite_gradients(dtype):
    z = torch.ones(3, 12, 12, dtype=dtype, requires_grad=True)
    with torch.autocast("cpu"):
        loss = tt.BidirectionalLoss()(z, torch.full((3, 9, 9), 255, dtype=torch.uint8))
    assert (loss, loss.dtype) == (0, torch.float32)
    assert not torch.autograd.grad(loss, z)[0].any()


def test_no_distance_matrix_is_kept_for_the_backward_pass():
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()), lambda _: None
    ):
        tt.BidirectionalLoss(neighborhood=2)(noise(1, 60, 60).requires_grad_(), noise(1, 60, 60))
    assert 0 < max(sizes) <= 4 * 60 * 60


def test_work_stays_on_the_device():
    z, x = noise(2, 12, 12), noise(2, 14, 14, seed=1)
    with SimulatedDevice():
        remote = tt.BidirectionalLoss()(z.to(DEVICE), x.to(DEVICE)).cpu()
    with torch.device("meta"):
        assert remote == tt.BidirectionalLoss()(z, x)


@pytest.mark.parametrize(
    ("prediction", "error", "message"),
    [
        (noise(3, 7, 20), ValueError, "7 x 20, too small"),
        (noise(2, 9, 9), ValueError, "agree in channels"),
        (noise(3, 3, 9, 9), ValueError, "batch size"),
        (noise(3, 9, 9) / 0, ValueError, "NaN"),
        (noise(3, 9, 9).long(), TypeError, "amounts"),
    ],
)
def test_bad_input(prediction, error, message):
    with pytest.raises(error, match=message):
        tt.BidirectionalLoss()(prediction, noise(2, 3, 9, 9))


@pytest.mark.parametrize("max_patches", [None, 9])
def test_a_batch_that_is_split_gives_the_same_losses(max_patches, monkeypatch):
    loss = tt.BidirectionalLoss(neighborhood=3, max_patches=max_patches, reduction="none")
    pair = noise(3, 2, 8, 9), noise(2, 10, 7, seed=1)
    together = loss(*pair, generator=seeded())
    monkeypatch.setattr("torchtex._loss._BATCH_VALUES", 1)
    torch.testing.assert_close(loss(*pair, generator=seeded()), together)
