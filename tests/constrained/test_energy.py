from copy import deepcopy
from itertools import product

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.constrained.scenes import index_of, labelling_of, pyramid_of
from tests.helpers import PARTS, noise, seeded
from torchtex._constrained.candidates import CELLS, CandidateSearch
from torchtex._constrained.labelling import Labelling, Target
from torchtex._constrained.moves import expand
from torchtex._constrained.solver import worst_locations
from torchtex._constrained.source_pyramid import Labels
from torchtex._ops.random import RandomStream

SHAPE, ROTATION_COST = (4, 9), 0.2
CORNER = torch.zeros(1, 2, dtype=torch.int64)


class Case:
    """A labelling with old seams, and the paper's formulas on each pixel's label `(H, W, 3)`.

    A label is a number of quarter turns, and an offset into the source that is turned so.
    """

    def __init__(self, neighborhood, seed):
        source, self.n = noise(5, 20, 20, seed=seed), neighborhood
        self.copies = [source.numpy(), source.rot90(1, (1, 2)).numpy()]
        self.target = 2 * noise(2, *SHAPE, seed=8)
        self.labelling = labelling_of(
            *source.split(3), self.target, neighborhood, degrees=(0, 90), cost=ROTATION_COST
        )
        draws = torch.randint(2, (*SHAPE, 3), generator=seeded(seed))
        self.labels = (draws + torch.tensor([0, 3, 3])).numpy()
        for parity in product((0, 1), repeat=2):
            pixels = [p for p in np.ndindex(SHAPE) if tuple(np.mod(p, 2)) == parity]
            self.expand(pixels, 1, [self.labels[p] for p in pixels])

    def expand(self, corners, side, *candidates):
        def converted(labels):
            turns, rows, columns = torch.tensor(
                np.array(labels) + np.pad(corners, ((0,), (1,)))[:, :3]
            ).T
            there = rows.where(turns == 0, columns), columns.where(turns == 0, 19 - rows)
            return Labels(index_of(self.labelling.sources, *there), turns)

        return expand(self.labelling, torch.tensor(corners), side, *map(converted, candidates))

    def copied(self, label, p):
        return self.copies[label[0]][:, *(label[1:] + p)]

    def agreement(self, labels):
        costs, target, before = np.zeros(SHAPE), self.target.numpy(), (self.n - 1) // 2
        for p in np.ndindex(SHAPE):
            near = [np.add(p, step) - before for step in np.ndindex(self.n, self.n)]
            near = [x for x in near if (x >= 0).all() and (x < SHAPE).all()]
            errors = [np.square(self.copied(labels[p], x)[3:] - target[:, *x]).sum() for x in near]
            costs[p] = np.mean(errors) + ROTATION_COST * labels[p][0]
        return costs

    def energy(self, labels):
        total = self.agreement(labels).sum()
        for p, step in product(np.ndindex(SHAPE), ((0, 1), (1, 0))):
            q = tuple(np.add(p, step))
            if q[0] < SHAPE[0] and q[1] < SHAPE[1]:
                gaps = (self.copied(labels[p], x) - self.copied(labels[q], x) for x in (p, q))
                total += sum(np.linalg.norm(gap[:3]) for gap in gaps)
        return total


@pytest.mark.parametrize("neighborhood", [1, 2, 5])
def test_the_costs_equal_the_formulas(neighborhood):
    case = Case(neighborhood, 0)
    labelling, labels = case.labelling, case.labels
    np.testing.assert_allclose(labelling.costs[0, :-1], case.agreement(labels).ravel(), rtol=1e-4)
    assert labelling.energy().item() * 36 == pytest.approx(case.energy(labels), rel=1e-5)
    assert torch.equal(labelling.seams().flatten(), labelling.costs[1:, :-1].sum(0) > 0)


@pytest.mark.parametrize("seed", [1, 2])
def test_expansions_in_two_boxes_that_share_a_rim_equal_enumeration(seed):
    case, corners, labels = Case(2, seed), [(1, 1), (2, 4)], [(0, 7, 3), (1, 3, 8)]
    before, gains = case.energy(case.labels), []
    for (row, column), label in zip(corners, labels, strict=True):
        energies = []
        for switch in product([False, True], repeat=4):
            new = case.labels.copy()
            new[row : row + 2, column : column + 2][np.reshape(switch, (2, 2))] = label
            energies.append(case.energy(new))
        gains.append(before - min(energies))
    np.testing.assert_allclose(case.expand(corners, 2, labels), gains, atol=1e-4)
    assert sum(gains) > 0
    assert case.labelling.energy().item() * 36 == pytest.approx(before - sum(gains), rel=1e-5)


def test_of_several_candidates_each_box_keeps_the_best():
    corners, candidates = [(0, 0), (1, 5)], [[(0, 7, 3), (1, 3, 8)], [(1, 3, 8), (0, 7, 3)]]
    case = Case(1, 1)
    alone = torch.stack([deepcopy(case).expand(corners, 3, each) for each in candidates])
    assert (alone[0] != alone[1]).all()
    torch.testing.assert_close(case.expand(corners, 3, *candidates), alone.amax(0))


def test_cut_weights_weigh_each_channel_at_each_place():
    mapped, weights = noise(2, *SHAPE), noise(2, *SHAPE, seed=1)
    sources = pyramid_of(noise(1, *SHAPE), *mapped.split(1))
    labelling = Labelling(sources, [Target(torch.zeros(1, *SHAPE), w) for w in weights], 1, PARTS)
    # The only label costs more than nothing, and must still replace the dummy label.
    expand(labelling, CORNER, 9, Labels(index_of(sources, 0, 0)[None], CORNER[:, 0]))
    torch.testing.assert_close(labelling.match_errors(), (weights * mapped.square()).sum(0))


@pytest.mark.parametrize("turn", [0, 1])
def test_candidates_begin_with_the_best_label_and_lie_apart(turn):
    source = F.avg_pool2d(noise(1, 44, 44), 5, 1) * 200
    target = source.rot90(turn, (1, 2))[:, 10:26, 6:22]
    labelling = labelling_of(0 * source, source, target, levels=2, degrees=(0, 90))
    windows = labelling.sources.levels[1].corners((CELLS, CELLS))
    search = CandidateSearch(labelling, 1, windows, 1, RandomStream(seeded(), "cpu"))
    labels = search.best(CORNER + search.margin, [1, 1, 1])
    assert len({each.origins.item() for each in labels}) == 3
    expand(labelling, CORNER, 16, labels[0])
    assert torch.equal(source[:, *labelling.sampling_map().coords], target)


@pytest.mark.parametrize("errors", [noise(23, 30), torch.ones(23, 30)], ids=["noise", "ties"])
def test_the_worst_locations_lie_apart_and_leave_few_gaps(errors):
    errors = errors * (torch.arange(30) < 24)
    chosen = worst_locations(errors)
    assert torch.pdist(chosen.nonzero().float(), torch.inf).min() >= 4
    assert errors[chosen].max() == errors.max()
    assert errors[chosen].min() > 0
    assert F.max_pool2d(chosen[None].float(), 7, 1, 3)[0, :, :24].mean() > 0.95


@pytest.mark.parametrize("turn", range(8))
def test_a_turned_source_traces_back_to_its_pixels(turn):
    source = noise(2, 6, 9)
    options = {"degrees": (0, 90, 180, 270), "mirror": True, "wrap": (True, False)}
    labelling = labelling_of(source, source, source[:, :1, :1].expand(2, 9, 9), **options)
    sources = labelling.sources
    expand(
        labelling, CORNER, 9, sources.labels(index_of(sources, 0, 0)[None], CORNER[0, :1] + turn, 9)
    )
    found, continued = labelling.sampling_map(), torch.cat([source, source[:, :3]], 1)
    expected = (continued.flip(2) if turn >= 4 else continued).rot90(turn % 4, (1, 2))
    assert torch.equal(source[:, *found.coords], expected)
    assert (found.mirrored == (turn >= 4)).all()
    torch.testing.assert_close(found.angle, torch.full((9, 9), turn % 4 * torch.pi / 2))
