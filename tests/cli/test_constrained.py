import pytest
import torch

from tests.helpers import blotches, ramp
from torchtex.io import read_image, write_image

QUICK = "--iterations 1 --rotations 0 -q -o y.png"


@pytest.mark.parametrize(
    "inputs",
    [
        "x.png c.png target.png",
        "x.png target.png",
        "x.png c.png target.png --constraint height.png target.png --control-weight 1,0.1"
        " --source x.png c.png c.png",
    ],
)
def test_analogy_follows_the_target(torchtex, inputs):
    assert torchtex(f"analogy {inputs} --compare a.png --seams s.png {QUICK}") == (0, "")
    y = read_image("y.png").float()
    assert y.shape == (3, 30, 20)
    assert y[..., :4].mean() + 30 < y[..., -4:].mean()


def test_each_colour_is_a_label(torchtex):
    red, blue = torch.cat([ramp(48, 64) > 0.5, torch.zeros(2, 48, 64)]), ramp(48, 64) <= 0.5
    red[2] = blue
    write_image(red, "labels.png")
    write_image(red.mT, "wanted.png")
    assert (
        torchtex(f"analogy x.png labels.png wanted.png --labels --map labels.png {QUICK}")[0] == 0
    )
    assert (read_image("y_labels.png") == read_image("wanted.png")).float().mean() > 0.95
    write_image(red[:1].expand(3, -1, -1) * torch.tensor([1, 0, 1])[:, None, None], "other.png")
    status, shown = torchtex(f"analogy x.png labels.png other.png --labels {QUICK}")
    assert status == 1
    assert str(0xFF00FF) in shown


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_upscale(torchtex, channels):
    write_image(blotches(channels, 6, 7), "small.png")
    assert torchtex(f"upscale x.png small.png --scale 3 --match-colors {QUICK}") == (0, "")
    assert read_image("y.png").shape == (max(channels, 3), 18, 21)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analogy x.png c.png target.png -o target.png", "same file as the input"),
        ("analogy x.png target.png c.png -o y.png", "target.png is 30 x 20"),
        ("analogy x.png c.png target.png --source x.png -o y.png", "an image and 1 maps"),
        ("analogy x.png c.png target.png --control-weight 1,2 -o y.png", "2 numbers for 1"),
        ("upscale x.png c.png --scale 0 -o y.png", "scale"),
    ],
)
def test_errors(torchtex, line, message):
    status, shown = torchtex(line)
    assert (status, shown.count("\n")) == (1, 1)
    assert message in shown


@pytest.mark.parametrize("foreign", [False, True])
def test_luminance_matching_is_suggested_for_foreign_colours(torchtex, foreign):
    picture = read_image("x.png")[:, :16, :16] / 255
    write_image(picture * torch.tensor([1, 1, 1 - foreign])[:, None, None], "t.png")
    status, shown = torchtex("analogy x.png x.png t.png --iterations 1 --rotations 0 -o y.png")
    assert (status, "--match-luminance" in shown) == (0, foreign)
