"""The shared operations give each item of a batch what they would give it alone."""

import pytest
import torch

from tests.helpers import blotches, noise, ramp, seeded
from torchtex._ops.batches import group_by, in_order, pick, take_each
from torchtex._ops.checks.inputs import Inputs
from torchtex._ops.cuts.mincut import minimum_cut
from torchtex._ops.images import blur
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.images.features import Features, Weights
from torchtex._ops.images.pyramid import source_pyramid
from torchtex._ops.random import RandomStream, draw_seed

CPU = torch.device("cpu")


def test_a_batch_s_numbers_are_those_of_its_items():
    def draws(rng):
        return rng.uniform(3, 2), rng.normal(20_000), rng.places(50, 7), rng.uniform(20_000)

    together = draws(RandomStream.of_seeds([draw_seed(seeded(n)) for n in (0, 1)], CPU))
    alone = draws(RandomStream(seeded(1), CPU))
    assert all(torch.equal(both[1], own) for both, own in zip(together, alone, strict=True))
    assert ((alone[2] - torch.arange(7) * 50 // 7) < 8).all() & (alone[2].diff() > 0).all()


def test_groups_go_back_in_order():
    batch, groups = noise(5, 4, 2), group_by("abbab").values()
    assert torch.equal(in_order(groups, [pick(batch, items) for items in groups]), batch)
    index = torch.tensor([[3, 0]])
    assert torch.equal(take_each(batch, index), batch[:, index[0]])


def test_items_are_grouped_by_their_classes_and_masks():
    images, labels = noise(3, 1, 4, 4), torch.arange(48).view(3, 1, 4, 4) % 2
    labels[1, 0, 0, 0] = 7
    assert Inputs(images, labels, None).groups(0) == [[0, 2], [1]]
    assert Inputs(images, labels, labels[1] < 7).groups(0) == [[0, 1, 2]]
    assert Inputs(images, None, labels < 7).groups(0) == [[0], [1], [2]]
    assert Inputs(images, None, None).groups(2**21 - 16) == [[0, 1], [2]]


@pytest.mark.parametrize("mask", [None, ramp(32, 40) > 0.2], ids=["whole", "masked"])
@pytest.mark.parametrize("control", [noise(2, 2, 32, 40), noise(2, 1, 32, 40) > 0.5])
def test_features_and_element_sizes(control, mask):
    inputs = Inputs(torch.stack([blotches(), 9 * blotches(seed=2)]), control, mask)

    def analysed(sources):
        (atlas,) = source_pyramid(sources, Features(sources, Weights(1, 1, 1)), 4, 1)
        corners = atlas.corners((4, 4))[None]
        return atlas.pixels, atlas.windows(corners, 4).squeeze(0), element_sizes(sources)

    together, alone = analysed(inputs.sources_of([0, 1])), analysed(inputs.items[1])
    torch.testing.assert_close([each[1] for each in together], list(alone))


@pytest.mark.parametrize("longest", [3, 4])
def test_box_means_equal_a_loop(longest, monkeypatch):
    monkeypatch.setattr(blur, "_LONGEST_RUN", longest)
    pixels, usable = noise(2, 5, 6, 3), noise(5, 6) > 0.3
    means = box_means(pixels, 4, usable)
    for row, column in ((0, 0), (2, 3), (4, 5)):
        box = slice(max(row - 1, 0), row + 3), slice(max(column - 1, 0), column + 3)
        torch.testing.assert_close(means[:, row, column], pixels[:, *box][:, usable[box]].mean(1))


def test_cuts():
    unary, weights = noise(3, 5, 6) - 0.5, noise(2, 3, 5, 6) / 4
    assert torch.equal(minimum_cut(unary, weights)[1], minimum_cut(unary[1], weights[:, 1]))
