"""Large windows: the search against its formula, and the outputs that they give."""

import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import PARTS, ROOT, discs, noise, ramp, seeded, whole_discs
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.features import slant
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows
from torchtex._optimization.partial_search import PartialSearch, Query


def test_box_means_leave_out_borders_and_masked_pixels():
    pixels, usable = noise(7, 9, 2), noise(7, 9, seed=1) > 0.2
    means = box_means(pixels, 3, usable)
    for row, column in ((0, 0), (3, 4), (6, 7)):
        box = slice(max(row - 1, 0), row + 2), slice(max(column - 1, 0), column + 2)
        torch.testing.assert_close(means[row, column], pixels[box][usable[box]].mean(0))


def test_the_search_finds_the_least_weighted_distance():
    source = PooledWindows(Atlas.of_image(noise(20, 24, 3), (False, False), 0), 8, 4)
    search = PartialSearch(source, 1, PARTS, RandomStream(seeded(), torch.device("cpu")))
    shapes = (5, 16, 3), (5, 16), (5, 16), (5, 1), (5, 1)
    query = Query(*(noise(*shape, seed=1 + n) for n, shape in enumerate(shapes)))
    windows = source.read(search.corners)
    gaps = (windows - query.samples[:, None]).square()
    means = (windows[..., 2] * search.tent).sum(1)
    costs = (
        (gaps[..., :2].sum(3) * query.appearance_weights[:, None]).sum(2)
        + (gaps[..., 2] * query.control_weights[:, None]).sum(2)
        + (means - query.mean_control).square() * query.mean_weights
    )
    torch.testing.assert_close(search.costs(query, windows.expand(5, -1, -1, -1)), costs)
    penalties = noise(len(windows), seed=9)
    found, corners = search.shortlist(query, penalties)
    best = corners.gather(1, found.argmin(1, keepdim=True))[:, 0]
    assert torch.equal(best, search.corners[(costs + penalties).argmin(1)])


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
        y = tt.TextureOptimization()(x, generator=seeded())
        return 1 / (y.coords[1].diff() != 1).float().mean()

    x = discs()
    doubled = F.interpolate(x[None], scale_factor=2, mode="bicubic")[0]
    assert 1.5 < patch_width(doubled) / patch_width(x) < 2.7


def test_without_a_target_a_compaction_is_not_simply_tiled():
    z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
    y = tt.TextureOptimization(384)(z, generator=seeded())
    for axis in (1, 2):
        in_step = ((y.coords - y.coords.roll(z.shape[axis], axis)).abs() <= 4).all(0)
        assert in_step.float().mean() < 0.4
