"""The manual's examples run as written."""

import doctest
import re
import shlex
import shutil

import pytest
import torch

import torchtex as tt
from tests.helpers import ROOT
from torchtex._cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples(page, tmp_path, monkeypatch):
    for folder in ("samples", "checkpoints", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for language, code in examples(page):
        if language == "python":
            exec(code, {})
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("torchtex "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


PUBLIC = {name: getattr(tt, name) for name in tt.__all__}


@pytest.mark.parametrize("name", [name for name in PUBLIC if isinstance(PUBLIC[name], type)])
def test_class_examples(name, tmp_path, monkeypatch):
    """pytest finds the other docstrings, but not those of the classes that load on first use."""
    monkeypatch.chdir(tmp_path)
    names, runner = {"torch": torch, "tt": tt, **PUBLIC}, doctest.DocTestRunner(verbose=False)
    for test in doctest.DocTestFinder().find(PUBLIC[name], module=False, globs=names):
        assert not runner.run(test).failed
