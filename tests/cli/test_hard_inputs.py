"""Inputs that break other synthesizers, on every subcommand."""

import argparse
import errno
import tempfile

import pytest
import safetensors.torch
import torch
from PIL import Image

import torchtex as tt
from tests.helpers import blotches, noise, ramp
from torchtex._cli.arguments import build_parser, parse
from torchtex.io import read_image, read_video, write_image, write_video

# Each reads the picture IN, and writes OUT.
LINES = {
    "compact": "compact IN --size 16 --iterations 1 -o OUT.safetensors",
    "curve": "curve IN --sizes 8,16 --iterations 0 -o OUT.png",
    "control": "control IN -o OUT.png",
    "orientation": "orientation IN -o OUT.png",
    "resynthesize": "resynthesize IN --size 24x36 --iterations 1 -o OUT.png",
    "parallel": "resynthesize IN --parallel --size 24x36 -o OUT.png",
    "age": "age IN target.png --source-control auto -o OUT.gif",
    "grow": "grow IN --size 50x70 -o OUT.png",
    "merge": "merge IN IN --offset 0,0 --offset 0,3 -o OUT.png",
    "analogy": "analogy IN target.png --iterations 1 -o OUT.png",
    "upscale": "upscale IN small.png --scale 2 --iterations 1 -o OUT.png",
    "mix": "mix IN IN --size 24x36 -o OUT.png",
    "fill": "fill IN hole.png -o OUT.png",
    "video": "video clip.gif -o OUT.gif",
    "batch": "batch --method GraphcutSynthesis -i in -o OUT",
}
COPYING = ["resynthesize", "parallel", "grow", "merge", "analogy", "upscale", "mix", "fill"]
PICTURES = [name for name in LINES if name not in ("video", "batch")]


@pytest.fixture
def run(torchtex, folder):
    """Run one of the lines on a picture, which is `x.png` unless one is given."""
    write_image(blotches(1, 10, 12), "small.png")
    write_video(torch.stack([blotches(3, 16, 16).roll(n, 2) for n in range(12)]), "clip.gif", 10)
    (folder / "in").mkdir()
    write_image(blotches(), "in/a.png")

    def run(name, image=None, flags="", source="x.png", output="y"):
        if image is not None:
            write_image(image, source)
        height, width = (48, 64) if image is None else image.shape[1:]
        hole = torch.zeros(height, width, dtype=torch.bool)
        hole[height // 2 : height // 2 + 4, width // 2 : width // 2 + 4] = True
        Image.fromarray(hole.numpy()).save("hole.png")
        before = set(folder.rglob("*"))
        line = LINES[name].replace("IN", source).replace("OUT", output)
        status, shown = torchtex(f"{line} {flags}".strip())
        if status:
            assert set(folder.rglob("*")) == before, "a failed run left a file"
        return status, shown

    return run


def assert_refused(result, *words):
    status, shown = result
    assert (status in (1, 2), shown.count("\n")) == (True, 1), shown
    assert all(word in shown for word in words), shown


def subparsers():
    return next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))


def test_these_are_all_the_subcommands():
    assert {line.split()[0] for line in LINES.values()} == set(subparsers().choices)


@pytest.mark.parametrize("name", [*COPYING, "compact", "batch"])
def test_sixteen_bits_and_alpha_reach_the_output(run, name):
    image = (60_000 + 200 * blotches(4, 48, 64)).to(torch.uint16)
    write_image(image, "in/a.png")
    assert run(name, image)[0] == 0
    if name == "compact":
        made = tt.load_compaction("y.safetensors").texture
    else:
        made = read_image("y/a.png.png" if name == "batch" else "y.png")
    assert (made.dtype, len(made)) == (torch.uint16, 4)
    for own, given in zip(made.long(), image.long(), strict=True):
        assert len(own.unique()) > 30
        assert torch.isin(own, given).all()


@pytest.mark.parametrize("name", ["control", "orientation"])
def test_guides_see_a_pattern_in_alpha(run, name):
    alpha = (torch.arange(48)[:, None] % 6 < 3) * (ramp(48, 64) > 0.5)
    stripes = (torch.arange(64) % 6 < 3) * (ramp(48, 64) <= 0.5) / 4
    assert run(name, torch.cat([torch.ones(3, 48, 64), alpha + stripes]))[0] == 0
    left, right = (read_image("y.png") / 65535)[0, 24, [8, 56]].tolist()
    if name == "control":
        assert right - left > 0.7
    else:
        assert (right - left) % 0.5 == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    "line",
    [
        "compact grey.png x.png --size 32 --export . -o z.safetensors",
        "grow grey.png x.png --size 80 -o texture.png",
        "merge grey.png x.png --offset 0,0 --offset 0,40 -o texture.png",
        "analogy grey.png target.png --source x.png -o texture.png",
        "upscale grey.png x.png c.png -o texture.png",
        "mix grey.png x.png -o texture.png",
        "fill grey.png c.png --texture x.png -o texture.png",
    ],
)
def test_grey_joins_colour(torchtex, line):
    write_image(blotches(1, 48, 64, seed=1), "grey.png")
    assert torchtex(line)[0] == 0
    made = read_image("texture.png")
    colours = torch.cat([read_image("grey.png").expand(3, -1, -1), read_image("x.png")], 1)
    assert set(map(tuple, made.flatten(1).T.tolist())) <= set(
        map(tuple, colours.flatten(1).T.tolist())
    )


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize("contrast", [0, 1], ids=["constant", "checkerboard"])
def test_ties(run, name, contrast):
    board = (torch.arange(48)[:, None] + torch.arange(64)) % 2
    assert run(name, (64 + 128 * contrast * board)[None].byte())[0] == 0
    if name in COPYING:
        assert set(read_image("y.png").unique().tolist()) == {64, 64 + 128 * contrast}


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize("shape", [(1, 1), (8, 8), (37, 53), (5, 2000)], ids=str)
def test_odd_shapes(run, name, shape):
    result = run(name, blotches(3, *shape), "-q" * (name not in ("control", "orientation")))
    windows = name in ("compact", "curve", "resynthesize", "analogy", "upscale")
    if (name, shape) == ("compact", (8, 8)):
        assert (result[0], "more pixels than its source" in result[1]) == (0, True)
    elif name in ("control", "orientation", "merge") or min(shape) >= (8 if windows else 4):
        assert result == (0, "")
    elif name == "fill":
        assert_refused(result, "whole image")
    else:
        assert_refused(result, f"{shape[0]} x {shape[1]}")


@pytest.mark.parametrize("name", [name for name in LINES if name != "batch"])
def test_masks_that_do_not_serve(run, name):
    height, width = (16, 16) if name == "video" else (48, 64)
    count = LINES[name].count("IN") or 1
    flags = "--source-mask m.png " * count + "--frames 20" * (name == "video")
    write_image(torch.ones(height, width + 1), "m.png")
    assert_refused(run(name, None, flags), f"{height} x {width + 1}", f"{height} x {width}")
    pointwise = name in ("control", "orientation", "merge")
    write_image(noise(height, width) > (2 if pointwise else 0.8), "m.png")
    assert_refused(run(name, None, flags), "--source-mask")


MAY_BE_ZERO = {
    *("--alpha", "--between", "--blur", "--control-weight", "--margin", "--randomness"),
    *("--refinements", "--seed", "--variety"),
}
NUMBERS = [
    (name, action.option_strings[-1])
    for name, line in LINES.items()
    for action in subparsers().choices[line.split()[0]]._actions
    if action.type not in (None, str)
    and action.dest not in ("offsets", "marks", "rotations", "perspective")
    and (action.dest != "window" or name == "video")
]


@pytest.mark.parametrize(("name", "flag"), NUMBERS)
def test_every_number_at_zero_and_below(run, name, flag):
    making = name == "video" and flag in ("--randomness", "--iterations")
    needs = "--frames 14 " * making + "--blend feather " * (flag == "--blend-width")
    needs += "--mark 0,0,0 " * (name == "orientation" and flag == "--size")
    assert_refused(run(name, None, f"{needs}{flag}=-1"), "-1")
    result = run(name, None, f"{needs}{flag}=0")
    starts = flag == "--iterations" and name in ("compact", "curve", "grow", "video")
    if flag in MAY_BE_ZERO or starts:
        assert result[0] == 0, result[1]
    else:
        assert_refused(result, "0")


@pytest.mark.parametrize("name", PICTURES)
def test_a_truncated_jpeg(run, folder, name):
    write_image(blotches(3, 48, 64), "cut.jpg")
    (folder / "cut.jpg").write_bytes((folder / "cut.jpg").read_bytes()[:-400])
    assert_refused(run(name, source="cut.jpg"), "cut.jpg", "truncated")


@pytest.mark.parametrize("suffix", [".gif", ".mp4"])
@pytest.mark.parametrize("line", ["video CUT", "age x.png CUT --source-control auto"])
def test_a_truncated_video(run, torchtex, folder, line, suffix):
    cut = folder / f"cut{suffix}"
    write_video(read_video("clip.gif").frames, cut, 10)
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    assert_refused(torchtex(f"{line.replace('CUT', cut.name)} -o y.gif"), cut.name, "truncated")


@pytest.mark.parametrize("name", ["resynthesize", "age", "orientation"])
def test_a_truncated_or_newer_compaction(run, folder, name):
    path = folder / "z.safetensors"
    tt.InverseSynthesis(16, iterations=0)(blotches()).save(path)
    path.write_bytes(path.read_bytes()[:-100])
    assert_refused(run(name, source=path.name), path.name, "damaged")
    metadata = {"format": "torchtex.compaction", "version": "99"}
    safetensors.torch.save_file({"new": torch.ones(1)}, path, metadata)
    assert_refused(run(name, source=path.name), "version 99", "upgrade")


@pytest.fixture
def no_work(monkeypatch):
    def fail(*_, **__):
        pytest.fail("the work began")

    monkeypatch.setattr("torchtex._ops.random.RandomStream.__init__", fail)


@pytest.mark.parametrize("name", LINES)
def test_the_output_folder_is_checked_first(run, folder, name, no_work, monkeypatch):
    if name != "batch":  # which makes its folder
        assert_refused(run(name, output="missing/y"), "no folder missing")

    def refuse(**_):  # chmod would not stop the superuser
        raise OSError(errno.EROFS, "Read-only file system")

    (folder / "locked").mkdir()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert_refused(run(name, output="locked" if name == "batch" else "locked/y"), "not writable")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is CUDA")
@pytest.mark.parametrize("name", LINES)
def test_cuda_without_cuda(run, name, no_work):
    assert_refused(run(name, None, "--device cuda"), "cuda", "not available")


@pytest.mark.parametrize("name", [name for name in LINES if name != "batch"])
@pytest.mark.parametrize("during", ["torchtex._ops.random.RandomStream.__init__", "os.fsync"])
def test_ctrl_c_leaves_no_file(run, name, during, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    def start(*_):
        monkeypatch.setattr(during, interrupt)
        return parse(*_)

    monkeypatch.setattr("torchtex._cli.parse", start)
    status, shown = run(name)
    assert (status, shown.splitlines()[-1]) == (130, "torchtex: interrupted")
