import itertools

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import ROOT, blotches, noise, photograph, ramp, seeded, sharpness
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.search.lattice import Lattice
from torchtex._optimization.frames import EVERY, AxisAlignedFrame
from torchtex._optimization.quilt import _cheapest_seams, quilt


@pytest.fixture(scope="module")
def z():
    return tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")


def strongest_repeat(y, shifts):
    """The greatest share of pixels that copy the same source pixel as those one shift away."""
    pixel = (y.coords[0] * 128 + y.coords[1]).short()
    return max((pixel == pixel.roll(s, (0, 1))).sum() for s in shifts if any(s)) / pixel.numel()


def test_seams_equal_enumeration():
    costs = noise(2, 4, 3, 5)
    paths = torch.tensor(list(itertools.product(range(4), repeat=5)))
    paths = paths[(paths.diff().abs() <= 1).all(1)]
    seams = _cheapest_seams(costs)
    for n, run in itertools.product(range(2), range(3)):
        assert torch.equal(seams[n, run], paths[costs[n, :, run].gather(0, paths).sum(1).argmin()])


@pytest.mark.parametrize("shape", [(8, 8), (21, 30), (9, 13)])
@pytest.mark.parametrize("wrap", [(False, False), (True, True), (True, False)])
def test_windows_that_agree_quilt_into_their_source(shape, wrap):
    atlas = Atlas.of_image(noise(*shape, 2), wrap, 16)
    lattice = Lattice(shape, 8, wrap, torch.device("cpu"))
    patches = AxisAlignedFrame(lattice, atlas).patches(EVERY, lattice.corners(atlas))
    place = atlas.locate(quilt(patches, lattice, atlas.read))[1]
    assert torch.equal(place.flatten(0, 1), torch.cartesian_prod(*map(torch.arange, shape)))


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


def test_variety_uses_more_of_the_source():
    def used(variety):
        module, x = tt.TextureOptimization(256, variety=variety), photograph("tissue_ihc.png", 2)
        return len(module(x, generator=seeded()).coords.flatten(1).unique(dim=1).T)

    assert used(3) > 1.2 * used(0)
