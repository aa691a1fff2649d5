"""A painter's updates, beside whole frames."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchtex as tt
from benchmarks.simulated_device import DEVICE, SimulatedDevice, is_remote
from tests.helpers import blotches, noise, ramp, seeded
from torchtex._parallel import correction

SOURCE, TARGET = blotches(3, 26, 30), blotches(1, 75, 90, seed=3)
FIELDS = ("texture", "control", "coords", "source_index", "energy", "position", "angle")


def prepare(control=SOURCE[:1], source=SOURCE, **settings):
    module = tt.ParallelSynthesis(**{"element_size": 6} | settings)
    return module.prepare(source, control, generator=seeded())


@pytest.fixture(scope="module")
def ready():
    return prepare()


def assert_same(first, second):
    for name in FIELDS:
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=0, atol=0)


def dab(control, top, left, side=7):
    """Invert a square of the last item, in place."""
    square = (control[-1] if control.ndim == 4 else control)[
        ..., top : top + side, left : left + side
    ]
    square.copy_(~square if control.dtype == torch.bool else 1 - square)
    return control


@pytest.mark.parametrize(
    ("settings", "target", "field"),
    [
        (None, torch.stack([TARGET, TARGET.flip(1)]), None),
        (None, TARGET[0], 2 * ramp(75, 90)),
        ({"tileable": True, "element_size": 10, "iterations": 2}, TARGET, None),
        ({"size": (75, 90), "tileable": (False, True)}, TARGET[:, :25, :30], None),
        ({"control": [SOURCE[:1] > 0.5] * 2, "source": [SOURCE, 1 - SOURCE]}, TARGET > 0.5, None),
    ],
    ids=["batch", "field", "tile", "coarse", "labels"],
)
def test_updates_equal_whole_frames(ready, settings, target, field, monkeypatch):
    monkeypatch.setattr(correction, "_FEW", 20)
    made, control = ready if settings is None else prepare(**settings), target.clone()
    painter, (height, width) = made.painter(control, target_orientation=field), control.shape[-2:]
    first = painter.result
    for place in ((0, 0), (height // 2, width // 2), (height - 3, 9), (11, width - 7)):
        before = painter.result
        after, (top, left, rows, columns) = painter.update(dab(control, *place))
        differs = after.coords != before.coords
        assert differs.any()
        differs[..., top : top + rows, left : left + columns] = False
        assert not differs.any()
    assert_same(painter.result, made(control, target_orientation=field))
    assert_same(painter.update(target)[0], first)


def test_an_update_searches_only_near_the_dab(ready):
    control, queries = blotches(1, 200, 200), []
    search = ready._parts.modules["search"]
    with search.register_forward_hook(lambda _, args, __: queries.append(args[0].shape[1])):
        painter = ready.painter(control)
        whole, count = sum(queries), len(queries)
        y, box = painter.update(dab(control, 90, 90))
    assert 0 < sum(queries[count:]) < whole / 10
    assert max(box[2:]) < 80
    again, box = painter.update(control)
    assert again is y
    assert box is None


def test_threads_take_turns(ready):
    controls = [dab(TARGET[:, :40, :40].clone(), 9 * n, 9 * n) for n in range(3)]
    with torch.inference_mode():
        painter = ready.painter(controls[0].flip(1))
    with ThreadPoolExecutor(3) as pool:
        for control, (y, _) in zip(controls, pool.map(painter.update, controls), strict=True):
            assert_same(y, ready(control))


def test_a_failed_update_spoils_nothing(ready):
    control = TARGET[:, :40, :40].clone()
    painter = ready.painter(control)
    first = painter.result
    with pytest.raises(ValueError, match="NaN"):
        painter.update(control.where(noise(40, 40) < 0.9, torch.nan))
    with pytest.raises(ValueError, match="make a new painter"):
        painter.update(TARGET)
    search = ready._parts.modules["search"]
    with search.register_forward_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        painter.update(dab(control, 9, 9))
    assert painter.result is first
    assert_same(painter.update(control)[0], ready(control))
    with pytest.raises(TypeError, match="cannot be pickled"):
        copy.copy(painter)


def test_a_painter_stays_on_the_device_and_needs_hard_matches():
    source, control = SOURCE[:, :8, :8], TARGET[:, :12, :12].clone()
    with SimulatedDevice():
        painter = prepare(source[:1].to(DEVICE), source.to(DEVICE)).painter(control.to(DEVICE))
        assert is_remote(painter.update(dab(control, 2, 2).to(DEVICE))[0].texture)
    with pytest.raises(ValueError, match=r"temperature is 0\.3"):
        prepare(source[:1], source, temperature=0.3).painter(control)
