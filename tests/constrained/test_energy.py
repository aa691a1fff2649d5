from itertools import product

import numpy as np
import pytest
import torch

from tests.graphcut.scenes import table_of
from tests.helpers import PARTS, noise, seeded
from torchtex._constrained.candidates import CandidateSearch
from torchtex._constrained.labelling import CutWeight, Labelling, Labels, Move
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.random import RandomStream

SHAPE = (4, 9)


class Case:
    """A labelling with old seams, and the paper's formulas on each pixel's offset `(H, W, 2)`."""

    def __init__(self, neighborhood, seed):
        self.s, self.q, self.c = (
            noise(3, 20, 20, seed=seed),
            noise(2, 20, 20, seed=9),
            2 * noise(2, *SHAPE, seed=8),
        )
        self.n = neighborhood
        mapped = SourceTable([torch.cat([self.q, torch.ones(1, 20, 20)])])
        self.labelling = Labelling(table_of(self.s), mapped, self.c, neighborhood, PARTS)
        self.offsets = -3 - torch.randint(2, (*SHAPE, 2), generator=seeded(seed))
        pixels = torch.cartesian_prod(*map(torch.arange, SHAPE))
        labels = Labels(torch.zeros(len(pixels), dtype=torch.int64), self.offsets.flatten(0, 1))
        self.labelling.apply(pixels, self.labelling.proposal(pixels, 1, labels))

    def agreement(self, offsets):
        s, q, c, before = np.zeros(SHAPE), self.q.numpy(), self.c.numpy(), (self.n - 1) // 2
        for p in np.ndindex(SHAPE):
            near = [
                x
                for x in np.ndindex(SHAPE)
                if all(0 <= d < self.n for d in np.subtract(x, p) + before)
            ]
            s[p] = np.mean([np.square(q[:, *(x - offsets[p])] - c[:, *x]).sum() for x in near])
        return s

    def energy(self, offsets):
        total, s = self.agreement(offsets).sum(), self.s.numpy()
        for p, step in product(np.ndindex(SHAPE), ((0, 1), (1, 0))):
            q = tuple(np.add(p, step))
            if q[0] < SHAPE[0] and q[1] < SHAPE[1]:
                total += sum(
                    np.linalg.norm(s[:, *(x - offsets[p])] - s[:, *(x - offsets[q])])
                    for x in (p, q)
                )
        return total


@pytest.mark.parametrize("neighborhood", [1, 2, 3, 5])
def test_the_costs_equal_the_formulas(neighborhood):
    case = Case(neighborhood, 0)
    offsets = case.offsets.numpy()
    np.testing.assert_allclose(case.labelling.agreement, case.agreement(offsets), rtol=1e-4)
    assert case.labelling.energy().item() * 36 == pytest.approx(case.energy(offsets), rel=1e-5)


@pytest.mark.parametrize("seed", [1, 2])
def test_expansions_in_two_boxes_equal_enumeration(seed):
    case, corners, offsets = Case(2, seed), torch.tensor([[1, 1], [2, 5]]), [(-7, -3), (-3, -8)]
    old = case.offsets.numpy()
    expansion = case.labelling.expansion(
        corners, 2, Labels(torch.tensor([0, 0]), torch.tensor(offsets))
    )
    before, gains = case.energy(old), []
    for (row, column), offset in zip(corners.tolist(), offsets, strict=True):
        energies = []
        for switch in product([False, True], repeat=4):
            new = old.copy()
            new[row : row + 2, column : column + 2][np.reshape(switch, (2, 2))] = offset
            energies.append(case.energy(new))
        gains.append(before - min(energies))
    np.testing.assert_allclose(expansion.gain, gains, atol=1e-4)
    case.labelling.apply(corners, expansion)
    assert sum(gains) > 0
    assert case.labelling.energy().item() * 36 == pytest.approx(before - sum(gains), rel=1e-5)


def test_cut_weights_weigh_each_channel_at_each_place():
    source, weights = torch.cat([noise(2, *SHAPE), torch.ones(1, *SHAPE)]), noise(2, *SHAPE, seed=1)
    table, cut_weights = (
        table_of(source),
        [CutWeight(1, each) for each in weights],
    )
    labelling = Labelling(table, table, torch.zeros(2, *SHAPE), 1, PARTS, cut_weights)
    corner = torch.zeros(1, 2, dtype=torch.int64)
    # The only label costs more than nothing, and must still replace the dummy label.
    labelling.apply(corner, labelling.expansion(corner, 9, Labels(corner[:, 0], corner)))
    expected = (weights * source[:2].square()).sum(0)
    torch.testing.assert_close(labelling.agreement, expected)
    torch.testing.assert_close(labelling.match_errors(), expected)


def test_the_report_keeps_each_box_s_best():
    a, b = (Move(*[torch.full((2, 1, 1), n)] * 2, torch.tensor([n, 1 - n])) for n in (0, 1))
    assert a.or_better(b).indices.flatten().tolist() == [1, 0]


def test_candidates_begin_with_the_best_label_and_lie_apart():
    source = torch.nn.functional.avg_pool2d(noise(2, 42, 42), 3, 1) * 20
    atlas = Atlas([FeatureMap(source, torch.ones(40, 40, dtype=torch.bool), (False, False))], 0)
    labelling = Labelling(table_of(source), table_of(source), source[:, :16, :16], 1, PARTS)
    labelling.features = lambda: source[:, 11:27, 5:21]
    search = CandidateSearch(labelling, [atlas], 0, 8, RandomStream(seeded(), "cpu"))
    labels = search.best(torch.tensor([[4, 4]]), 3)
    offsets = torch.cat([each.offsets for each in labels])
    assert offsets[0].tolist() == [-11, -5]
    assert torch.pdist(offsets.float(), torch.inf).min() >= 2


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_rotated_source_traces_back_to_its_pixels(mirrored, degrees):
    source = noise(2, 5, 7)
    original = FeatureMap(source, torch.ones(5, 7, dtype=torch.bool), (True, False))
    table = TransformedSources([original], [Transform(0, mirrored, degrees)])
    index = table.windows(torch.tensor([0]), torch.tensor([[1, 1]]), 5)[0]
    rows, columns = table.sampling_map(index).coords
    assert torch.equal(table.read(index), source[:, rows, columns])
