"""Mixtures and fills keep elements whole, lattices in step, and rare sources present."""

from itertools import product

import pytest
import torch

import torchtex as tt
from tests.graphcut.scenes import pebbles, wall
from tests.helpers import noise, photograph, ramp, seeded, sharpness
from torchtex._mixture.contours import _BENDING, best_cycles, rasterize


def mix(*inputs, **settings):
    return tt.TextureMixture(**settings)(*inputs, generator=seeded())


def test_a_contour_is_the_best_of_all_cycles():
    gains = noise(8, 6, 3) ** 3
    cycles = torch.tensor(list(product(range(3), repeat=6)))
    bends = _BENDING * (cycles - cycles.roll(1, 1)).abs().sum(1)
    best = (gains[:, torch.arange(6), cycles].sum(2) - bends).argmax(1)
    assert torch.equal(best_cycles(gains), cycles[best])


def test_rasterized_contours_equal_discs_laid_from_the_last_to_the_first():
    centres, radii = (noise(5, 2) * 20).long(), 2.01 + 5 * noise(5, seed=1)
    places = torch.cartesian_prod(*[torch.arange(20.0)] * 2).view(20, 20, 2)
    expected = torch.full((20, 20), 5)
    for number in reversed(range(5)):
        expected[(places - centres[number]).norm(dim=2) < radii[number]] = number
    found = rasterize(centres, radii[:, None].expand(5, 8), expected >= 0, 6)
    assert torch.equal(found, expected)


@pytest.mark.parametrize("weight", [0.02, 0.06])
def test_small_weights_get_their_share(weight):
    sources = [photograph("stone_wall.png"), photograph("ballast.png")]
    y = mix(sources, torch.full((256, 256), weight))
    # Elements come whole, and one of them covers nearly a hundredth of the picture.
    assert y.source_index.float().mean() == pytest.approx(weight, rel=0.25, abs=0.01)


@pytest.mark.parametrize("weight", [0.15, 0.85])
def test_objects_are_scattered_or_taken_away_whole(weight):
    image, distance = pebbles()
    y = mix([noise(1, 128, 128), image], torch.full((160, 160), weight))
    objects = y.source_index == 1
    outline = objects & ~(objects.roll(1, 0) & objects.roll(1, 1))
    depth = y.apply([0 * distance, distance])[1:, 1:][outline[1:, 1:]]
    assert (depth < 0.7).float().mean() < 0.1


def test_a_lattice_stays_in_step_in_a_mixture():
    y = mix([wall(), noise(1, 64, 64) / 2], ramp(160, 200)[0] / 2)
    mortar, bricks = y.texture[0] == 1, y.source_index == 0
    assert (mortar[20:, 24:] == mortar[:-20, :-24])[bricks[20:, 24:] & bricks[:-20, :-24]].all()


def test_a_hole_is_as_rough_as_its_surroundings():
    # Patches from the calm half are nearer to any noise than other noise is.
    image = (noise(1, 96, 192) - 0.5) * torch.where(ramp(96, 192) < 0.5, 1, 0.5)
    hole = torch.zeros(96, 192, dtype=torch.bool)
    hole[36:60, 44:68] = True
    y = tt.TextureReplacement()(image, hole, generator=seeded()).texture
    assert sharpness(y[:, 36:60, 44:68]) > 0.85 * sharpness(image[:, 36:60, 44:68])
