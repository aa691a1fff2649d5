"""The experiments run, keep specimens apart, and score as torchmetrics does."""

import json
import runpy

import pytest
import torch
import yaml
from torchmetrics.functional.classification import binary_auroc, binary_average_precision

import torchtex as tt
from experiments.baselines import CopyPaste, CutPaste, PerlinBlend
from experiments.scores import inspection_scores
from experiments.surfaces import few_defects, split
from experiments.tables import table
from tests.helpers import ROOT, blotches, noise

pytestmark = pytest.mark.filterwarnings("ignore")
CONFIG = yaml.safe_load((ROOT / "configs" / "inspection.yaml").read_text())
SPECIMEN = CONFIG["settings"]["specimen"]
MASK = torch.zeros(1, 32, 32)
MASK[:, 10:22, 8:20] = 1


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def write(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    tt.io.write_image(image, path)


@pytest.fixture(scope="module")
def surfaces(tmp_path_factory):
    """Two views each of sound specimens, and of six with a dark spot that one view misses."""
    folder = tmp_path_factory.mktemp("surfaces")
    for number in range(11):
        image = 0.5 + 0.2 * noise(1, 32, 32, seed=number)
        sound = folder / ("train" if number > 8 else "test") / "good"
        write(image, sound / f"part{number}_a.png")
        for view in "bc" if number < 6 else "":
            write(image * (1 - MASK), folder / "test" / "spot" / f"part{number}_{view}.png")
            write(MASK, folder / "ground_truth" / "spot" / f"part{number}_{view}_mask.png")
    return folder


def run(script, arguments, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, *map(str, arguments)])
    runpy.run_path(str(ROOT / "scripts" / script), run_name="__main__")
    return capsys.readouterr().out


def test_no_specimen_is_in_two_parts(surfaces, tmp_path):
    parts = split(surfaces, SPECIMEN)
    names = [{photo.path.name.split("_")[0] for photo in each} for each in parts.values()]
    assert sum(map(len, names)) == len(set().union(*names)) == 11
    assert sum(map(len, parts.values())) == 23
    assert len({photo.specimen for photo in few_defects(parts["train"], 2, 0)}) == 2
    assert [photo.kind for photo in few_defects(parts["train"], 3, 0)] == ["spot"] * 3
    with pytest.raises(ValueError, match="too few specimens"):
        split(tmp_path, SPECIMEN)


def test_scores_are_torchmetrics():
    kinds = ["good", "a", "b"] * 4
    masks = noise(12, 9, 9) > torch.tensor([1, 0.9, 0.5] * 4).view(12, 1, 1)
    logits = (8 * noise(12, 9, 9, seed=1) + masks - 5).mul(8).round() / 8  # with ties
    scores, some = inspection_scores(logits, masks, kinds), torch.arange(12) % 3 < 2
    shares = (logits + 8) / 16  # A sigmoid's rounding would break some of the ties.
    expected = {
        "pixel AP": binary_average_precision(shares, masks),
        "AP of a": binary_average_precision(shares[some], masks[some]),
        "image AUROC": binary_auroc(shares.amax((1, 2)), torch.arange(12) % 3 > 0),
    }
    for name, value in expected.items():
        assert scores[name] == pytest.approx(100 * float(value), abs=1e-3)


def test_a_gain_is_over_the_best_baseline_seed_by_seed():
    runs = {"weak": [1, 3], "strong": [10, 20], "ours": [12, 24]}
    runs = {name: [{"AP": each} for each in values] for name, values in runs.items()}
    assert table(runs, ["weak", "strong"]).endswith("| ours | 18.0 ± 6.0 | +3.0 ± 1.0 |")


def test_the_baselines_change_just_what_they_mark():
    image, foreign = noise(3, 32, 32) / 2, blotches() / 4 + 0.75
    for baseline in (CopyPaste([(foreign[..., :32], MASK[0])]), CutPaste(), PerlinBlend([foreign])):
        results, masks = map(torch.stack, zip(*(baseline(image) for _ in range(6)), strict=True))
        assert masks.any()
        assert torch.equal((results != image).any(1), masks)


def test_the_detector_learns_and_finished_runs_are_kept(surfaces, tmp_path, monkeypatch, capsys):
    small = {"size": 32, "backbone": "test_resnet", "images": 3, "steps": 12, "batch_size": 4}
    config = CONFIG | {"settings": CONFIG["settings"] | small, "shots": [1], "seeds": [0]}
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(config))
    arguments = [surfaces, "--config", tmp_path / "small.yaml", "--records", tmp_path / "runs"]
    printed = run("inspection.py", arguments, monkeypatch, capsys)
    assert all(f"| {name} |" in printed for name in CONFIG["baselines"] | CONFIG["recipes"])
    records = [json.loads(each.read_text()) for each in (tmp_path / "runs").iterdir()]
    assert max(each["scores"]["pixel AP"] for each in records) > 40  # Chance is 7.
    monkeypatch.setattr("experiments.study.Study", None)
    assert run("inspection.py", arguments, monkeypatch, capsys) == printed


def test_the_classifier_tells_two_brightnesses_apart(tmp_path, monkeypatch, capsys):
    for number in range(6):
        image = noise(1, 120, 120, seed=number) / 4 + number % 2 / 2
        write(image, tmp_path / "classes" / str(number % 2) / f"{number}.png")
    settings = ["--backbone=test_resnet", "--shots=1", "--draws=2", "--seeds=0", "--records"]
    arguments = [tmp_path / "classes", *settings, tmp_path / "runs"]
    assert run("classification.py", arguments, monkeypatch, capsys).count("| 100.0 |") == 9
