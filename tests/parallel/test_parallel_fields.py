"""Parallel synthesis along an orientation field."""

import dataclasses
import math

import pytest
import torch

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.helpers import blotches, noise, ramp, seeded, stripes
from torchtex._ops.images.fields import resize_field
from torchtex._parallel.points import Window
from torchtex._parallel.target import read_map

GRAIN = stripes(48, 56, 0) + noise(1, 48, 56) / 20
FIELD = 1.5 * ramp(60, 80)[0] - 0.4


@pytest.fixture(scope="module")
def ready():
    return tt.ParallelSynthesis(element_size=8).prepare(GRAIN, ramp(48, 56), generator=seeded())


def test_the_grain_follows_the_field(ready):
    y = ready(ramp(60, 80), target_orientation=FIELD)
    assert torch.equal(y.angle, FIELD)
    assert (y.position - y.coords).abs().max() <= 0.5
    assert (tt.estimate_orientation(y.texture) - FIELD).sin().abs().mean() < 0.12
    assert (y.control - ramp(60, 80)).abs().mean() < 0.15


def test_a_turned_window_is_that_part_of_the_whole():
    made = tt.ParallelSynthesis((60, 80), tileable=True).prepare(GRAIN, generator=seeded())
    field = noise(6, 8) * 7
    whole = made(target_orientation=field)
    for (top, left, height, width), tile in made.tiles(target_orientation=field, size=47):
        assert torch.equal(tile.texture, whole.texture[:, top : top + height, left : left + width])
    assert torch.equal(
        made(target_orientation=field, window=(60, -80, 60, 80)).coords, whole.coords
    )


def test_a_coarse_field_is_enlarged_as_a_grain():
    field = ramp(4, 5) + math.pi * (noise(1, 4, 5) > 0.5)
    pixels = Window(0, 0, 12, 15).axes(field.device)
    found = read_map(field[None], (12, 15), (False, False), pixels, True)[0]
    assert (found - resize_field(field, (12, 15))).cos().min() > 0.999


def test_an_oriented_compaction_follows_its_own_field():
    z = tt.InverseSynthesis(16, iterations=0)(blotches(), generator=seeded())
    z = dataclasses.replace(z, orientation=torch.full((32, 40), 0.5))
    assert torch.equal(tt.ParallelSynthesis()(z, generator=seeded()).angle, z.orientation)
    made = tt.ParallelSynthesis((9, 30)).prepare(z, generator=seeded())
    assert torch.equal(made().angle, torch.full((9, 30), 0.5))
    assert torch.equal(made(target_orientation=1).angle, torch.ones(9, 30))


def test_frames_keep_their_places_between_pixels(ready):
    first, second = ready.frames([ramp(20, 30)] * 2, target_orientation=0.3)
    assert torch.equal(first.texture, ready(ramp(20, 30), target_orientation=0.3).texture)
    assert torch.equal(first.texture, second.texture)


def test_resampling_reads_no_masked_pixel():
    mask = torch.ones(48, 56, dtype=torch.bool)
    mask[12:30, 20:24] = False
    y = tt.ParallelSynthesis()(
        GRAIN.where(mask, torch.nan), target_orientation=FIELD, source_mask=mask, generator=seeded()
    )
    assert y.texture.isfinite().all()


def test_fields_come_in_batches_and_stay_on_the_device():
    fields = torch.stack([FIELD, -FIELD])[:, None, :12, :16]
    module, source = tt.ParallelSynthesis(neighborhood=4), GRAIN[:, :24, :24]
    expected = module(source, target_orientation=fields, generator=seeded())
    assert torch.equal(expected.angle, fields[:, 0])
    with SimulatedDevice():
        y = module(source.to(DEVICE), target_orientation=fields.to(DEVICE), generator=seeded())
        assert torch.equal(y.to("cpu").coords, expected.coords)


def test_soft_matches_follow_no_field():
    with pytest.raises(ValueError, match="upright windows only"):
        tt.ParallelSynthesis(temperature=0.3)(GRAIN, target_orientation=0.5)
