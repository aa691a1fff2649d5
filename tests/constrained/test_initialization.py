import pytest
import torch

from tests.helpers import noise, seeded
from torchtex._constrained.initialization import Blocks, BlockSearch, wavefronts
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.pyramid import halve
from torchtex._ops.random import RandomStream

CORNER = torch.zeros(1, 2, dtype=torch.int64)


def atlas_of(features):
    usable = torch.ones_like(features[0], dtype=torch.bool)
    return Atlas([FeatureMap(features, usable, (False, False))], 0)


def overlap(side):
    """Colours are known along the top, and the guide everywhere."""
    weights = torch.ones(1, 2, side, side)
    weights[:, 0, side // 2 :] = 0
    return weights


@pytest.mark.parametrize(("shape", "span"), [((5, 40), 8), ((37, 50), 9), ((70, 61), 20)])
def test_wavefronts_cover_the_picture_with_blocks_that_do_not_touch(shape, span):
    covered = torch.zeros(shape, dtype=torch.bool)
    for corners in wavefronts(shape, span, 0.45, RandomStream(seeded(), "cpu")):
        assert (torch.pdist(corners.float(), torch.inf) > span).all()
        for row, column in corners.tolist():
            covered[max(row, 0) : row + span, max(column, 0) : column + span] = True
    assert covered.all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_search_equals_enumeration(seed):
    # Large values leave the jitter no say.
    source, block, weights = 100 * noise(3, 20, 22), 100 * noise(1, 3, 8, 8, seed=seed), overlap(8)
    costs = {
        (row, column): (
            (source[:, row : row + 8, column : column + 8] - block).square() * weights[:, [0, 0, 1]]
        ).sum()
        for row in range(13)
        for column in range(15)
    }
    search = BlockSearch([atlas_of(source)], 8, 1, RandomStream(seeded(), "cpu"))
    labels = search.best(Blocks(block, weights, 1), CORNER)
    assert tuple((-labels.offsets[0]).tolist()) == min(costs, key=costs.get)


def test_a_block_is_found_through_the_pyramid_whatever_its_unknown_pixels_hold():
    source = 20 * torch.nn.functional.avg_pool2d(noise(3, 50, 50), 3, 1)
    block = source[None, :, 11:27, 5:21].clone()
    block[:, :2, 8:] = 1000
    search = BlockSearch(
        [atlas_of(source), atlas_of(halve(source))], 16, 1, RandomStream(seeded(), "cpu")
    )
    assert search.best(Blocks(block, overlap(16), 1), CORNER).offsets.tolist() == [[-11, -5]]


def test_a_block_does_not_repeat_its_neighbor():
    source = noise(2, 30, 30)
    search = BlockSearch([atlas_of(source)], 8, 1, RandomStream(seeded(), "cpu"))
    blocks = Blocks(source[None, :, 9:17, 9:17], 2 * torch.ones(1, 2, 8, 8), 1)
    first, second = (search.best(blocks, CORNER).offsets.tolist() for _ in range(2))
    assert first == [[-9, -9]] != second
