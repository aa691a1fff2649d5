"""What an earlier release stored still opens, and still works."""

import json
from dataclasses import replace
from inspect import signature

import pytest
import torch

import torchtex as tt
from tests.helpers import ROOT, blotches, ramp, seeded
from torchtex.batch._module import blank_record
from torchtex.batch._records import digest, is_done, save_record


@pytest.fixture(scope="module")
def stored():
    return torch.load(ROOT / "tests" / "pickles_v1.pt", weights_only=False)


def test_pickled_results_open_whole(stored):
    z, y, grown = stored["results"]
    assert torch.equal(z.apply(stored["source"]), z.texture)
    assert torch.equal(y.apply(z.texture), y.texture)
    assert torch.equal(grown.apply(stored["source"]), grown.texture)
    assert tt.TextureOptimization()(z, target_control=ramp(9, 9)).texture.shape == (3, 9, 9)


def test_pickled_modules_act_as_new_ones(stored):
    inverse, optimize, parallel, constrained, grow, mix = stored["modules"][:6]
    guided = blotches(), ramp(32, 40), ramp(12, 12)
    for old, new, inputs in (
        (inverse, tt.InverseSynthesis(8, iterations=1), guided[:2]),
        (optimize, tt.TextureOptimization(12), guided),
        (parallel, tt.ParallelSynthesis(12), guided),
        (constrained, tt.ConstrainedSynthesis(12), guided),
        (grow, tt.GraphcutSynthesis(12), guided[:1]),
        (mix, tt.TextureMixture(12), [[blotches(), blotches(seed=1)]]),
    ):
        assert torch.equal(*(each(*inputs, generator=seeded()).texture for each in (old, new)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_finished_job_stays_done_when_its_method_gains_settings(stored, tmp_path):
    released = json.loads((ROOT / "tests" / "batch" / "settings_v1.json").read_text())
    output, path = tmp_path / "a.png", tmp_path / "a.png.json"
    output.write_bytes(b"a picture")
    for old in stored["modules"][: len(released)]:
        name, arguments = type(old).__name__, signature(type(old)).parameters
        settings = {key: getattr(old, key) for key in released[name] if key in arguments}
        wanted = blank_record(tt.batch.SynthesisModule(type(old)(**settings)), "a.png", 0)
        done = replace(wanted, settings=released[name], outputs={"a.png": digest(output)})
        save_record(done, path)
        assert is_done(wanted, path), name
        assert not is_done(replace(wanted, settings=wanted.settings | {"element_size": 9}), path)
