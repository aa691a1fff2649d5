import pytest
import torch

import torchtex as tt
from tests.helpers import blotches, noise, photograph, seeded, stripes
from torchtex._inverse import analysis
from torchtex._inverse.size import knee


def test_plain_textures_get_less_room():
    module = tt.InverseSynthesis("auto", iterations=0)
    plain, rich = stripes(96, 96, 0.4).expand(3, -1, -1), photograph("ballast.png")[:, :96, :96]
    # A batch gets the side that its richest item needs.
    side = module(torch.stack([plain, rich])).texture.shape[-1]
    assert module.suggest_size(torch.zeros(1, 64, 64)) <= module.suggest_size(plain) < side
    assert module.suggest_size(noise(3, 20, 20)) == 20
    with pytest.raises(ValueError, match="size must be"):
        tt.InverseSynthesis("large")


def test_the_curve_falls_and_builds_one_tree(monkeypatch):
    trees = []
    cluster = analysis.cluster
    monkeypatch.setattr(analysis, "cluster", lambda *call: trees.append(1) or cluster(*call))
    module = tt.InverseSynthesis(iterations=0)
    curve = module.energy_curve(blotches(3, 48, 48), sizes=[24, 8, 16], generator=seeded())
    assert curve[8] > curve[16] > curve[24]
    assert len(trees) == 1


def test_the_knee():
    assert knee({10: 1.0, 20: 0.6, 30: 0.2, 60: 0.15, 100: 0.1}) == 30
    assert knee({7: 1.0}) == 7


def test_a_sequence_stays_aligned():
    frames = torch.stack([blotches() * (1 + step) for step in range(11)])
    z = tt.InverseSynthesis(16, iterations=1)(frames.flatten(0, 1), frames[:, 0])
    for module in (tt.TextureOptimization(iterations=1), tt.ParallelSynthesis()):
        y = module(z, target_control=frames[:, 0].flip(2)).texture.unflatten(0, (11, 3))
        torch.testing.assert_close(y, y[:1] * torch.arange(1, 12).view(-1, 1, 1, 1))
