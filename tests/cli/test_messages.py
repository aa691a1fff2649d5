"""Errors and notes from the library name the command's flags and arguments."""

import pytest


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grow x.png --patch-size 2", "error: --patch-size must be at least 4, got 2"),
        ("grow x.png --blend-width 2", "--blend-width is 2, but --blend is not given"),
        ("grow x.png --perspective 1,99", "--perspective runs from 1 to 99; keep it from"),
        ("grow x.png --offset 0,0", "--offset place"),
        ("grow x.png --keep middle --offset 99,99", "--keep middle keeps nothing"),
        ("merge x.png x.png --offset 0,0", "--offset has 1 pairs"),
        ("mix x.png x.png --solver icm --size 500", "pairs; use --solver patches"),
        ("fill x.png c.png --weights c.png", "give --texture too"),
        ("resynthesize x.png --source-control c.png --control x.png", "--control has 3 channels"),
        ("resynthesize x.png --orientation target.png --size 9", "--orientation is 30 x 20"),
        ("resynthesize x.png --parallel --window 1,2", "--window must be"),
        ("analogy x.png c.png target.png --size 9", "TARGET is 30 x 20, but --size is 9 x 9"),
    ],
)
def test_errors(torchtex, line, message):
    status, shown = torchtex(f"{line} -o y.png")
    assert (status, shown.count("\n")) == (1, 1)
    assert message in shown


def test_notes(torchtex):
    line = "compact small.png --iterations 0 -q -o z.safetensors --size"
    assert "or torchtex grow to grow" in torchtex(f"{line} 16")[1]
    line = line.replace("small", "x")
    assert "a smaller --element-size" in torchtex(f"{line} 8 --element-size 20")[1]


@pytest.mark.parametrize("name", ["source_mask.png", "element_size/a.png", "torch.png"])
def test_file_names_are_left_alone(torchtex, name):
    assert f"error: {name}: " in torchtex(f"resynthesize {name} -o y.png")[1]
