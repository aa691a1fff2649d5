"""The solver's steps, each beside a slow and obvious twin."""

import math
from itertools import product

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import blotches, noise, seeded
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.fields import rotate
from torchtex._ops.search.nearest import _distance_factors
from torchtex._parallel.correction import Correction
from torchtex._parallel.frames import QUARTERS, STEPS, Coords, OrientedFrame, in_pixels
from torchtex._parallel.grid import Grid, OutputSpec
from torchtex._parallel.padded_grid import PaddedGrid
from torchtex._parallel.points import Line, Window, bits, hashed
from torchtex._parallel.search_tables import SummedAreas
from torchtex._parallel.target import Cells, whole_box

CPU = torch.device("cpu")
WINDOW = Window(5, -7, 14, 10)


@pytest.fixture(scope="module")
def tables():
    made = tt.ParallelSynthesis(neighborhood=16).prepare(blotches(3, 28, 32), generator=seeded())
    return made._exemplars_for(False)[0][1].solver.tables


def test_correction_is_the_search_by_the_formula(tables):
    level = tables.levels[1]
    grid = Grid(tables, level, WINDOW.spans(), WINDOW, OutputSpec((None, None), None, None, [0]))
    correction, start = (
        Correction(tables, level, grid.frame, 0, None, False),
        grid.random_start(tables.centres),
    )
    correction.run(start)
    origins, stored = (
        grid.frame.origins(None).view(grid.frame.shape[1:]),
        start.view(grid.frame.shape[1:]),
    )
    steps, (height, width) = STEPS, stored.shape
    for margin in range(1, len(level.searches) + 1):
        before, stored = stored, stored.clone()
        for y, x in product(range(margin, height - margin), range(margin, width - margin)):
            if (y + x + margin) % 2:
                offered = level.numbers[
                    torch.stack([before[y + a, x + b] for a, b in steps]) + origins[y, x]
                ]
                query = (level.keys[offered[1:]] * torch.stack(level.shares)).sum(0).round()
                best = offered[(level.keys[offered] - query).square().sum(1).argmin()]
                stored[y, x] = tables.centres[best] - origins[y, x]
    inside = slice(margin, -margin), slice(margin, -margin)
    assert torch.equal(correction.coords[-1].view_as(stored)[inside], stored[inside])


def test_a_search_among_whole_numbers_sums_whole_numbers():
    """Otherwise a tie could go another way in a window than in the whole."""
    vectors = (noise(50, 45) * 200).round()
    assert not any(each.frac().any() for each in _distance_factors(vectors, vectors, 1, None))


@pytest.mark.parametrize("angle", [0.0, 0.6, -2.0])
@pytest.mark.parametrize("level", [0, 1], ids=["shifted", "regular"])
def test_a_coherent_patch_upsamples_to_itself(tables, angle, level):
    def field(pixels):
        return torch.full((1, 1, pixels[0].shape[1], pixels[1].shape[1]), angle)

    def turned(grid):
        pixels = torch.stack([grid.frame.flat(each) for each in grid.frame.pixels], 1)
        return rotate(pixels.float(), torch.tensor(-angle)).T

    spec = OutputSpec((41, 41), None, field, [0])
    fine = Grid(tables, tables.levels[level + 1], WINDOW.spans(), WINDOW, spec)
    coarse = Grid(tables, tables.levels[level], [line.span for line in fine.lines], WINDOW, spec)
    whole = turned(coarse).round().long()
    down, across = ((turned(coarse) - whole) * 2**12).long()
    stored = coarse.frame.pack(Coords(whole[0] * tables.width + whole[1], down * 2**13 + across), 0)
    parents = coarse.parents_of(fine)
    place, fraction = fine.frame.unpack(
        fine.frame.continued(stored[parents], coarse.frame, parents, None), 0
    )
    found = turned(fine) - in_pixels(fraction[None])[0]
    torch.testing.assert_close(found, found.round(), atol=0.01, rtol=0)
    assert torch.equal(place, (found[0].round() * tables.width + found[1].round()).long())


def test_a_quarter_turn_turns_the_neighbors_and_the_quarters():
    pixels = torch.zeros(1, 3, 1).long(), torch.zeros(1, 1, 3).long()
    frame, turn = (
        OrientedFrame(pixels, 1, 100, 0, torch.full((1, 3, 3), math.pi / 2)),
        torch.tensor(math.pi / 2),
    )
    ring = torch.tensor([[3 * down + across] for down, across in STEPS])
    steps = rotate(torch.tensor(STEPS).float(), turn).round().long()
    assert torch.equal(
        frame.neighbors(ring, torch.tensor([4]))[:, 0], 4 + 3 * steps[:, 0] + steps[:, 1]
    )
    corners = torch.tensor(QUARTERS) * 2.0 - 1
    found = frame.aligned(corners.T.reshape(1, 2, 4, 1, 1), (slice(1, 2), slice(1, 2)))
    assert torch.equal(found.view(2, 4).T, rotate(corners, turn).round())


def test_quarters_are_the_means_of_their_pixels():
    target = (noise(2, 40, 40) * 100).round()
    lines = [Line([4], None, span, 0, CPU) for span in ((8, 12), (12, 20))]
    found, _ = Cells(lines, 4).quarters(
        lambda at: target[None, :, at[0].T, at[1]], whole_box(lines), False
    )
    for y, x, (quarter, (down, across)) in product(range(3), range(4), enumerate(QUARTERS)):
        top, left = 4 * (1 + y + down), 4 * (2 + x + across)
        mean = target[:, top : top + 4, left : left + 4].mean((1, 2)).round()
        assert torch.equal(found[0, :, quarter, y, x], mean)


def test_box_means_are_average_pooling():
    values = (noise(2, 2, 9, 11) * 256).int()
    found = SummedAreas(values).means(slice(None), torch.tensor([[3], [4]])).view(values.shape)
    for item, side in enumerate((3, 4)):
        expected = F.avg_pool2d(values[item] / 256, side, 1)
        torch.testing.assert_close(found[item, :, : 10 - side, : 12 - side], expected)


def test_a_step_in_the_padded_grid_is_one_in_the_source():
    feature_maps = [
        FeatureMap(noise(1, 6, n), torch.ones(6, n).bool(), (False, n == 5)) for n in (7, 5)
    ]
    atlas = Atlas(feature_maps, 4)
    grid = PaddedGrid(feature_maps, atlas, 3)
    for down, across in ((0, 0), (1, -1), (-1, 1)):
        found = grid.pixels()[grid.centres + down * grid.width + across]
        assert torch.equal(
            grid.usable[found], atlas.shift(grid.usable, torch.tensor([down, across]))
        )


def test_hashes_look_random():
    lines = [Line([1], None, (start, start + 98), 0, CPU) for start in (-50, 0)]
    first, second = hashed(lines, [0, 1], 2)
    planes = [
        first,
        second,
        hashed(lines, [0], 4)[0],
        first.T.roll(1, 0),
        first.roll(1, 0),
        first.roll(1, 1),
    ]
    flips = torch.stack([bits(x, n, 1) for x in planes for n in range(52)]).flatten(1) * 2.0 - 1
    assert (flips @ flips.T / 10000 - torch.eye(len(flips))).abs().max() < 0.06
