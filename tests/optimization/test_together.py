"""A batch of different textures is one computation, in which no item affects another."""

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from benchmarks.counts import count
from tests.helpers import ROOT, noise, ramp, seeded
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.random import draw_seed


def grains(side, *cells):
    """Textures of blocks, whose elements are as large as the `cells`."""
    blocks = (noise(1, 3, side // n, side // n, seed=n) ** 4 for n in cells)
    return torch.cat([F.interpolate(each, (side, side)) for each in blocks]) + ramp(side, side) / 2


X, RAMP = grains(64, 1, 8, 4), ramp(64, 64)
SMOOTH, STEP, ROUGH = ramp(40, 52), (ramp(40, 52) > 0.4).float(), noise(1, 40, 52)
CALLS = {
    "unguided tile": ({"tileable": True}, (), {}),
    "mixed targets": ({}, (RAMP, torch.stack([SMOOTH, STEP, ROUGH])), {}),
    "labels": ({"tileable": (False, True)}, (RAMP > 0.5, STEP > 0.5), {}),
    "turned": ({}, (RAMP, ROUGH), {"target_orientation": 0.5, "source_mask": RAMP < 0.9}),
}


@pytest.mark.parametrize("name", CALLS)
def test_items_with_different_windows_get_what_they_get_alone(name):
    assert len(element_sizes([Source(X)]).clamp(max=17).unique()) == len(X)
    settings, maps, options = CALLS[name]
    module = tt.TextureOptimization((40, 52), neighborhood=4, iterations=2, **settings)
    batch = module(X, *maps, generator=seeded(), **options)
    for item in range(len(X)):
        generator = seeded()
        for _ in range(item):
            draw_seed(generator)
        own = (each[item] if each.ndim == 4 else each for each in maps)
        alone = module(X[item], *own, generator=generator, **options)
        assert torch.equal(batch.coords[item], alone.coords)
        torch.testing.assert_close(batch.energy[item], alone.energy)


def test_a_batch_takes_few_more_operations_than_one_item():
    module = tt.TextureOptimization(neighborhood=4)
    one, three = (count(module, x, RAMP, SMOOTH) for x in (X[1], X))
    assert three.operations < 1.5 * one.operations
    assert three.synchronisations == one.synchronisations


@pytest.mark.parametrize(("target", "most"), [(ramp(48, 48) / 2, 4500), (noise(1, 48, 48), 3000)])
def test_resynthesis_takes_few_operations(target, most):
    z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
    counts = count(tt.TextureOptimization(384), z, None, target, generator=seeded())
    assert counts.operations < most, counts
    assert counts.synchronisations < 10
