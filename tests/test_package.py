import subprocess
import sys

import pytest

import torchtex as tt


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_the_library_needs_no_lightning_torchvision_or_ffmpeg():
    modules = imported_by("from torchtex import *")
    assert "torch" in modules
    assert not modules & {"lightning", "pytorch_lightning", "torchvision", "av"}


def test_help_does_not_wait_for_torch():
    code = (
        "from torchtex._cli import main\ntry: main(['compact', '--help'])\nexcept SystemExit: pass"
    )
    modules = imported_by(code)
    assert "--control" in modules
    assert not modules & {"torch", "numpy"}


def test_unknown_names_are_attribute_errors():
    with pytest.raises(AttributeError, match="Nothing"):
        _ = tt.Nothing
