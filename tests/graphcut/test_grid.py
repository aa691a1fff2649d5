"""The solver that grows a batch of pictures on a grid of patches."""

from itertools import product

import numpy as np
import pytest
import torch

import torchtex as tt
from benchmarks.counts import count
from tests.graphcut.scenes import pebbles, wall
from tests.helpers import PARTS, blotches, noise, seeded
from torchtex._graphcut.grid.layout import Axis
from torchtex._graphcut.grid.matching import BatchMatcher
from torchtex._graphcut.grid.table import MISSING, BatchTable
from torchtex._ops.cuts.transformed import all_transforms
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.random import RandomStream

# Their elements, and so their patches, differ in size.
TEXTURES = torch.stack([wall(64, 64, 8, 14), pebbles(64, 9)[0], noise(1, 64, 64)])


def table_of(images, usable):
    return BatchTable([FeatureMap(images, usable, (False, False))], all_transforms(1), None)


@pytest.mark.parametrize("wraps", [False, True])
def test_boxes_cover_every_line_and_seams_lie_apart(wraps):
    for side, largest, element in product([1, 2, 3, 7, 40, 41, 97], [2, 3, 5, 16, 40], [4, 30]):
        axis = Axis.of(side, wraps, largest, largest + 9, element)
        patch, line = axis.owners()
        assert axis.box <= min(largest, side)
        assert np.array_equal((axis.starts[patch] - axis.reach + line) % side, np.arange(side))
        # A line is in its owner's box, or else in the box of the patch before, across a seam.
        assert (line < axis.reach + axis.box).all()
        assert (line[line >= axis.depth] >= axis.reach).all()
        assert (axis.depth <= axis.pairs()[2]).all()
        assert (axis.pairs()[2] <= axis.box).all()


def test_a_box_fits_where_all_of_it_is_usable():
    usable, sizes = noise(9, 11) > 0.05, [(2, 5), (4, 3)]
    table = table_of(noise(2, 1, 9, 11), usable)
    for fits, (height, width) in zip(table.corners(torch.tensor(sizes)), sizes, strict=True):
        expected = usable.unfold(0, height, 1).unfold(1, width, 1).flatten(2).all(2)
        assert torch.equal(fits.nonzero(), expected.nonzero() + 1)


def test_matching_costs_equal_the_direct_sums():
    images = noise(2, 3, 9, 11)
    table = table_of(images, torch.ones(9, 11, dtype=torch.bool))
    matcher = BatchMatcher(table, (4, 5), 0.0, PARTS, RandomStream.of_seeds([0, 1], table.device))
    index = torch.arange(2 * 11 * 13).view(2, 11, 13)[:, 3:7, 2:7].flip(0)
    known = noise(2, 4, 5) > 0.4
    costs = matcher.costs(torch.tensor([1, 0]), index.where(known, MISSING)[:, None])
    for cost, image, mask in zip(costs, images.flip(0), known, strict=True):
        windows = image.unfold(1, 4, 1).unfold(2, 5, 1)
        errors = (windows - windows[:, 2:3, 1:2]).square().sum(0)[..., mask].mean(2)
        torch.testing.assert_close(cost[1:7, 1:8], errors, atol=1e-4, rtol=0)


def test_the_energy_is_equation_1():
    x = blotches(1, 20, 24)
    y = tt.GraphcutSynthesis(40, seam_cost="difference", tileable=(True, False))(x)
    padded = torch.nn.functional.pad((x - x.mean()) / x.std(correction=0), [1] * 4, "replicate")[0]
    total, s = 0, y.coords + 1
    for axis, step in enumerate(torch.eye(2, dtype=torch.int64)[..., None, None]):
        t = s.roll(-1, axis + 1)
        gaps = (padded[*s] - padded[*(t - step)]).abs() + (padded[*(s + step)] - padded[*t]).abs()
        total += gaps[:, : 40 - axis].sum()
    assert y.energy[-1].item() == pytest.approx(total.item() / 40**2, rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"mirror": True, "tileable": (True, False)}])
@pytest.mark.filterwarnings("ignore:the source repeats")
def test_different_textures_get_in_a_batch_what_they_get_alone(settings):
    module, generator = tt.GraphcutSynthesis(100, **settings), seeded()
    batch = module(TEXTURES, generator=seeded())
    for coords, energy, x in zip(batch.coords, batch.energy, TEXTURES, strict=True):
        alone = module(x, generator=generator)
        assert torch.equal(coords, alone.coords)
        assert torch.equal(energy, alone.energy)


def test_a_batch_asks_little_more_of_a_device_than_one_item():
    module = tt.GraphcutSynthesis(100)
    one, all_three = count(module, TEXTURES[1]), count(module, TEXTURES)
    assert all_three.operations < 1.5 * one.operations
    assert all_three.synchronisations == one.synchronisations < 15


def test_small_patches_do_not_continue_one_another():
    y = tt.GraphcutSynthesis(48, patch_size=12, iterations=0)(
        blotches(1, 64, 64), generator=seeded()
    )
    offsets = y.coords[0] * 64 + y.coords[1] - torch.arange(48 * 64).view(48, 64)[:, :48]
    assert offsets.unique(return_counts=True)[1].max() < 2 * 12**2
