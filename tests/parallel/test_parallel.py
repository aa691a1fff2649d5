import math
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from benchmarks.counts import count
from benchmarks.simulated_device import DEVICE, SimulatedDevice
from tests.helpers import blotches, noise, photograph, ramp, seeded, sharpness
from torchtex._ops.checks.maps import resize
from torchtex._ops.random import draw_seed
from torchtex._parallel import exemplar, output
from torchtex._parallel.points import Window
from torchtex._parallel.target import read_map

SOURCE = blotches(3, 48, 56)
TARGET = blotches(1, 150, 170, seed=3)


def prepare(control=SOURCE[:1], source=SOURCE, **settings):
    return tt.ParallelSynthesis(**settings).prepare(source, control, generator=seeded())


@pytest.fixture(scope="module")
def ready():
    return prepare()


@pytest.mark.parametrize(
    ("control", "target", "settings"),
    [
        (SOURCE[:1], ramp(150, 170), {"iterations": 2, "neighborhood": 8}),
        (SOURCE[:1], (TARGET[:, :30, :34] * 255).byte(), {"size": (150, 170)}),
        (SOURCE[:1] > 0.5, TARGET[:, :75, :85] > 0.5, {"size": (150, 170)}),
        (blotches(12, 48, 56), blotches(12, 150, 170).double(), {}),
        (None, None, {"size": (150, 170)}),
        (SOURCE[:1], TARGET, {"tileable": True, "element_size": 11}),
    ],
)
def test_a_window_is_that_part_of_the_whole(control, target, settings):
    made = prepare(control, **settings)
    whole = made(target).coords
    for top, left, height, width in torch.randint(1, 75, (2, 4), generator=seeded()).tolist():
        part = made(target, window=(top, left, height, width)).coords
        assert torch.equal(part, whole[:, top : top + height, left : left + width])


def test_tiles_make_the_whole(ready, monkeypatch):
    whole = ready(TARGET)
    joined = torch.zeros_like(whole.texture)
    for (top, left, height, width), tile in ready.tiles(TARGET, size=97):
        joined[:, top : top + height, left : left + width] = tile.texture
    assert torch.equal(joined, whole.texture)
    monkeypatch.setattr(output, "TILE", 100)
    tiled = ready(TARGET)
    assert torch.equal(tiled.texture, whole.texture)
    assert torch.equal(tiled.energy, whole.energy)


@pytest.mark.parametrize("origin", [-21, 10**11])
def test_the_output_is_unbounded(ready, origin):
    first, second = (ready(TARGET, window=(origin + n, origin, 40, 30)) for n in (0, 7))
    assert torch.equal(first.coords[:, 7:], second.coords[:, :-7])
    assert len(first.coords.flatten(1).unique(dim=1).T) > 50


def test_an_edit_stays_local():
    ready = prepare(element_size=6)
    edited = TARGET.clone()
    edited[..., :30] = 1 - edited[..., :30]
    changed = (ready(TARGET).coords != ready(edited).coords).any(0)
    assert changed[:, :30].float().mean() > 0.8
    assert 30 + ready.reach < TARGET.shape[2]
    assert not changed[:, 30 + ready.reach :].any()


def test_frames_change_only_where_and_when_the_control_does(ready):
    left = ramp(60, 90) < 0.5
    targets = [(0.25 + step / 50 * left).float() for step in range(0, 21, 2)]
    frames = list(ready.frames(targets))
    coords = torch.stack([y.coords for y in frames])
    redrawn = (coords[1:] != coords[:-1]).any(1)
    assert not (redrawn & ~left).any()
    assert redrawn[..., :45].float().mean() < 0.25
    assert (frames[-1].control - targets[-1]).mean().abs() < 0.04


def test_preparing_changes_nothing(ready):
    direct = tt.ParallelSynthesis()(SOURCE, SOURCE[:1], TARGET, generator=seeded())
    assert torch.equal(pickle.loads(pickle.dumps(ready))(TARGET).coords, direct.coords)
    assert torch.equal(ready(TARGET, generator=seeded()).coords, direct.coords)
    assert not torch.equal(ready(TARGET, generator=seeded(1)).coords, direct.coords)
    frames = ready(torch.stack([TARGET, TARGET]))
    assert torch.equal(frames.coords, direct.coords.expand(2, -1, -1, -1))


MIXED = torch.stack(
    [
        noise(3, 48, 56),
        SOURCE,
        blotches(3, 12, 14, seed=1).repeat_interleave(4, 1).repeat_interleave(4, 2),
    ]
)


def test_sources_with_different_elements_are_each_solved_as_if_alone(monkeypatch):
    monkeypatch.setattr("torchtex._parallel.exemplar._PER_ELEMENT", 1)  # for fewer levels in noise
    targets = torch.stack([TARGET[:, n : n + 41, :50] for n in (0, 30, 60)])
    module, generator = tt.ParallelSynthesis(tileable=(True, False)), seeded()
    made = module.prepare(MIXED, MIXED[:, :1], generator=seeded())
    ((_, together),) = made._exemplars_for(True)
    assert len({each.bit_length() for each in together.solver.tables.levels[0].spacings}) > 1
    painter = made.painter(targets.flip(0))
    batches = made(targets), painter.update(targets)[0]
    for number in (0, 2):
        alone = module(MIXED[number], MIXED[number, :1], targets[number], generator=generator)
        draw_seed(generator)  # the middle item's
        for batch in batches:
            assert torch.equal(batch.coords[number], alone.coords)
            assert torch.equal(batch.energy[number], alone.energy)


def test_a_batch_takes_few_more_operations_than_one_item():
    sources, module = MIXED[:, :, :20, :20], tt.ParallelSynthesis()
    one, three = (count(module, x, x[:, :1], x[:, 1:2]) for x in (sources[2:], sources))
    assert three.operations < 1.5 * one.operations
    assert three.synchronisations <= one.synchronisations


@pytest.mark.parametrize("labels", [False, True])
def test_a_frame_never_waits_for_the_device(labels):
    control, target = (x > 0.5 if labels else x for x in (SOURCE[:1], TARGET[:, :20, :20]))
    with SimulatedDevice() as device:
        made = prepare(control[:, :24, :24].to(DEVICE), SOURCE[:, :24, :24].to(DEVICE), size=60)
        target = target.to(DEVICE)
        device.syncs.clear()
        made(target, window=(3, 4, 30, 30))
        assert not +device.syncs


@pytest.mark.parametrize("target", [noise(2, 5, 7), noise(1, 5, 7) > 0.5, noise(1, 15, 21)])
def test_windows_of_a_control_are_those_of_its_enlargement(target):
    padded = F.pad(resize(target, (15, 21)).float(), (4, 4, 4, 4), mode="replicate")
    pixels = Window(-4, -4, 23, 29).axes(target.device)
    found = read_map(target[None], (15, 21), (False, False), pixels)[0]
    torch.testing.assert_close(found.float(), padded)


def test_a_photograph_comes_back_sharp_and_in_place():
    image = photograph(shrink=4)
    control = tt.estimate_control(image, smoothness=4)
    z = tt.InverseSynthesis(48, iterations=1)(image, control, generator=seeded())
    y = tt.ParallelSynthesis()(z, target_control=control, generator=seeded())
    assert 0.8 < sharpness(y.texture) / sharpness(image) < 1.2
    assert F.avg_pool2d(y.control - control, 8).abs().mean() < control.std() / 4
    assert len(y.coords.flatten(1).unique(dim=1).T) > 0.75 * 48**2


def discs(scale=1):
    """Bright discs of 12 pixels at random places, on a ground that a ramp barely tints."""
    rows, columns = (torch.arange(n * scale) / scale for n in (96, 120))
    centres = torch.cartesian_prod(torch.arange(12.0, 96, 24), torch.arange(12.0, 120, 24))
    centres += 8 * noise(len(centres), 2) - 4
    distances = torch.cdist(torch.cartesian_prod(rows, columns), centres).amin(1)
    control = ramp(len(rows), len(columns))
    return (distances.view_as(control) < 6) + control / 10, control


def continued(y):
    """The share of the discs' pixels whose right neighbor copies the source's next pixel."""
    steps = y.coords.diff(dim=2)
    return ((steps[0] == 0) & (steps[1] == 1))[y.texture[0, :, :-1] > 0.5].float().mean()


def test_elements_stay_whole_under_a_smooth_control():
    image, control = discs()
    y = prepare(control, image)(ramp(120, 96).mT)
    assert continued(y) > 0.9
    assert 0.65 < (y.texture > 0.5).sum() / (image > 0.5).sum() < 1.35
    assert y.control[:, -24:].mean() - y.control[:, :24].mean() > 0.2


def test_twice_the_resolution_gives_patches_of_twice_the_size():
    small, large = (prepare(None, discs(scale)[0]).reach for scale in (1, 2))
    assert 1.7 < large / small < 2.3


@pytest.mark.parametrize("labels", [False, True])
def test_strokes_narrower_than_a_patch_are_followed(labels):
    left = ramp(96, 96) < 0.5
    strokes = (torch.arange(90) % 30 < 10).expand(1, 60, -1)
    control, target = (x if labels else x.float() for x in (left, strokes))
    y = prepare(control, blotches(3, 96, 96) + left, element_size=24)(target)
    assert (y.control == target).float().mean() > 0.93


def test_a_flat_control_draws_no_grid():
    """One small part suits the target, so every point takes nearly the same window."""
    control = torch.zeros(1, 64, 64)
    control[:, 20:40, 20:40] = 1
    y = prepare(control, noise(3, 64, 64) + control, neighborhood=32)(torch.ones(128, 128))
    assert (y.coords[:, 16:] == y.coords[:, :-16]).all(0).float().mean() < 0.05


def test_a_large_source_keeps_its_rare_class(monkeypatch):
    monkeypatch.setattr(exemplar, "_MOST_PIXELS", 4 * 96**2)
    image, labels = blotches(3, 300, 500), torch.zeros(300, 500, dtype=torch.int64)
    labels[210:250, 420:460] = 5
    y = prepare(labels, image)(torch.full((40, 40), 5))
    assert torch.equal(y.texture, image[:, y.coords[0], y.coords[1]])
    assert (y.control == 5).float().mean() > 0.95


@pytest.mark.parametrize(
    ("target", "options", "error", "message"),
    [
        (TARGET * torch.nan, {}, ValueError, "NaN"),
        (TARGET.expand(2, -1, -1), {}, ValueError, "2 channels"),
        (TARGET > 0, {}, TypeError, "labels"),
        (TARGET, {"window": (0, 0, 0, 5)}, ValueError, "window"),
        (TARGET, {"window": (0, 0, 5)}, TypeError, "window"),
        (TARGET, {"target_orientation": 45}, ValueError, "radians"),
        (TARGET, {"target_orientation": math.nan}, ValueError, "NaN"),
        (TARGET, {"target_orientation": TARGET / 0}, ValueError, "target_orientation holds NaN"),
        (TARGET, {"target_orientation": TARGET > 0}, TypeError, "radians"),
        (TARGET, {"target_orientation": TARGET.expand(2, -1, -1)}, ValueError, "one channel"),
        (TARGET, {"target_orientation": TARGET.mT}, ValueError, "170 x 150"),
        (TARGET, {"window": (2**70, 0, 5, 5)}, ValueError, "window"),
    ],
)
def test_bad_calls(ready, target, options, error, message):
    with pytest.raises(error, match=message):
        ready(target, **options)


def test_unknown_labels_and_odd_neighborhoods_are_refused():
    with pytest.raises(ValueError, match="labels that no source has"):
        prepare((SOURCE[0] > 0.5).long())(torch.full((9, 9), 2))
    with pytest.raises(ValueError, match="power of two"):
        tt.ParallelSynthesis(neighborhood=12)


@pytest.mark.parametrize("tileable", [True, (False, True)])
def test_a_tile_is_one_period_of_the_unbounded_output(tileable):
    made = prepare(tileable=tileable)
    for height, width in ((37, 53), (1, 3)):
        target = TARGET[:, :height, :width]
        tile = made(target)
        around = made(target, window=(-height, -width, 2 * height, 2 * width))
        assert tile.tileable == (tileable is True, True)
        assert torch.equal(around.coords[:, height:], tile.coords.repeat(1, 1, 2))
        assert tileable is not True or torch.equal(around.coords, tile.coords.repeat(1, 2, 2))
    assert made(TARGET, window=(0, 0, 9, 170)).tileable == (False, True)


def test_a_tile_has_no_seam_at_its_border():
    y = tt.ParallelSynthesis((61, 75), tileable=True)(SOURCE, generator=seeded())
    for axis in (0, 1):
        step = y.coords[axis].select(axis, 0) - y.coords[axis].select(axis, -1)
        assert (step == 1).float().mean() > 0.5


def test_what_earlier_releases_saved_still_runs():
    """The files hold a `ParallelSynthesis((10, 12))`, and two formats of a prepared source."""
    saved = torch.load(Path(__file__).with_name("released.pt"), weights_only=False)
    target = ramp(10, 12)
    assert saved["prepared"](target).texture.shape == (3, 10, 12)
    assert saved["prepared"].reach > 0
    later = torch.load(Path(__file__).with_name("released_tolerance.pt"), weights_only=False)
    assert later(target).texture.shape == (1, 10, 12)
    assert saved["module"](SOURCE, SOURCE[:1], target).texture.shape == (3, 10, 12)
