import numpy as np
import pytest
import torch

from tests.helpers import PARTS, noise, seeded
from torchtex._graphcut.fill_front import FillFront, error_regions
from torchtex._graphcut.placement import PatchMatcher
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.random import RandomStream


def setting(source, shape, size, placement="sub-patch", randomness=0.0, wrap=False):
    wraps = (wrap,) * len(shape)
    sheet = FeatureMap(
        source, torch.ones(source.shape[1:], dtype=torch.bool), (False,) * len(shape)
    )
    variants = TransformedSources([sheet], [Transform(0)], "difference")
    work = PatchCanvas(variants.source_table, shape, wraps, PARTS)
    return work, PatchMatcher(
        work, variants, [0], size, placement, randomness, RandomStream(seeded(), "cpu")
    )


def matching_costs(work, matcher, box):
    index = work.read(box)
    costs = matcher.costs(box, work.source_table.read(index), (index >= 0).float())[0]
    return costs - matcher.repeats.penalties(0, box, costs.shape)


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("placement", ["sub-patch", "entire-patch"])
def test_offset_costs_equal_the_direct_sums(dims, placement):
    source = noise(2, *[9, 8, 7][:dims])
    work, matcher = setting(source, (12,) * dims, (4,) * dims, placement)
    work.fill(Patch(0, (-1,) * dims, Box((0,) * dims, (6,) * dims)))
    box = Box((3,) * dims, (4,) * dims)
    costs, picture = matching_costs(work, matcher, box), work.source_table.read(work.index)
    for corner in np.ndindex(costs.shape):
        offset = np.subtract(box.start, corner)
        compared = box if placement == "sub-patch" else Box.of(offset, source.shape[1:])
        errors = (compared.read(picture) - compared.moved(offset, -1).read(source)).square().sum(0)
        assert abs(costs[corner] - errors[work.read(compared) >= 0].mean()) < 2e-4


def test_offsets_are_drawn_by_equation_3():
    work, matcher = setting(noise(1, 4, 7), (4, 12), (4, 4), randomness=0.05)
    work.fill(Patch(0, (0, 0), Box((0, 0), (4, 7))))
    box = Box((0, 5), (4, 4))
    expected = (-matching_costs(work, matcher, box)[0] / 0.05).softmax(0)
    corners = torch.tensor([5 - matcher.choose(box).offset[1] for _ in range(1500)])
    assert expected.max() < 0.8
    torch.testing.assert_close(corners.bincount(minlength=4) / 1500, expected, atol=0.04, rtol=0)


@pytest.mark.parametrize("placement", ["sub-patch", "entire-patch", "random"])
@pytest.mark.parametrize("wrap", [False, True])
def test_no_offset_is_used_twice(placement, wrap):
    work, matcher = setting(torch.zeros(1, 6, 6), (7, 7), (4, 4), placement, wrap=wrap)
    for number in range(9):
        lap = 7 * (number % 2) * wrap
        work.fill(matcher.choose(Box((1 + lap, 1), (4, 4))))
    assert len({tuple(np.mod(patch.offset, 7)) for patch in work.patches}) == 9


def test_a_coarse_match_is_sharpened_to_the_pixel():
    period = torch.nn.functional.avg_pool2d(noise(1, 211, 85), 5, 1)[:, :, :77]
    work, matcher = setting(period.repeat(1, 1, 4), (207, 600), (190, 190))
    work.fill(Patch(0, (0, 0), Box((0, 0), (207, 308))))
    offset = matcher.choose(Box((4, 250), (190, 190))).offset
    assert (offset[0], offset[1] % 77) == (0, 0)


@pytest.mark.parametrize("seed", range(12))
def test_boxes_overlap_and_cover_everything(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(30, 60, 2 + seed % 2).tolist()
    size = rng.integers(12, 22, len(shape)).tolist()
    work, _ = setting(torch.zeros(1, *size), shape, size, wrap=seed % 3 == 0)
    front = FillFront(work, size)
    for number, gap in enumerate(front.gaps()):
        box, _ = front.frame(gap, size)
        assert (work.read(box) >= 0).any() == (number > 0)
        work.fill(Patch(0, box.start, box))
        front.cover(box)
    assert work.index.min() >= 0


def test_error_regions_are_the_worst_and_apart():
    costs = torch.zeros(40, 40)
    costs[5, 5], costs[5, 7], costs[30, 21] = 3, 2, 1
    assert error_regions(costs, (8, 8), 5) == [(5, 5), (31, 21)]


def test_sharpening_does_not_step_onto_a_used_offset():
    source = torch.nn.functional.avg_pool2d(noise(1, 154, 154), 11, 1)
    work, matcher = setting(source, (144, 144), (100, 100))
    work.fill(Patch(0, (0, 0), Box((0, 0), (144, 144))))
    assert all(matcher.choose(Box((at, 31), (30, 30))).offset != (0, 0) for at in range(30, 36))


@pytest.mark.parametrize("wrap", [False, True])
def test_filed_offsets_are_those_of_a_search_through_all(wrap, monkeypatch):
    work, matcher = setting(noise(1, 9, 11), (40, 47), (4, 4), wrap=wrap)
    for top, left in (noise(200, 2) * 36).long().tolist():
        work.fill(matcher.choose(Box((top, left), (4, 4))))
    boxes = [Box((at, 43 - at), (4, 4)) for at in range(37)]
    filed = [matcher.repeats.penalties(0, box, (6, 8)) for box in boxes]
    every = np.array([patch.offset for patch in work.patches])
    monkeypatch.setattr(matcher.repeats, "_offsets_near", lambda *_: every)
    assert all(map(torch.equal, filed, (matcher.repeats.penalties(0, b, (6, 8)) for b in boxes)))
    assert torch.stack(filed).max() >= 1000
