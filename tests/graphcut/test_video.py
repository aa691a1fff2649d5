import pickle

import pytest
import torch

import torchtex as tt
from tests.helpers import blotches, noise, seeded
from tests.simulated_device import DEVICE, SimulatedDevice, is_remote
from torchtex._graphcut.loop import best_transitions


def drifting(frames=24, period=100):
    """A texture that slides along, and comes round after `period` frames."""
    band = blotches(3, 14, 100)[..., :period]
    return torch.stack([band.roll(n, 2).repeat(1, 1, 3)[..., :17] for n in range(frames)])


def steps(clip):
    return (clip - clip.roll(1, 0)).abs().mean((1, 2, 3))


MODULES = [
    tt.VideoLoop(),
    tt.VideoSynthesis(30),
    tt.VideoSynthesis(30, placement="random", loop=True, iterations=1),
    tt.VideoSynthesis(12, size=(19, 21), loop=True, iterations=1),
    tt.VideoSynthesis(12, shift="space-time", placement="entire-patch"),
]


@pytest.mark.parametrize("module", MODULES, ids=range(len(MODULES)))
class TestContract:
    def test_fields_and_gradients(self, module):
        clip = drifting().double().requires_grad_()
        labels = torch.arange(24)[:, None, None].expand(24, 14, 17)
        y = pickle.loads(pickle.dumps(module))(clip, labels, generator=seeded())
        frame, row, column = y.coords
        assert torch.equal(y.texture, clip[frame, :, row, column].movedim(-1, 1))
        assert torch.equal(y.control, frame)
        assert torch.equal(y.apply(clip), y.texture)
        assert y.draw_seams().shape == y.texture.shape
        assert torch.autograd.grad(y.texture.sum(), clip)[0].sum() == y.texture.numel()

    def test_batches_dtypes_and_seeds(self, module):
        clip = (drifting() * 255).byte()
        alone = module(clip, generator=seeded())
        batch = module(torch.stack([clip, clip.flip(0)]), generator=seeded())
        assert batch.texture.dtype == torch.uint8
        assert torch.equal(batch.texture[0], alone.texture)

    def test_devices(self, module):
        clip, generator = drifting(), seeded()
        with torch.device("meta"):
            expected = module(clip, generator=generator)
        with SimulatedDevice():
            y = module(clip.to(DEVICE), generator=seeded())
            assert is_remote(y.texture)
        assert torch.equal(y.coords, expected.coords)

    def test_a_still_clip(self, module):
        assert module(torch.ones(9, 1, 14, 17)).texture.unique().tolist() == [1]

    @pytest.mark.parametrize(
        ("clip", "message"),
        [
            (noise(3, 14, 17), r"must be \(T, C, H, W\)"),
            (noise(2, 3, 14, 17), "source.*2 "),
            (drifting() / 0, "NaN"),
        ],
    )
    def test_bad_clips(self, module, clip, message):
        with pytest.raises(ValueError, match=message):
            module(clip)


def test_a_periodic_clip_loops_at_its_period():
    y = tt.VideoLoop()(drifting(30, period=13))
    assert len(y.texture) == 13
    assert y.energy == 0


def test_each_pixel_jumps_back_once_at_its_own_moment():
    clip = noise(24, 1, 8, 12)
    for moment, columns in ((3, slice(0, 6)), (6, slice(6, 12))):
        clip[15 + moment : 17 + moment, ..., columns] = clip[moment - 1 : moment + 1, ..., columns]
    y = tt.VideoLoop(16)(clip)
    jumps = y.coords[0] - y.coords[0].roll(1, 0) != 1
    assert (jumps.sum(0) == 1).all()
    assert jumps[3, :, :5].all()
    assert jumps[6, :, 7:].all()


def test_time_shifts_keep_the_scene_in_place():
    y = tt.VideoSynthesis(70, placement="random")(drifting(), generator=seeded())
    assert (y.coords[1] == torch.arange(14)[:, None]).all()
    assert (y.coords[2] == torch.arange(17)).all()


@pytest.mark.parametrize("size", [None, (20, 24)])
def test_a_synthesized_loop_closes(size):
    clip = drifting(40)
    y = tt.VideoSynthesis(50, size=size, loop=True)(clip, generator=seeded())
    assert steps(y.texture)[0] < 1.5 * steps(clip)[1:].median()
    assert (y.coords[0, :7, 0, 0].diff() == 1).all()


def test_masked_pixels_and_blending():
    mask = torch.ones(14, 17, dtype=torch.bool)
    mask[:3, :4] = False
    module = tt.VideoSynthesis(12, blend="feather")
    y = module(drifting().where(mask, torch.nan), source_mask=mask, generator=seeded())
    assert y.texture.isfinite().all()
    with pytest.raises(ValueError, match="shift='time' needs"):
        tt.VideoSynthesis(size=30, shift="time")(drifting())


@pytest.mark.parametrize("most", [256, 4])
def test_the_best_transition_is_that_of_the_direct_sums(monkeypatch, most):
    monkeypatch.setattr("torchtex._graphcut.loop._MOST_STARTS", most)
    clip, window = noise(2, 40, 3, 3), 11
    costs = {
        (first, length): (clip[:, first + 1 :][:, :9] - clip[:, first + length + 1 :][:, :9])
        .square()
        .sum()
        for length in range(10, 30)
        for first in range(0, 40 - length - window + 1, 1 if most == 256 else 5)
    }
    assert best_transitions(clip, range(10, 30), window, 1) == [min(costs, key=costs.get)]
