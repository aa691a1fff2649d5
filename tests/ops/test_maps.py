import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import blotches, noise
from torchtex._ops.checks.maps import copy_pixels, fit_map
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.images.morphology import erode


@pytest.mark.parametrize("coarse", [(4, 6), (5, 7), (18, 26), (19, 27), (1, 1)])
def test_a_coarser_map_may_be_rounded_either_way(coarse):
    control = noise(2, *coarse)
    expected = F.interpolate(control[None], (37, 53), mode="bilinear")[0]
    assert torch.equal(fit_map("control", control, (37, 53), "it"), expected)


@pytest.mark.parametrize("shape", [(6, 4), (20, 20), (74, 106), (37, 52)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match=f"{shape[0]} x {shape[1]}.*37 x 53"):
        fit_map("control", noise(*shape), (37, 53), "it")


def test_labels_are_never_interpolated():
    labels = torch.tensor([[0, 2**40]])
    assert fit_map("control", labels, (2, 4), "it").tolist() == [[0, 0, 2**40, 2**40]] * 2


@pytest.mark.parametrize(
    "full",
    [
        torch.tensor(1.0),
        torch.tensor(255.0),
        torch.tensor(1).byte(),
        torch.tensor(255).byte(),
        torch.tensor(1),
    ],
)
def test_masks_of_any_scale(full):
    mask = torch.tensor([[False, True]])
    assert torch.equal(as_mask("mask", mask * full), mask)


@pytest.mark.parametrize("size", [(1, 1), (3, 5), (7, 2), (20, 2)])
def test_erode_equals_checking_every_window(size):
    usable = noise(12, 13) > 0.05
    padded = F.pad(usable, (0, size[1] - 1, 0, size[0] - 1))
    assert torch.equal(
        erode(usable, size), padded.unfold(0, size[0], 1).unfold(1, size[1], 1).all(3).all(2)
    )


def test_apply_keeps_a_map_s_layout():
    y = tt.TextureOptimization(12)(blotches())
    labels = torch.arange(32 * 40).view(32, 40)
    assert torch.equal(y.apply(labels), y.coords[0] * 40 + y.coords[1])
    assert y.apply(noise(5, 2, 32, 40)).shape == (5, 2, 12, 12)
    assert y.apply(noise(2, 8, 10)).shape == (2, 12, 12)
    with pytest.raises(ValueError, match=r"12 x 12.*32 x 40"):
        y.apply(y.texture)


def test_pixels_are_copied_in_chunks_as_by_indexing(monkeypatch):
    monkeypatch.setattr("torchtex._ops.checks.maps.chunk_length", lambda *_: 2)
    maps = torch.arange(2 * 3 * 200 * 200).view(2, 1, 3, 200, 200)
    source_index = (torch.arange(20).view(5, 4) % 3 - 1).short()
    coords = torch.arange(160, 200).view(2, 5, 4).short()
    expected = maps[source_index.long(), 0, :, *coords.long()].movedim(-1, 0) * (source_index >= 0)
    assert torch.equal(copy_pixels(list(maps), source_index[None], coords[None])[0], expected)
