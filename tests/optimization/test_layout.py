"""Large windows: the search against its formula, and the outputs that they give."""

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import PARTS, ROOT, discs, noise, ramp, seeded, whole_discs
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.features import slant
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows, fitting_corners, local_means, sample_where
from torchtex._optimization.layout import turns_of
from torchtex._optimization.partial_search import PartialSearch

CPU = torch.device("cpu")


def test_box_means_leave_out_borders_and_masked_pixels():
    pixels, usable = noise(7, 9, 2), noise(7, 9, seed=1) > 0.2
    means = box_means(pixels, 3, usable)
    for row, column in ((0, 0), (3, 4), (6, 7)):
        box = slice(max(row - 1, 0), row + 2), slice(max(column - 1, 0), column + 2)
        torch.testing.assert_close(means[row, column], pixels[box][usable[box]].mean(0))


@pytest.mark.parametrize("usable", [None, noise(7, 9, seed=1) > 0.2])
def test_each_item_has_its_own_box(usable):
    pixels, sides = noise(4, 7, 9, 2), [2, 3, 4, 11]
    means = local_means(pixels, torch.tensor(sides)[:, None], usable)
    torch.testing.assert_close(
        list(means), [box_means(x, n, usable) for x, n in zip(pixels, sides, strict=True)]
    )


def test_each_item_samples_its_own_fitting_corners():
    source = FeatureMap(noise(1, 12, 14), noise(12, 14, seed=1) > 0.03, (True, False))
    atlas, sides = Atlas([source, source], 5), [1, 3, 5]
    fits = fitting_corners(atlas, torch.tensor(sides)[:, None])
    many, few = (sample_where(fits, n, RandomStream.of_seeds(sides, CPU)) for n in (400, 9))
    for item, side in enumerate(sides):
        assert torch.equal(fits[item], atlas.fits((side, side)))
        assert torch.equal(many[item].unique(), atlas.corners((side, side)))
        assert fits[item, few[item].unique()].sum() == 9


def test_the_search_finds_the_least_weighted_distance():
    atlas, size = Atlas.of_image(noise(1, 20, 24, 3), (False, False), 0), torch.tensor([[8]])
    source = PooledWindows(atlas, size, 0 * size, 4)
    search = PartialSearch(source, 20 * 24, 2, 1, PARTS, RandomStream.of_seeds([0], CPU))
    shapes = (5, 16, 3), (5, 1), (5, 16), (5, 16), (5, 1)
    samples, means, *weights = (noise(1, *shape, seed=1 + n) for n, shape in enumerate(shapes))
    windows, penalties = source.read(search.corners), noise(*search.corners.shape, 1, seed=9)
    gaps = (windows[:, None] - samples[:, :, None]).square()
    errors = gaps[..., :2].sum(4) @ weights[0][..., None] + gaps[..., 2] @ weights[1][..., None]
    mean_errors = ((windows[..., 2] @ search.tent).mT - means).square() * weights[2]
    query, weights = samples.flatten(2), search.weights(*weights)
    costs, found = search.shortlist(query, means, weights, penalties.sqrt())
    best = (errors[..., 0] + mean_errors + penalties.mT).argmin(2, keepdim=True)
    assert torch.equal(found.gather(2, costs.argmin(2, keepdim=True)), best)
    every = search.corners[:, None].expand(-1, 5, -1)
    distances = source.distances(query[:, :, None], every, weights.roots)
    torch.testing.assert_close(distances, errors[..., 0])


@pytest.mark.parametrize("is_detailed", [False, True])
def test_windows_that_share_a_side_take_different_turns(is_detailed):
    turns = turns_of(8, 11, is_detailed).view(8, 11)
    assert turns.diff(dim=0).all()
    assert turns.diff(dim=1).all()
    earliest = -F.max_pool2d(-turns[None].float(), 3, 1, 1)[0]
    assert (earliest == turns).sum() == (20 if is_detailed else 1)  # they meet no earlier window


def test_a_lattice_stays_in_step_across_the_output():
    def wave(side):
        return (torch.arange(side) * torch.pi / 6).sin()

    x = (wave(96)[:, None] + wave(96))[None] + 0.2 * noise(96, 96)
    y = tt.TextureOptimization(192)(x, generator=seeded()).texture[0]
    for profile in (y.mean(0), y.mean(1)):
        assert profile.std() > 0.8 * wave(192).std()


def test_elements_stay_whole_and_a_painted_ramp_sets_their_density():
    x = discs()
    maps = tt.estimate_control(x), ramp(256, 256).mT
    y, unguided, small = (
        tt.TextureOptimization(element_size=size)(x, *given, generator=seeded()).texture
        for size, given in ((None, maps), (None, ()), (4, maps))
    )
    assert min(whole_discs(y), whole_discs(unguided)) > max(2 / 3, whole_discs(small))
    assert y[:, -96:].mean() > 2 * y[:, :96].mean()


def test_the_slant_tells_the_diagonals_apart():
    steps = torch.arange(16)
    falling = ((steps[:, None] - steps) % 4 < 2).float()[None]
    assert slant(falling, None)[0, 8, 8] == -1
    assert slant(falling.flip(2), None)[0, 8, 8] == 1


def test_a_painted_edge_is_met_within_a_window():
    x = (noise(1, 192, 192) < ramp(192, 192)).float()
    target = (torch.arange(128) > 75).float().expand(1, 128, 128)
    y = tt.TextureOptimization()(x, ramp(192, 192), target, generator=seeded()).texture
    assert y[..., 60:68].mean() + 0.4 < y[..., 84:92].mean()


def test_twice_the_resolution_gives_patches_of_twice_the_size():
    def patch_width(x):
        """The distance between seams. One output has too few of them to measure it."""
        y = tt.TextureOptimization()(x.expand(4, -1, -1, -1), generator=seeded())
        return 1 / (y.coords[:, 1].diff() != 1).float().mean()

    x = discs()[:, 64:224, 96:]
    doubled = F.interpolate(x[None], scale_factor=2, mode="bicubic")[0]
    assert 1.5 < patch_width(doubled) / patch_width(x) < 2.7


def test_without_a_target_a_compaction_is_not_simply_tiled():
    z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
    y = tt.TextureOptimization(384)(z, generator=seeded())
    for axis in (1, 2):
        in_step = ((y.coords - y.coords.roll(z.shape[axis], axis)).abs() <= 4).all(0)
        assert in_step.float().mean() < 0.4
