import subprocess
import sys

import pytest
import torch

import torchtex as tt
from tests.helpers import ROOT, ramp
from torchtex.io import read_image

COMPACT = "compact x.png --size 24x20 --iterations 1 -o z.safetensors"


def test_compact_and_resynthesize_carry_maps(torchtex, folder):
    status, shown = torchtex(
        f"{COMPACT} --control c.png --map height.png --export z --compare a.png"
    )
    assert status == 0
    assert "100%" in shown
    assert read_image("z/texture.png").shape == (3, 24, 20)
    line = "resynthesize z.safetensors --control target.png -o y.png --compare b.jpg -q"
    assert torchtex(line) == (0, "")
    place = read_image("y_height.png")[0].long() // 7
    assert torch.equal(read_image("y.png"), read_image("x.png")[:, place // 64, place % 64])
    assert (place % 64 / 63 - ramp(30, 20)).abs().mean() < 0.25
    assert read_image("a.png").shape[2] > 2 * 64
    assert read_image("b.jpg").shape[2] > 40


def test_the_seed_picks_the_sample(torchtex):
    torchtex(COMPACT)
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        torchtex(f"resynthesize z.safetensors --seed {seed} -o out_{name}.png")
    a, b, c = (read_image(f"out_{name}.png") for name in "abc")
    assert a.shape == (3, 48, 64)
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


def test_an_estimated_control(torchtex):
    assert torchtex("control x.png -o degree.png")[0] == 0
    assert torchtex(f"{COMPACT} --control auto")[0] == 0
    z = tt.load_compaction("z.safetensors")
    assert torch.equal(z.apply(read_image("degree.png")).int(), z.control.int())
    assert (
        torchtex("resynthesize x.png --source-control auto --control target.png -o y.png")[0] == 0
    )
    y = read_image("y.png").float()
    assert y[..., :4].mean() + 40 < y[..., -4:].mean()


def test_painted_labels_and_a_mask(torchtex):
    right = ramp(48, 64) > 0.5
    tt.io.write_image(torch.cat([right, ~right, right]), "labels.png")
    tt.io.write_image(torch.cat([right, ~right, right]).flip(2), "flipped.png")
    tt.io.write_image(ramp(48, 64) > 0.2, "mask.jpg")
    assert (
        torchtex(f"{COMPACT} --control labels.png --labels --source-mask mask.jpg --compare a.png")[
            0
        ]
        == 0
    )
    assert tt.load_compaction("z.safetensors").coords[1].min() >= 13
    assert torchtex("resynthesize z.safetensors --control flipped.png -o y.png")[0] == 0
    y = read_image("y.png").float()
    assert y[..., :24].mean() > y[..., -24:].mean() + 20


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compact missing.png -o z.safetensors", "missing.png"),
        ("compact new\nline.png -o z.safetensors", r"new\nline.png"),
        ("compact x.png -o z.png", "must end in .safetensors"),
        ("compact x.png -o nowhere/z.safetensors", "no folder nowhere"),
        (f"{COMPACT} --size 0", "size must be at least 1"),
        (f"{COMPACT} --size -1", "--size"),
        (f"{COMPACT} --seed -1", "--seed"),
        (f"{COMPACT} --control target.png", "target.png is 30 x 20"),
        (f"{COMPACT} --map target.png", "--map target is 30 x 20"),
        (f"{COMPACT} --compare x.png", "same file as the input"),
        (f"{COMPACT} --export x.png", "x.png"),
        (f"{COMPACT} --device cuda:99", "--device cuda:99"),
        (f"{COMPACT} --neighborhood 50", "no neighborhood"),
        ("resynthesize x.png -o x.png", "same file as the input"),
        ("resynthesize x.png -o y.png --compare y.png", "two outputs"),
        ("resynthesize height.png -o y.jpg", "8 bits"),
        ("resynthesize x.png --control target.png -o y.png", "no control map"),
        ("resynthesize x.png --size 99999 -o y.png", "past the limit"),
    ],
)
def test_errors_are_one_line_and_write_nothing(torchtex, folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, shown = torchtex(line)
    assert status != 0
    assert shown.count("\n") == 1
    assert message in shown
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_demo_writes_its_picture(folder):
    subprocess.run([sys.executable, ROOT / "scripts" / "demo.py", "x.png"], check=True)
    assert read_image(folder / "out" / "demo.png").shape[2] > 128 + 2 * 64
