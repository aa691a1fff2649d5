from itertools import product

import pytest
import torch
import torch.nn.functional as F

from tests.constrained.scenes import index_of, labelling_of
from tests.helpers import noise, seeded
from torchtex._constrained.initialization import BlockSearch, Layout, initialize
from torchtex._ops.random import RandomStream

CORNER = torch.zeros(1, 2, dtype=torch.int64)


class Search:
    """A search in a source whose first two channels are its colours, and whose third its guide."""

    def __init__(self, source, span, **options):
        labelling = labelling_of(source[:2], source[2:], source[2:], **options)
        self.sources = labelling.sources
        self.search = BlockSearch(labelling, span, 2**12, RandomStream(seeded(), "cpu"))

    def best(self, block, known_rows, roughness=1):
        """The label for a block whose colours are known along the top, and its guide everywhere."""
        known = torch.ones(2, *block.shape[1:])
        known[0, known_rows:] = 0
        rough = self.sources.levels[0].pixels[..., 2].max() * roughness * known[:1]
        features = torch.cat([block[:2] * known[0], rough, block[2:], 0 * rough])
        found = self.search.best(*(x.permute(1, 2, 0)[None] for x in (features, known)), CORNER)
        return found.origins.item(), found.turns.item()


@pytest.mark.parametrize(
    ("shape", "layout"),
    [((5, 40), Layout(8, 0.45)), ((27, 30), Layout(9, 0.45)), ((50, 41), Layout(20, 0.2, False))],
)
def test_blocks_cover_the_picture(shape, layout):
    labelling = labelling_of(noise(2, 30, 30), noise(1, 30, 30), noise(1, *shape), levels=2)
    initialize(labelling, layout, False, RandomStream(seeded(), "cpu"))
    assert (labelling.codes[:-1] >= 0).all()
    assert labelling.codes[-1] == -1


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_search_equals_enumeration(seed):
    # Large values leave the jitter no say.
    source, block = 100 * noise(3, 14, 15), 100 * noise(3, 8, 8, seed=seed)
    search, weights, costs = Search(source, 8, degrees=(0, 90)), torch.ones(3, 8, 8), {}
    weights[:2, :4], weights[:2, 4:] = 4, 0
    for row, column, turn in product(range(7), range(8), (0, 1)):
        window = source[:, row : row + 8, column : column + 8].rot90(turn, (1, 2))
        origin = index_of(search.sources, row, column + 7 * turn).item()
        costs[origin, turn] = ((window - block).square() * weights).sum()
    assert search.best(block, 4) == min(costs, key=costs.get)


def test_a_block_is_found_through_the_pyramid():
    source = 20 * F.avg_pool2d(noise(3, 50, 50), 3, 1)
    search = Search(source, 16, levels=2)
    assert search.best(source[:, 11:27, 5:21], 7) == (index_of(search.sources, 11, 5), 0)


@pytest.mark.parametrize(("roughness", "repeats"), [(1, False), (0, True)])
def test_a_block_repeats_its_neighbor_only_where_the_output_is_flat(roughness, repeats):
    source = noise(3, 30, 30) / 2
    search = Search(source, 8)
    first, second = (search.best(source[:, 9:17, 9:17], 8, roughness) for _ in range(2))
    assert first == (index_of(search.sources, 9, 9), 0)
    assert (second == first) == repeats
