"""The solver's steps, each beside a slow and obvious twin."""

import math

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import PARTS, blotches, noise, seeded
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.fields import rotate
from torchtex._parallel import search_tables as tables
from torchtex._parallel.correction import Correction
from torchtex._parallel.frames import (
    QUARTERS,
    STEPS,
    AxisAlignedFrame,
    Coords,
    OrientedFrame,
    in_pixels,
)
from torchtex._parallel.padded_grid import PaddedGrid
from torchtex._parallel.points import Axis, Points, Window, bits
from torchtex._parallel.solver import choose_parents
from torchtex._parallel.target import target_around

CPU = torch.device("cpu")
WIDTH = 1000


def points(window, spacing, period=None):
    return Points(Window(*window), [Axis.of(spacing, period)] * 2, CPU)


def shifts(most, *shape):
    return torch.randint(-most, most + 1, (2, *shape), generator=seeded(), dtype=torch.int32)


def test_correction_is_the_search_by_the_formula():
    made = tt.ParallelSynthesis(neighborhood=16).prepare(blotches(3, 48, 56), generator=seeded())
    found = made._exemplars_for(False)[0].solver.tables
    level, frame = (
        found.levels[1],
        AxisAlignedFrame(points((0, 0, 6, 7), 4), found.width, (0, 0), None),
    )
    index = level.centres[torch.randint(len(level.keys), (6, 7), generator=seeded())]
    at = torch.tensor([8, 10, 12, 22, 24, 26])
    best, _ = Correction(level, frame, [], 0, 0, PARTS).correct(
        Coords(index.flatten()), at, None, 1
    )
    for place, centre in zip(at.tolist(), best.place, strict=True):
        y, x = divmod(place, 7)
        offered = [level.numbers[index[y + a, x + b] - 4 * (a * found.width + b)] for a, b in STEPS]
        query = sum(level.keys[u] * share for u, share in zip(offered, level.shares, strict=True))
        costs = torch.stack([(level.keys[u] - query.round()).norm() for u in offered])
        assert centre == level.centres[offered[costs.argmin()]]


@pytest.mark.parametrize("angle", [0.0, 0.6, -2.0])
@pytest.mark.parametrize("shifted", [False, True])
def test_a_coherent_patch_upsamples_to_itself(angle, shifted):
    children = points((5, -7, 14, 10), 3, period=40)
    parents = children.parents([Axis.of(7, 40)] * 2)
    moved = shifts(2, *parents.window[2:]) if shifted else None
    coarse, fine = (
        OrientedFrame(each, WIDTH, (0, 0), by, torch.full(each.window[2:], angle))
        for each, by in ((parents, moved), (children, None))
    )
    start, expected = (
        rotate(torch.stack(each.pixels, -1).flatten(0, 1).float(), torch.tensor(-angle)) + 500
        for each in (coarse, fine)
    )
    whole = start.round().int()
    coords = Coords(whole[:, 0] * WIDTH + whole[:, 1], ((start - whole) * 2**12).int())
    index, fraction = fine.continued(coords, coarse, choose_parents(coarse, fine, 0), None)
    found = torch.stack([index // WIDTH, index % WIDTH], 1) + in_pixels(fraction)
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)


def test_a_quarter_turn_turns_the_neighbors_and_the_quarters():
    frame = OrientedFrame(
        points((0, 0, 3, 3), 4), WIDTH, (0, 0), None, torch.full((3, 3), math.pi / 2)
    )
    steps = rotate(torch.tensor(STEPS).float(), torch.tensor(math.pi / 2)).round().long()
    assert torch.equal(frame.neighbors(torch.tensor([4]))[:, 0], 4 + 3 * steps[:, 0] + steps[:, 1])
    corners = torch.tensor(QUARTERS) * 2.0 - 1
    expected = rotate(corners, torch.tensor(math.pi / 2)).round()
    assert torch.equal(frame.aligned(corners.expand(9, 4, 2))[4], expected)


def test_quarters_are_the_means_of_their_pixels():
    target = (noise(2, 40, 40) * 100).round()
    found, _ = target_around(
        lambda at: target[:, at[0][:, None], at[1]], points((2, 3, 3, 4), 4), 4
    )
    for y, x in torch.cartesian_prod(torch.arange(3), torch.arange(4)):
        for mean, (down, across) in zip(found[4 * y + x], QUARTERS, strict=True):
            top, left = 4 * (1 + y + down), 4 * (2 + x + across)
            assert torch.equal(mean, target[:, top : top + 4, left : left + 4].mean((1, 2)).round())


def test_box_means_are_average_pooling():
    values = (noise(2, 9, 11) * 256).int()
    expected = F.avg_pool2d(F.pad(values / 256, (0, 2, 0, 2)), 3, 1)
    torch.testing.assert_close(
        tables._square_means(values.permute(1, 2, 0), 3), expected.permute(1, 2, 0)
    )


def test_a_step_in_the_padded_grid_is_one_in_the_source():
    feature_maps = [
        FeatureMap(noise(1, 6, n), torch.ones(6, n).bool(), (False, n == 5)) for n in (7, 5)
    ]
    atlas = Atlas(feature_maps, 4)
    grid, corners = PaddedGrid(feature_maps, atlas, 3), atlas.corners((1, 1))
    centres, pixels = grid.neighborhoods(corners, 0)[0], grid.pixels()
    for down, across in ((0, 0), (1, -1), (-1, 1)):
        expected = atlas.shift(corners, torch.tensor([down, across]))
        assert torch.equal(pixels[centres + down * grid.width + across].long(), expected)


def test_hashes_look_random():
    hashes = [points((-50, 0, 100, 100), 1).hashed(seed) for seed in (0, 1)]
    planes = [*hashes, hashes[0].T.roll(1, 0), hashes[0].roll(1, 0), hashes[0].roll(1, 1)]
    flips = torch.cat([bits(plane, 52, 1) for plane in planes]).flatten(1) * 2.0 - 1
    assert (flips @ flips.T / 10000 - torch.eye(len(flips))).abs().max() < 0.06
