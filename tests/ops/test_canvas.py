from itertools import product

import numpy as np
import pytest
import torch

from tests.graphcut.scenes import canvas_of
from tests.helpers import noise, seeded
from torchtex._ops.cuts.canvas import Patch, worst_locations
from torchtex._ops.cuts.mincut import minimum_cut
from torchtex._ops.images.boxes import Box


def seam_energy(source, offsets, wrap, cost):
    """Equations 1 and 5 of the paper, from each pixel's offset `(*grid, D)`."""
    shape, total = offsets.shape[:-1], 0.0

    def at(place):
        return source[(slice(None), *place)]

    def gradient(place, step):
        return sum(np.linalg.norm(at(place + s) - at(place)) for s in (step, -step)) / 2

    for place, axis in product(np.ndindex(shape), range(len(shape))):
        s, step = np.array(place), np.eye(len(shape), dtype=int)[axis]
        if s[axis] + 1 == shape[axis] and not wrap[axis]:
            continue
        t = (s + step) % shape
        a, b = s - offsets[place], t - offsets[tuple(t)] - step
        m = np.linalg.norm(at(a) - at(b)) + np.linalg.norm(at(a + step) - at(b + step))
        if cost == "gradient":
            m /= 0.1 + sum(min(gradient(x, step) + gradient(x + step, step), 1.2) for x in (a, b))
        total += m
    return total


def scattered(shape, wrap, cost, seed):
    """A picture with old seams between three patches, and a fourth patch to add."""
    source = noise(2, *[side + 9 for side in shape], seed=seed)
    canvas = canvas_of(source, shape, wrap, cost)
    whole = Box.of([0] * len(shape), shape)
    offsets = -2 - torch.randint(5, (4, len(shape)), generator=seeded(seed)).numpy()
    labels = torch.randint(3, shape, generator=seeded(seed))
    for number in range(3):
        canvas.fill(Patch(0, tuple(offsets[number]), whole), labels == number)
    return source.numpy(), canvas, offsets[labels.numpy()], Patch(0, tuple(offsets[3]), whole)


GRIDS = [((2, 4), (False, False)), ((3, 3), (False, False)), ((2, 2, 2), (False,) * 3)]
RINGS = [((2, 4), (False, True)), ((3, 3), (True, True)), ((2, 2, 2), (True, False, False))]


@pytest.mark.parametrize(("shape", "wrap"), GRIDS + RINGS)
@pytest.mark.parametrize("cost", ["difference", "gradient"])
@pytest.mark.parametrize("seed", range(2))
def test_costs_are_the_paper_s_and_never_rise(shape, wrap, cost, seed):
    source, canvas, offsets, patch = scattered(shape, wrap, cost, seed)
    before = canvas.seam_costs().sum().item()
    assert before == pytest.approx(seam_energy(source, offsets, wrap, cost), rel=1e-5)
    canvas.add(patch, None, seam_weight=1 + noise(*[side + 2 for side in shape]) * (seed == 0))
    assert canvas.seam_costs().sum() <= before + 1e-4


@pytest.mark.parametrize(("shape", "wrap"), GRIDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_cut_over_old_seams_equals_enumeration(shape, wrap, seed):
    source, canvas, offsets, patch = scattered(shape, wrap, "difference", seed)
    change = 2 * noise(*shape, seed=seed + 9)
    change.view(-1)[0], change.view(-1)[-1] = -torch.inf, torch.inf

    def energy(switch):
        moved = np.where(switch[..., None], patch.offset, offsets)
        return (
            seam_energy(source, moved, wrap, "difference")
            + change.nan_to_num(0, 0, 0)[switch].sum().item()
        )

    choices = product([False, True], repeat=change.numel() - 2)
    best = min(energy(np.reshape([True, *free, False], shape)) for free in choices)
    before = canvas.index.clone()
    canvas.add(patch, None, change)
    assert energy((canvas.index != before).numpy()) == pytest.approx(best, rel=1e-5)


def test_empty_pixels_are_filled_and_pinned_ones_stay():
    canvas = canvas_of(noise(1, 20, 20), (6, 10), (False, True), "gradient")
    canvas.add(Patch(0, (-1, -1), Box((0, 0), (6, 6))), None)
    canvas.pinned, before = canvas.index >= 0, canvas.index.clone()
    canvas.add(Patch(0, (-8, -3), Box((0, 4), (6, 8))), None)
    assert torch.equal(canvas.index[:, :6], before[:, :6])
    assert canvas.sources.locate(canvas.index)[1][:, 0, 6:].tolist() == [[8] * 4, [9, 10, 11, 12]]


@pytest.mark.parametrize("start", range(4))
def test_a_thin_terminal_survives_coarsening(start):
    unary, weights = torch.zeros(64, 80), 1 + noise(2, 64, 80)
    weights[0, -1] = weights[1, :, -1] = 0
    weights[1, :, 50] = 0.1
    unary[:, : start + 1], unary[:, start + 1], unary[:, -1] = torch.inf, -torch.inf, torch.inf
    assert torch.equal(minimum_cut(unary, weights, 4), minimum_cut(unary, weights))


@pytest.mark.parametrize(
    ("start", "size"), [((-2, 3), (4, 4)), ((4, -7), (3, 16)), ((1, 1), (2, 2))]
)
def test_a_box_reads_past_the_borders(start, size):
    grid = noise(5, 6)
    rows, columns = (torch.arange(a, a + n) for a, n in zip(start, size, strict=True))
    expected = grid[rows % 5][:, columns % 6].where(((rows >= 0) & (rows < 5))[:, None], -1)
    assert torch.equal(Box(start, size).read(grid, (False, True), -1), expected)


def test_the_worst_locations_come_first_and_lie_apart():
    errors = np.array([[1, 9, 8, 0, 7, 0, 0, 2.0]])
    assert worst_locations(errors, 3, 2).tolist() == [[0, 1], [0, 4]]
    assert worst_locations(errors.T[None], 3).tolist() == [[0, 1, 0], [0, 4, 0], [0, 7, 0]]
