import math
import runpy

import pytest
import torch

import torchtex as tt
from tests.helpers import ROOT, blotches, ramp, seeded, stripes
from torchtex._cli import main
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
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        torchtex(f"resynthesize x.png --size 48x64 --seed {seed} -o out_{name}.png")
    a, b, c = (read_image(f"out_{name}.png") for name in "abc")
    assert a.shape == (3, 48, 64)
    assert torch.equal(a, b)
    assert not torch.equal(a, c)


def test_an_estimated_control(torchtex):
    assert torchtex("control x.png -o degree.png")[0] == 0
    assert torchtex(f"{COMPACT} --control auto --iterations 0")[0] == 0
    z = tt.load_compaction("z.safetensors")
    assert torch.equal(z.apply(read_image("degree.png")).int(), z.control.int())
    assert (
        torchtex("resynthesize x.png --source-control auto --control target.png -o y.png")[0] == 0
    )
    y = read_image("y.png").float()
    assert y[..., :4].mean() + 40 < y[..., -4:].mean()


@pytest.mark.parametrize("flags", ["", " --size 20", " --parallel --size 20"])
def test_without_a_target_a_compaction_gives_an_unguided_texture(torchtex, flags):
    z = tt.InverseSynthesis(16, iterations=0)(blotches(3, 24, 28), ramp(24, 28))
    z.save("z.safetensors")
    assert torchtex(f"resynthesize z.safetensors -q -o y.tif{flags}") == (0, "")
    kind = tt.ParallelSynthesis if "parallel" in flags else tt.TextureOptimization
    expected = kind(20 if flags else (24, 28))(z, generator=seeded())
    assert torch.equal(read_image("y.tif"), expected.texture)


def test_a_grey_control_may_be_saved_as_rgb(torchtex):
    grey = read_image("target.png")
    tinted = grey.expand(3, -1, -1).int() + torch.tensor([2, 0, -3])[:, None, None]
    tt.io.write_image(tinted.clamp(0, 255).byte(), "tinted.png")
    tt.io.write_image(torch.cat([grey, grey, grey, torch.full_like(grey, 255)]), "rgba.png")
    tt.io.write_image(torch.cat([grey, grey, 255 - grey]), "coloured.png")
    line = "resynthesize x.png --source-control c.png --iterations 1 -q --control"
    for name in ("target", "tinted", "rgba"):
        assert torchtex(f"{line} {name}.png -o y_{name}.png") == (0, "")
        assert torch.equal(read_image(f"y_{name}.png"), read_image("y_target.png"))
    assert "--control has 3 channels" in torchtex(f"{line} coloured.png -o y.png")[1]


def test_painted_labels_and_a_mask(torchtex):
    right = ramp(48, 64) > 0.5
    tt.io.write_image((read_image("x.png") // 2 + 120 * right).byte(), "x.png")
    tt.io.write_image(torch.cat([right, ~right, right]), "labels.png")
    tt.io.write_image(torch.cat([right, ~right, right]).flip(2), "flipped.png")
    tt.io.write_image(ramp(48, 64) > 0.2, "mask.jpg")
    flags = "--size 40 --control labels.png --labels --source-mask mask.jpg --compare a.png"
    assert torchtex(f"{COMPACT} {flags}")[0] == 0
    assert tt.load_compaction("z.safetensors").coords[1].min() >= 13
    assert torchtex("resynthesize z.safetensors --control flipped.png -o y.png")[0] == 0
    y = read_image("y.png").float()
    assert y[..., :24].mean() > y[..., -24:].mean() + 80


def test_fields_on_the_command_line(torchtex):
    tt.io.write_image(stripes(48, 64, 0.5), "s.png")
    assert torchtex("orientation s.png -o f.png --draw drawn.png")[0] == 0
    assert (read_image("f.png").float() / 65535 * math.tau % math.pi - 0.5).abs().median() < 0.02
    assert read_image("drawn.png").shape == (1, 48, 64)
    tt.io.write_image(torch.tensor([1, 0.5, 0.5])[:, None, None].expand(3, 48, 64), "n.png")
    start = "compact s.png --size 24 --iterations 0 --refinements 0 -o z.safetensors"
    assert torchtex(f"{start} --orientation f.png --size 16 --compare a.png")[0] == 0
    assert torchtex(f"{start} --mark 9,9,28.6 --normal-map n.png")[0] == 0
    assert torchtex("orientation z.safetensors -o f.tif")[0] == 0
    assert (read_image("f.tif") - 0.5).abs().max() < 0.01
    assert torchtex("resynthesize z.safetensors --orientation 118.6 -o y.png")[0] == 0
    assert (tt.estimate_orientation(read_image("y.png")) % math.pi - 2.07).abs().median() < 0.1
    # The normals pointed to the right, and the grain has made a quarter turn.
    assert (
        read_image("y_n.png").float().mean((1, 2)) - torch.tensor([128, 255, 128])
    ).abs().max() < 3


def test_a_sequence_stays_aligned(torchtex):
    tt.io.write_image(255 - read_image("x.png"), "later.png")
    line = "compact x.png later.png --sequence --control auto --size 16 --iterations 0"
    assert torchtex(f"{line} -o z.safetensors")[0] == 0
    assert torchtex("resynthesize z.safetensors --control target.png -o y.png")[0] == 0
    assert torch.equal(read_image("y_001.png"), 255 - read_image("y_000.png"))
    assert torchtex("resynthesize z.safetensors --control c.png --control c.png -o y.gif")[0] == 0
    assert tt.io.read_video("y.gif").frames.shape == (2, 3, 12, 16)


def test_several_images_share_a_control_scale(torchtex):
    tt.io.write_image(read_image("x.png")[:, :30, :20], "dark.png")
    tt.io.write_image(read_image("x.png")[:, :16], "x.png")
    line = "compact x.png dark.png --control auto --size auto --iterations 0 -o z.safetensors"
    assert torchtex(line)[0] == 0
    z = tt.load_compaction("z.safetensors")
    assert z.source_shapes == ((16, 64), (30, 20))
    assert z.control.float()[0, z.source_index == 1].max() < 0.7 * 65535


def test_the_curve(folder, capsys):
    tt.io.write_image(read_image("x.png")[:, :32, :40], "x.png")
    assert main(["curve", "x.png", "--sizes", "32,8,16", "--iterations", "0", "-o", "p.png"]) == 0
    rows = dict(line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert float(rows["8 x 8"]) > float(rows["16 x 16"]) > float(rows["32 x 32"])
    assert rows["knee"] == "16"
    assert read_image("p.png").shape == (3, 450, 800)


def test_parallel_tiles_and_windows_agree(torchtex, monkeypatch):
    """The TIFF is written tile by tile, and the map's PNG is assembled."""
    monkeypatch.setattr("torchtex.io._tiles.TILE", 32)
    line = "resynthesize x.png --parallel --source-control c.png --control target.png --size 45x30"
    assert torchtex(f"{line} --map height.png -o y.tif")[0] == 0
    assert torchtex(f"{line} --window 20,10,25,20 -o w.png")[0] == 0
    assert torch.equal(read_image("y.tif")[:, 20:, 10:], read_image("w.png"))
    place = read_image("y_height.png")[0].long() // 7
    assert torch.equal(read_image("y.tif"), read_image("x.png")[:, place // 64, place % 64])


def test_a_parallel_tile_repeats(torchtex):
    line = "resynthesize x.png --parallel --tileable --size 30x21"
    assert torchtex(f"{line} -o y.png")[0] == 0
    assert torchtex(f"{line} --window 30,21,30,21 -o w.png")[0] == 0
    assert torch.equal(read_image("y.png"), read_image("w.png"))


def test_an_ageing_video_is_still_where_its_control_is(torchtex, monkeypatch):
    written = []
    monkeypatch.setattr("torchtex.io.write_video", lambda *call: written.extend(call))
    young = torch.full((1, 20, 160), 0.2)
    tt.io.write_image(young, "young.png")
    tt.io.write_image(young.where(ramp(20, 160) > 0.25, 0.9), "old.png")
    line = "age x.png young.png old.png --source-control c.png --between 2 -o v.mp4"
    assert torchtex(line)[0] == 0
    assert (written[0][..., 40:] == written[0][:1, ..., 40:]).all()
    assert (written[0][..., :30].float().mean((1, 2, 3)).diff() > 5).tolist() == [True] * 3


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
        (f"{COMPACT} --map target.png", "map target is 30 x 20"),
        (f"{COMPACT} --compare x.png", "same file as the input"),
        (f"{COMPACT} --export x.png", "x.png"),
        (f"{COMPACT} --device cuda:99", "--device cuda:99"),
        (f"{COMPACT} --neighborhood 50", "no neighborhood"),
        (f"{COMPACT} --mark 1,2", "three numbers"),
        (f"{COMPACT} --orientation target.png", "orientation is 30 x 20"),
        (f"{COMPACT} --oriented --solver basic", "follows no orientation"),
        ("compact x.png x.png --control c.png -o z.safetensors", "1 times for 2 images"),
        ("compact x.png c.png --sequence -o z.safetensors", "one size"),
        ("curve x.png --sizes 0,8 -o p.png", "at least 1"),
        ("orientation -o f.tif", "give a FILE"),
        ("orientation x.png -o f.jpg", "8 bits"),
        ("age x.png c.png -o v.mp4", "no control map"),
        ("age x.png c.png target.png --source-control c.png -o v.mp4", "one size"),
        ("age x.png c.png --source-control c.png -o v.png", ".mp4 or .gif"),
        ("age x.png c.png --source-control c.png --frame-rate 0 -o v.gif", "--frame-rate"),
        ("resynthesize x.png --window 0,0,9,9 -o y.png", "needs --parallel"),
        ("resynthesize x.png --orientation nan -o y.png", "NaN"),
        ("resynthesize x.png -o x.png", "same file as the input"),
        ("resynthesize x.png -o y.png --compare y.png", "two outputs"),
        ("resynthesize height.png -o y.jpg", "8 bits"),
        ("resynthesize x.png --control target.png -o y.png", "no control map"),
        ("resynthesize x.png --size 99999 -o y.png", "past the limit"),
    ],
)
def test_errors(torchtex, line, message):
    status, shown = torchtex(line)
    assert status != 0
    assert shown.count("\n") == 1
    assert message in shown


def test_the_demo_writes_its_picture(folder, monkeypatch):
    tt.io.write_image(read_image("x.png")[:, :24, :32], "x.png")
    monkeypatch.setattr("sys.argv", ["demo", "x.png"])
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(ROOT / "scripts" / "demo.py"), run_name="__main__")
    assert read_image(folder / "out" / "demo.png").shape[2] > 3 * 32
