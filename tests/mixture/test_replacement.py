from itertools import product

import numpy as np
import pytest
import torch

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice, is_remote
from tests.helpers import blotches, noise, ramp, seeded
from torchtex._mixture.holes import dilate, hole_groups, surroundings
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.blur import blur
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps

X = blotches(3, 48, 56)
HOLE = torch.zeros(48, 56, dtype=torch.bool)
HOLE[14:26, 20:35] = HOLE[40:, :5] = HOLE[3, 50] = True


def fill(*inputs, call=None, **settings):
    return tt.TextureReplacement(**settings)(*inputs, generator=seeded(), **call or {})


OTHERS = [blotches(seed=1), blotches(1, 20, 20)]


@pytest.mark.parametrize("textures", [None, OTHERS], ids=["own", "other"])
def test_the_rest_stays_and_the_hole_has_no_influence(textures):
    a, b = (fill(X.where(~HOLE, junk), HOLE, textures) for junk in (torch.nan, 1e9))
    assert torch.equal(a.texture, b.texture)
    assert torch.equal(a.texture[:, ~HOLE], X[:, ~HOLE])
    assert torch.equal(a.apply([X, *(textures or [])]), a.texture)
    assert torch.equal(a.source_index > 0, HOLE & bool(textures))
    assert a.energy.isfinite().all()
    assert torch.equal(fill(X, torch.zeros(48, 56), textures).texture, X)


def test_a_batch_of_masks_with_other_textures_on_a_device():
    x, *others = ((each * 200).byte() for each in [X, *OTHERS])
    holes, generator = torch.stack([HOLE, torch.zeros_like(HOLE)])[:, None], seeded()
    with torch.device("meta"), SimulatedDevice():
        moved = [each.to(DEVICE) for each in (x, holes, *others)]
        batch = tt.TextureReplacement()(*moved[:2], moved[2:], generator=generator)
        assert is_remote(batch.texture)
    assert torch.equal(batch.texture, torch.stack([fill(x, HOLE, others).texture, x]))


def test_gradients_reach_every_pixel_but_the_hole_s():
    x = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(fill(x, HOLE, OTHERS).texture.sum(), x)
    assert torch.equal(gradient, (~HOLE).float().expand_as(x))


def test_a_lattice_continues():
    x = noise(3, 7, 9).repeat(1, 14, 12)
    hole = torch.zeros(98, 108, dtype=torch.bool)
    hole[30:70, 35:80] = True
    assert torch.equal(fill(x * ~hole, hole).texture, x)


def test_the_energy_is_that_of_the_seams_and_of_the_border():
    hole = torch.zeros(48, 56, dtype=torch.bool)
    hole[16:30, 20:36] = True
    y, colours = fill(X, hole), colour_maps([Source(X, None, ~hole)])[0].features
    padded = torch.nn.functional.pad(colours, [2] * 4, "replicate").permute(1, 2, 0).numpy()
    coords, total = y.coords.permute(1, 2, 0).numpy() + 2, 0.0
    for p, step in product(hole.nonzero().numpy(), np.argwhere(np.ones((5, 5))) - 2):
        own, other = coords[*p], coords[*(p + step)]
        gap = np.linalg.norm(padded[*(own + step)] - padded[*other])
        # Each seam is met from both sides, and each side adds one of its two gaps.
        total += gap * (abs(step).sum() == 1 if hole[*(p + step)] else 0.4)
    assert y.energy.item() == pytest.approx(total / hole.sum().item(), rel=1e-4)


def test_the_source_mask_limits_what_is_copied():
    allowed = ramp(48, 56)[0] > 0.7
    assert fill(X, HOLE, call={"source_mask": allowed}).apply(allowed)[HOLE].all()


def test_weights_choose_the_texture_and_may_be_zero_outside():
    left = ramp(48, 56)[0] < 0.5
    y = fill(X, HOLE, [blotches(), blotches(seed=1)], torch.stack([left, ~left]) & HOLE)
    assert torch.equal(y.source_index, HOLE * (2 - left.long()))


def test_masks_as_people_make_them():
    def replaced(mask, **settings):
        return fill(X, mask, noise(3, 80, 80), **settings).source_index == 1

    hole = dilate(HOLE, 1)
    hole[:6] = False
    grey = hole.byte() * 255
    soft = (blur(hole.float(), 0.4, 2) + 0.05 * noise(48, 56)).clamp(0, 1)
    red = torch.stack([grey, 0 * grey, 0 * grey])
    layer = torch.cat([0 * red, grey[None]])
    for mask in (
        hole.long(),
        hole.byte(),
        grey,
        soft,
        red,
        layer,
        torch.cat([red, 0 * grey[None] + 255]),
    ):
        assert torch.equal(replaced(mask), hole)
    assert torch.equal(replaced(255 - grey, invert=True), hole)
    assert torch.equal(replaced(HOLE, margin=1), dilate(HOLE, 1))


def test_transparent_pixels_and_their_slivers_are_the_default_hole():
    alpha = torch.ones(48, 56)
    alpha[10:20, 10:20], alpha[21, 10:20] = 0, 0.9
    y = fill(torch.cat([X, alpha[None]]))
    assert (y.texture[3] == 1).all()
    assert (y.texture[:3] != X).any(0).nonzero()[[0, -1]].tolist() == [[10, 10], [21, 19]]
    assert (y.texture[:3] != X).any(0).sum() == 120


def test_far_holes_are_filled_apart_from_their_own_surroundings():
    hole = torch.zeros(40, 900, dtype=torch.bool)
    hole[10:20, 60:70] = hole[20:25, 800:810] = True
    assert list(hole_groups(hole)) == [Box((10, 60), (10, 10)), Box((20, 800), (5, 10))]
    assert fill(noise(1, 40, 900).where(~hole, torch.nan), hole).texture.isfinite().all()
    near = surroundings(Box((60, 60), (10, 10)), torch.ones(2000, 2000, dtype=torch.bool))
    assert near.start == (0, 0)
    assert 70 < min(near.size) <= max(near.size) < 500


@pytest.mark.parametrize(
    ("inputs", "call", "message"),
    [
        ([X, torch.ones(48, 56)], {}, "covers the whole image"),
        ([X, ramp(48, 56) > 0.04], {}, "no patch of 4 x 4"),
        ([X, HOLE], {"source_mask": HOLE}, "no patch of 4 x 4"),
        ([X], {}, "no alpha channel"),
        ([X, HOLE[1:]], {}, "mask is 47 x 56"),
        ([X / HOLE, HOLE], {}, "NaN"),
        ([X, HOLE, None, HOLE], {}, "pass textures too"),
    ],
)
def test_bad_requests(inputs, call, message):
    with pytest.raises(ValueError, match=message):
        fill(*inputs, call=call)


@pytest.mark.parametrize("thin", [noise(48, 56) < 0.3, (torch.arange(56) % 4 == 0).expand(48, 56)])
def test_dust_and_nets(thin):
    hole = thin | HOLE
    y = fill(X.where(~hole, torch.nan), hole)
    assert not y.apply(hole).any()
    assert torch.equal(y.texture[:, ~hole], X[:, ~hole])
    assert (y.texture - X)[:, thin & ~HOLE].abs().mean() < 0.5 * (X - X.mean()).abs().mean()


def test_masks_that_only_look_marked():
    clear_white = torch.cat([torch.ones(3, 48, 56), torch.zeros(1, 48, 56)])
    for mask in (clear_white, HOLE.byte() * 3):
        assert torch.equal(fill(X, mask).texture, X)


def test_an_earlier_result_keeps_its_control():
    earlier = tt.GraphcutSynthesis((48, 56))(X, ramp(48, 56))
    y = fill(earlier, HOLE)
    assert torch.equal(y.control, y.apply(earlier.control))


def test_the_energy_is_per_replaced_pixel(monkeypatch):
    mask = torch.zeros(128, 128, dtype=torch.bool)
    mask[56:72, 56:72] = True
    energies = []
    for context in (16, 48):
        monkeypatch.setattr("torchtex._mixture.replacement.CONTEXT", context)
        y = fill(noise(3, 128, 128), mask, noise(3, 200, 200, seed=1))
        energies.append(y.energy.item())
    assert energies[1] == pytest.approx(energies[0], rel=0.3)
