"""The benchmark reports what it measured, and what it could not."""

import importlib
from functools import wraps
from itertools import islice


def test_figures_missing_peers_and_caps_are_reported(tmp_path, monkeypatch):
    def benchmark(line):
        """The table's rows by name, each a list of its cells."""
        monkeypatch.setattr("sys.argv", ["benchmark", "-o", str(tmp_path), *line.split()])
        script.main()
        lines = (tmp_path / "benchmark.md").read_text(encoding="utf-8").splitlines()
        rows = [[cell.strip() for cell in each.split("|")[1:]] for each in lines if "| " in each]
        return {name: cells for name, *cells in rows}

    monkeypatch.setenv("PATH", str(tmp_path))  # where no peer program is
    script = importlib.import_module("benchmark")
    mix = script.JOBS["mix"]
    monkeypatch.setitem(script.JOBS, "mix", wraps(mix)(lambda data: islice(mix(data), 1)))
    rows = benchmark("--only mix --areas 0.06")
    assert rows["G'MIC"][0] == "not installed"
    assert float(rows["TextureMixture"][0]) > 0
    assert rows[""][-4:-1] == ["operations", "synchronisations", "uploads"]
    assert int(rows["TextureMixture"][-4].replace(",", "")) > 100
    assert (tmp_path / "benchmark.png").exists()
    rows = benchmark("--only mix --areas 1 --seconds 0.01")
    assert rows["TextureMixture"][0] == "past the cap of 0.01 s"
