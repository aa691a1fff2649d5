"""Keeps each run's scores, so that an experiment can be resumed or shared among processes."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from torchtex.io._atomic import atomic_path

from .tables import Scores


def recorded(folder: Path, run: dict, work: Callable[[], Scores]) -> Scores:
    """The scores in the `folder` of the `run` that has just these settings, or else of `work`."""
    digest = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
    path = folder / f"{digest[:16]}.json"
    if not path.exists():
        record = {"version": 1, "run": run, "scores": work()}
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as partial:
            partial.write_text(json.dumps(record, indent=1))
    return json.loads(path.read_text())["scores"]
