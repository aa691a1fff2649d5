"""The training examples run, and learn."""

import re
import runpy

import pytest
import torch

from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(ROOT / "scripts" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    return run


@pytest.mark.parametrize("name", ["learn_compaction", "recover_control"])
def test_the_loss_falls(script, name, tmp_path):
    first, last = map(float, re.findall(r"loss ([\d.]+)", script(name, "--steps", "4")))
    assert last < 0.9 * first
    assert (tmp_path / "out" / f"{name}.png").exists()


def test_training_resumes(script):
    assert "step 0:" in script("train_network", "--steps", "2")
    assert "step 0:" not in script("train_network", "--steps", "4")
    assert torch.load("checkpoints/restorer/last.ckpt", weights_only=True)["global_step"] == 4
