import numpy as np
import pytest
import torch

from tests.graphcut.scenes import canvas_of
from tests.helpers import noise, seeded
from torchtex._graphcut.fill_front import FillFront
from torchtex._graphcut.placement import PatchMatcher
from torchtex._ops.cuts.canvas import Patch
from torchtex._ops.images.boxes import Box
from torchtex._ops.random import RandomStream


def setting(source, shape, size, placement="sub-patch", randomness=0.0, wrap=False):
    canvas = canvas_of(source, shape, (wrap,) * len(shape))
    rng = RandomStream(seeded(), "cpu")
    return canvas, PatchMatcher(canvas, [0], size, rng, placement, randomness)


def matching_costs(canvas, matcher, box):
    index = canvas.read(box)
    costs = matcher.costs(box, canvas.sources.read(index), (index >= 0).float())[0]
    return costs - matcher.repetition.penalties(0, box, costs.shape)


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("placement", ["sub-patch", "entire-patch"])
def test_offset_costs_equal_the_direct_sums(dims, placement):
    source = noise(2, *[9, 8, 7][:dims])
    canvas, matcher = setting(source, (12,) * dims, (4,) * dims, placement)
    canvas.fill(Patch(0, (-1,) * dims, Box((0,) * dims, (6,) * dims)))
    box = Box((3,) * dims, (4,) * dims)
    costs, picture = matching_costs(canvas, matcher, box), canvas.sources.read(canvas.index)
    for corner in np.ndindex(costs.shape):
        offset = np.subtract(box.start, corner)
        compared = box if placement == "sub-patch" else Box.of(offset, source.shape[1:])
        errors = (compared.read(picture) - compared.moved(offset, -1).read(source)).square().sum(0)
        assert abs(costs[corner] - errors[canvas.read(compared) >= 0].mean()) < 2e-4


def test_offsets_are_drawn_by_equation_3():
    canvas, matcher = setting(noise(1, 4, 7), (4, 12), (4, 4), randomness=0.05)
    canvas.fill(Patch(0, (0, 0), Box((0, 0), (4, 7))))
    box = Box((0, 5), (4, 4))
    expected = (-matching_costs(canvas, matcher, box)[0] / 0.05).softmax(0)
    corners = torch.tensor([5 - matcher.choose(box).offset[1] for _ in range(500)])
    assert expected.max() < 0.8
    torch.testing.assert_close(corners.bincount(minlength=4) / 500, expected, atol=0.07, rtol=0)


@pytest.mark.parametrize("placement", ["sub-patch", "entire-patch", "random"])
@pytest.mark.parametrize("wrap", [False, True])
def test_no_offset_is_used_twice(placement, wrap):
    canvas, matcher = setting(torch.zeros(1, 6, 6), (7, 7), (4, 4), placement, wrap=wrap)
    for number in range(9):
        lap = 7 * (number % 2) * wrap
        canvas.fill(matcher.choose(Box((1 + lap, 1), (4, 4))))
    assert len({tuple(np.mod(patch.offset, 7)) for patch in canvas.patches}) == 9


def test_a_coarse_match_is_refined_to_the_pixel():
    period = torch.nn.functional.avg_pool2d(noise(1, 211, 85), 5, 1)[:, :, :77]
    canvas, matcher = setting(period.repeat(1, 1, 4), (207, 600), (190, 190))
    canvas.fill(Patch(0, (0, 0), Box((0, 0), (207, 308))))
    offset = matcher.choose(Box((4, 250), (190, 190))).offset
    assert (offset[0], offset[1] % 77) == (0, 0)


@pytest.mark.parametrize("seed", range(6))
def test_boxes_overlap_and_cover_everything(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(30, 60, 2 + seed % 2).tolist()
    size = rng.integers(12, 22, len(shape)).tolist()
    canvas, _ = setting(torch.zeros(1, *size), shape, size, wrap=seed % 3 == 0)
    front = FillFront(canvas, size)
    for number, place in enumerate(front.empty_places()):
        box, _ = front.next_box(place, size)
        assert (canvas.read(box) >= 0).any() == (number > 0)
        canvas.fill(Patch(0, box.start, box))
        front.mark_filled(box)
    assert canvas.index.min() >= 0


def test_refining_does_not_step_onto_a_used_offset():
    source = torch.nn.functional.avg_pool2d(noise(1, 154, 154), 11, 1)
    canvas, matcher = setting(source, (144, 144), (100, 100))
    canvas.fill(Patch(0, (0, 0), Box((0, 0), (144, 144))))
    assert all(matcher.choose(Box((at, 31), (30, 30))).offset != (0, 0) for at in range(30, 36))


@pytest.mark.parametrize("wrap", [False, True])
def test_hashed_offsets_are_those_of_a_search_through_all(wrap, monkeypatch):
    canvas, matcher = setting(noise(1, 9, 11), (40, 47), (4, 4), wrap=wrap)
    for top, left in (noise(80, 2) * 36).long().tolist():
        canvas.fill(matcher.choose(Box((top, left), (4, 4))))
    boxes = [Box((at, 43 - at), (4, 4)) for at in range(0, 37, 2)]
    hashed = [matcher.repetition.penalties(0, box, (6, 8)) for box in boxes]
    every = np.array([patch.offset for patch in canvas.patches])
    monkeypatch.setattr(matcher.repetition, "_offsets_near", lambda *_: every)
    assert all(
        map(torch.equal, hashed, (matcher.repetition.penalties(0, b, (6, 8)) for b in boxes))
    )
    assert torch.stack(hashed).max() > 100 * torch.stack(hashed).min().abs()
