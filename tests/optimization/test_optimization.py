import itertools

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import ROOT, blotches, noise, photograph, ramp, seeded, sharpness
from torchtex._ops.images.atlas import Atlas
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.output import Matches
from torchtex._optimization.quilt import cheapest_seams


@pytest.fixture(scope="module")
def z():
    return tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")


def strongest_repeat(y, shifts):
    """The greatest share of pixels that copy the same source pixel as those one shift away."""
    pixel = (y.coords[0] * 128 + y.coords[1]).short()
    return max((pixel == pixel.roll(s, (0, 1))).sum() for s in shifts if any(s)) / pixel.numel()


def test_seams_equal_enumeration():
    costs = noise(3, 6, 4, 2)
    paths = torch.tensor(list(itertools.product(range(4), repeat=6)))
    paths = paths[(paths.diff().abs() <= 1).all(1)]
    seams = cheapest_seams(F.pad(costs, (0, 0, 1, 1), value=torch.inf))
    for run, n in itertools.product(range(3), range(2)):
        totals = costs[run, :, :, n].gather(1, paths.T).sum(0)
        assert torch.equal(seams[run, :, n], paths[totals.argmin()])


@pytest.mark.parametrize("shape", [(12, 12), (21, 50), (13, 17)])
@pytest.mark.parametrize("wrap", [(False, False), (True, True), (True, False)])
def test_windows_that_agree_join_into_their_source(shape, wrap):
    atlas = Atlas.of_image(noise(2, *shape, 2), wrap, 16)
    frame = AxisAlignedFrame(atlas, shape, wrap, [12, 6], 2)
    matches = Matches(frame, frame.origins[..., 0] * atlas.width + frame.origins[..., 1])
    places = torch.cartesian_prod(*map(torch.arange, shape)).expand(2, -1, -1)
    for output in (matches.pasted(), matches.quilted(atlas)):
        assert torch.equal(atlas.locate(output.indices)[1].flatten(1, 2), places)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_seam_runs_where_two_windows_agree(axis):
    """They cover pixels 0 to 15 and 8 to 23, and agree on a slanting line."""
    along = torch.arange(16)[:, None]
    line = 9 + along // 3
    pixels = torch.cat([torch.zeros(16, 16), (torch.arange(8, 24) != line).float()], 1)
    pixels, shape = (pixels, (16, 24)) if axis else (pixels.T, (24, 16))
    atlas = Atlas.of_image(pixels[None, ..., None], (False, False), 0)
    frame = AxisAlignedFrame(atlas, shape, (False, False), [16], 2)
    index = Matches(frame, torch.tensor([[0, 16 if axis else 16 * atlas.width]])).quilted(atlas)[0]
    is_second = atlas.locate(index)[1][0, ..., axis] >= 16
    assert torch.equal(is_second if axis else is_second.T, torch.arange(24) >= line)


def test_the_original_is_rebuilt_under_a_control_that_draws_its_elements():
    x = photograph(shrink=2)[:, 64:192]
    target = tt.estimate_control(x, smoothness=4)
    z = tt.InverseSynthesis(64, iterations=1)(x, target, generator=seeded())
    y = tt.TextureOptimization()(z, target_control=target, generator=seeded()).texture
    assert (F.avg_pool2d(y - x, 8).square().mean() / F.avg_pool2d(x, 8).var()).sqrt() < 1 / 3
    assert 0.8 < sharpness(y) / sharpness(x) < 1.2


@pytest.mark.parametrize("level", [0.1, 0.55])
def test_a_flat_control_gives_no_grid(z, level):
    y = tt.TextureOptimization(192)(z, target_control=torch.full((1, 1), level), generator=seeded())
    assert strongest_repeat(y, itertools.product(range(17), range(-16, 17))) < 0.05


def test_a_compaction_is_not_simply_tiled(z):
    y = tt.TextureOptimization(320)(z, generator=seeded())
    assert strongest_repeat(y, [(0, 128), (128, 0)]) < 0.25
    # It is read across its borders, though.
    assert ((y.coords[1, :, :-1] == 127) & (y.coords[1, :, 1:] == 0)).sum() > 20


@pytest.mark.parametrize("tileable", [(True, False), (False, True)])
def test_tileable_axes(tileable):
    y = tt.TextureOptimization((101, 90), tileable=tileable)(
        photograph("tissue_ihc.png", 4), generator=seeded()
    )
    assert y.tileable == tileable
    for axis, wraps in enumerate(tileable):
        first, last = (y.coords.select(axis + 1, end) for end in (0, -1))
        continued = (first - last == torch.eye(2)[axis, :, None]).all(0).float().mean()
        assert continued > 0.4 if wraps else continued < 0.1


@pytest.mark.parametrize("classes", [2, 12])
def test_labels_are_followed(classes):
    labels = torch.arange(24 * classes).expand(48, -1) // 24 * 5
    target = labels.flip(1)
    y = tt.TextureOptimization()(noise(3, *labels.shape), labels, target, generator=seeded())
    assert (y.control == target).float().mean() > 0.9


def test_a_large_source_is_reached_beyond_its_sample():
    x = photograph()
    y = tt.TextureOptimization()(x, x, x[:, 100:164, 150:214], generator=seeded())
    assert (y.texture == x[:, 100:164, 150:214]).all(0).float().mean() > 0.9


def test_amounts_agree_across_dtypes():
    control = (ramp(64, 96) * 255).byte()
    bytes_, floats = (
        tt.TextureOptimization()(blotches(3, 64, 96), each, ramp(48, 48).mT, generator=seeded())
        for each in (control, control / 255)
    )
    assert torch.equal(bytes_.coords, floats.coords)
    assert floats.control[:, :12].mean() + 0.3 < floats.control[:, -12:].mean()


def test_one_source_serves_a_batch_of_targets():
    targets = torch.stack([torch.zeros(1, 16, 20), torch.ones(1, 16, 20)])
    y = tt.TextureOptimization()(blotches(3, 64, 96), ramp(64, 96), targets, generator=seeded())
    assert y.control[0].mean() < 0.3 < 0.7 < y.control[1].mean()


@pytest.mark.parametrize(
    ("control", "target", "error", "message"),
    [
        (None, ramp(9, 9), ValueError, "source's own control"),
        (ramp(32, 40), noise(2, 9, 9), ValueError, "2 channels"),
        (ramp(32, 40), ramp(9, 9) > 0, TypeError, "both class labels"),
        (ramp(32, 40).long(), torch.full((9, 9), 4), ValueError, r"labels \[4\]"),
        (ramp(32, 40), ramp(9, 9) / 0, ValueError, "target_control holds NaN"),
        (ramp(32, 40), ramp(9, 14), ValueError, "9 x 14.*18 x 18"),
    ],
)
def test_bad_targets(control, target, error, message):
    with pytest.raises(error, match=message):
        tt.TextureOptimization(18)(blotches(), control, target)


def test_variety_spreads_the_copies_over_the_source():
    def crowding(variety):
        """How often two output pixels copy the same source pixel, over several outputs."""
        x = torch.cat([noise(1, 64, 64), (noise(1, 64, 64, seed=1) + 1) / 3], 2)
        module = tt.TextureOptimization(160, variety=variety, element_size=8)
        y = module(x.expand(3, -1, -1, -1), generator=seeded())
        return sum((at[0] * 128 + at[1]).flatten().bincount().square().sum() for at in y.coords)

    assert crowding(0) > 1.15 * crowding(1)
