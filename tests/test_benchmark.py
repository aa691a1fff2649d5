"""The benchmark reports what it measured, and what it could not."""

import subprocess
import sys

from tests.helpers import ROOT


def benchmark(folder, line):
    """The table's rows by name, each a list of its cells. No peer program is on the path."""
    command = [sys.executable, ROOT / "scripts" / "benchmark.py", "-o", folder, *line.split()]
    subprocess.run(command, check=True, capture_output=True, env={"PATH": str(folder)})
    lines = (folder / "benchmark.md").read_text(encoding="utf-8").splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:]] for line in lines if line[:2] == "| "]
    return {name: cells for name, *cells in rows}


def test_a_missing_peer_is_reported_beside_the_figures(tmp_path):
    rows = benchmark(tmp_path, "--only mix --areas 0.06")
    assert rows["G'MIC"][0] == "not installed"
    assert float(rows["TextureMixture"][0]) > 0
    assert (tmp_path / "benchmark.png").exists()


def test_a_run_is_stopped_at_its_cap(tmp_path):
    rows = benchmark(tmp_path, "--only mix --areas 4 --seconds 0.01")
    assert rows["TextureMixture"][0] == "past the cap of 0.01 s"
