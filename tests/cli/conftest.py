import pytest
import torch

import torchtex as tt
from tests.helpers import blotches, ramp
from torchtex._cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a texture and maps of it."""
    monkeypatch.chdir(tmp_path)
    tt.io.write_image(blotches(3, 48, 64), "x.png")
    tt.io.write_image(ramp(12, 16).expand(3, -1, -1), "c.png")
    tt.io.write_image(ramp(30, 20), "target.png")
    tt.io.write_image((torch.arange(48 * 64).view(48, 64) * 7).to(torch.uint16), "height.png")
    return tmp_path


@pytest.fixture
def torchtex(folder, capsys):
    """Run a command line; returns the exit status and what went to stderr."""

    def run(line):
        try:
            status = main(line.split(" "))
        except SystemExit as stop:
            status = stop.code
        return status, capsys.readouterr().err

    return run
