import pytest

from tests.batch.folders import put
from tests.helpers import blotches
from torchtex._cli import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put("in/a.png", blotches())


@pytest.fixture
def batch(capsys):
    """Run a job in this process; returns its exit status and all that it printed."""
    return lambda line: (main(["batch", "-q", *line.split()]), "".join(capsys.readouterr()))
