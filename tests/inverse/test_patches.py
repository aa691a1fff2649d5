"""The compaction's patches: the exchange against enumeration, and whole elements."""

import re
import warnings

import pytest
import torch

import torchtex as tt
from tests.helpers import PARTS, blotches, discs, noise, ramp, seeded, whole_discs
from torchtex._inverse.analysis import Settings, analyse
from torchtex._inverse.patch_em import PatchEM
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.checks.sources import Source
from torchtex._ops.random import RandomStream


@pytest.mark.parametrize("shape", [(16, 24), (8, 16)])
def test_an_exchange_takes_the_patch_of_least_energy(shape):
    rng = RandomStream(seeded(), torch.device("cpu"))
    source = analyse(
        [Source(blotches(), ramp(32, 40))], Settings(shape, 0.01, 4, 1, 1, False, 8, PARTS), rng
    )
    grid = PatchGrid.fitted(source.atlas, shape, 8, 4, False)
    patches = PatchEM(source, grid, 1, rng)
    chosen = rng.integers(len(patches.pool), 1, *grid.counts)
    every = chosen.repeat(len(patches.pool), 1, 1)
    every[:, 0, 1] = torch.arange(len(every))
    exchanged = patches._exchange(chosen, 1, ignore_later=False)
    torch.testing.assert_close(patches.energy(exchanged)[0], patches.energy(every).min())


def test_a_compaction_keeps_whole_elements_and_the_whole_range():
    x, control = discs(), ramp(256, 256)
    start, z = (
        tt.InverseSynthesis(96, iterations=n)(x, control, generator=seeded()) for n in (0, 2)
    )
    assert whole_discs(z.texture) > max(whole_discs(start.texture), 0.5)
    assert z.control.min() < 0.25 < 0.75 < z.control.max()


def test_a_plain_region_gets_its_share_of_the_compaction_and_of_an_output():
    is_rough = (ramp(96, 192) > 0.5).float()
    x = is_rough * (0.4 + 0.6 * noise(3, 96, 192)) + 0.05 * noise(3, 96, 192, seed=1)
    z = tt.InverseSynthesis(96, element_size=24, iterations=1)(x, ramp(96, 192), generator=seeded())
    assert 0.3 < (z.texture.mean(0) < 0.2).float().mean() < 0.7
    y = tt.TextureOptimization()(z, target_control=torch.full((96, 96), 0.2), generator=seeded())
    assert (y.texture.mean(0) < 0.2).float().mean() > 0.85


def test_too_small_a_size_names_one_that_holds_the_elements():
    x = discs()[:, :160, 96:]
    with pytest.warns(UserWarning, match="cannot hold") as caught:
        tt.InverseSynthesis(32, iterations=0)(x)
    named = int(re.search(r"size of (\d+)", str(caught[0].message))[1])
    assert 3 * 24 <= named <= tt.InverseSynthesis().suggest_size(x)
    with warnings.catch_warnings(action="error"):
        tt.InverseSynthesis(named, iterations=0)(x)
        tt.InverseSynthesis(32, iterations=0, element_size=8)(x)


def test_the_suggested_size_holds_whole_periods():
    assert tt.InverseSynthesis().suggest_size(noise(3, 25, 25).repeat(1, 5, 5)) % 25 == 0


def test_the_estimated_control_draws_no_elements_unless_asked():
    x = discs()
    slow, fine = (tt.estimate_control(x, smoothness=n) for n in (None, 8))
    assert slow.diff(dim=1).abs().mean() < fine.diff(dim=1).abs().mean() / 4
    assert slow[..., :64].mean() + 0.3 < slow[..., -64:].mean()


def test_the_estimated_control_tells_textures_of_one_colour_apart():
    x = 0.5 + (noise(1, 128, 256) - 0.5) * ramp(128, 256)
    degree = tt.estimate_control(x)
    assert (degree[..., :64].mean() - degree[..., -64:].mean()).abs() > 0.6
