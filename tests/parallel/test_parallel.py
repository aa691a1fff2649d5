import pickle

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from tests.helpers import blotches, noise, photograph, ramp, seeded, sharpness
from tests.simulated_device import DEVICE, SimulatedDevice
from torchtex._ops.maps import resize
from torchtex._parallel import exemplar, prepared, solver
from torchtex._parallel.goal import read_window
from torchtex._parallel.grid import Window, bits, hashed
from torchtex._parallel.tables import STEPS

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
        (SOURCE[:1], TARGET, {}),
        (SOURCE[:1], ramp(150, 170), {"iterations": 2, "neighborhood": 8}),
        (SOURCE[:1], (TARGET[:, :30, :34] * 255).byte(), {"size": (150, 170)}),
        (SOURCE[:1] > 0.5, TARGET[:, :75, :85] > 0.5, {"size": (150, 170)}),
        (blotches(12, 48, 56), blotches(12, 150, 170).double(), {}),
        (None, None, {"size": (150, 170)}),
    ],
)
def test_a_window_is_that_part_of_the_whole(control, target, settings):
    made = prepare(control, **settings)
    whole = made(target).coords
    for top, left, height, width in torch.randint(1, 75, (6, 4), generator=seeded()).tolist():
        part = made(target, window=(top, left, height, width)).coords
        assert torch.equal(part, whole[:, top : top + height, left : left + width])


def test_tiles_make_the_whole(ready, monkeypatch):
    whole = ready(TARGET)
    joined = torch.zeros_like(whole.texture)
    for (top, left, height, width), tile in ready.tiles(TARGET, size=67):
        joined[:, top : top + height, left : left + width] = tile.texture
    assert torch.equal(joined, whole.texture)
    monkeypatch.setattr(prepared, "_TILE", 64)
    assert torch.equal(ready(TARGET).texture, whole.texture)


@pytest.mark.parametrize("origin", [-21, 10**11])
def test_the_output_is_unbounded(ready, origin):
    first, second = (ready(TARGET, window=(origin + n, origin, 40, 30)) for n in (0, 7))
    assert torch.equal(first.coords[:, 7:], second.coords[:, :-7])
    assert len(first.coords.flatten(1).unique(dim=1).T) > 50


def test_an_edit_stays_local(ready):
    edited = TARGET.clone()
    edited[..., :30] = 1 - edited[..., :30]
    changed = (ready(TARGET).coords != ready(edited).coords).any(0)
    assert changed[:, :30].float().mean() > 0.8
    assert ready.reach < 100
    assert not changed[:, 30 + ready.reach :].any()


def test_frames_change_only_where_and_when_the_control_does(ready):
    left = ramp(60, 90) < 0.5
    targets = [(0.25 + step / 50 * left).float() for step in range(21)]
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


@pytest.mark.parametrize("labels", [False, True])
def test_a_frame_never_waits_for_the_device(labels):
    control, target = (x > 0.5 if labels else x for x in (SOURCE[:1], TARGET[:, :20, :20]))
    with SimulatedDevice() as device:
        made = prepare(control.to(DEVICE), SOURCE.to(DEVICE), size=60)
        target = target.to(DEVICE)
        device.syncs.clear()
        made(target, window=(3, 4, 30, 30))
        assert not +device.syncs


def test_correction_is_the_search_by_the_formula(ready):
    """Each black point in turn, with the candidates and the query written out."""
    level = ready._analysed(True)[0].solver.tables.levels[1]
    chosen = torch.randint(len(level.keys), (6, 7), generator=seeded(), dtype=torch.int32)
    correction = solver._Correction(level, Window(0, 0, 6, 7), None, False, 0)
    black = correction._checkerboard(chosen.device)[0]
    found, _ = correction._correct(chosen.flatten(), black, None)
    for place, window in zip(black.tolist(), found, strict=True):
        y, x = divmod(place, 7)
        assert (y + x) % 2 == 0
        offered = [level.moves[STEPS.index((-a, -b)), chosen[y + a, x + b]] for a, b in STEPS]
        query = sum(level.keys[u] * share for u, share in zip(offered, level.shares, strict=True))
        costs = [(level.keys[u] - query.round()).norm() * level.prices[u] for u in offered]
        assert window == offered[torch.stack(costs).argmin()]


def test_a_coherent_patch_upsamples_to_itself(ready):
    tables = ready._analysed(True)[0].solver.tables
    pixels = torch.arange(48 * 56, dtype=torch.int32).view(48, 56)
    children = solver.upsample(pixels[4:21:2, 6:19:2], Window(5, 7, 14, 10), tables.moves, 0)
    assert torch.equal(children, pixels[5:19, 7:17])


@pytest.mark.parametrize("target", [noise(2, 5, 7), noise(1, 5, 7) > 0.5, noise(1, 15, 21)])
def test_windows_of_a_control_are_those_of_its_enlargement(target):
    padded = F.pad(resize(target, (15, 21)).float(), (4, 4, 4, 4), mode="replicate")
    torch.testing.assert_close(
        read_window(target, (15, 21), Window(-4, -4, 23, 29)).float(), padded
    )


def test_hashes_look_random():
    hashes = [hashed(Window(-50, 0, 100, 100), torch.device("cpu"), seed) for seed in (0, 1)]
    planes = [
        hashes[0],
        hashes[1],
        hashes[0].T.roll(1, 0),
        hashes[0].roll(1, 0),
        hashes[0].roll(1, 1),
    ]
    flips = torch.cat([bits(plane, 52, 1) for plane in planes]).flatten(1) * 2.0 - 1
    assert (flips @ flips.T / 10000 - torch.eye(len(flips))).abs().max() < 0.06


def test_a_photograph_comes_back_sharp_and_in_place():
    image = photograph()
    control = tt.estimate_control(image)
    z = tt.InverseSynthesis(64, iterations=1)(image, control, generator=seeded())
    y = tt.ParallelSynthesis()(z, target_control=control, generator=seeded())
    assert 0.8 < sharpness(y.texture) / sharpness(image) < 1.2
    assert F.avg_pool2d(y.control - control, 8).abs().mean() < 0.05
    assert len(y.coords.flatten(1).unique(dim=1).T) > 0.9 * 64**2


def test_a_large_source_keeps_its_rare_class(monkeypatch):
    monkeypatch.setattr(exemplar, "_MOST_PIXELS", 6 * 96**2)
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
