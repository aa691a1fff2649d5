"""What a batch job notes about each item."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from torchtex._released import public
from torchtex.io._atomic import atomic_path

_FORMAT = "torchtex.record"
_VERSION = 1
# A record that is older than one of its method's settings stands for that setting's default.
_IMPLIED = {"element_size": None, "tileable": [False, False]}


@public
@dataclass(frozen=True, kw_only=True)
class Record:
    """One item of a batch job, stored as JSON beside its output.

    Attributes:
        name: The input's path within its folder, with forward slashes.
        sample: Which of that input's samples this is, from 0.
        method: The module's class name.
        settings: All of the module's settings.
        seed: The item's own seed: `torch.Generator().manual_seed(seed)` repeats its call.
        inputs: What it was made from, by role: each file's SHA-256, or an option's value.
        outputs: The SHA-256 of each file that was written, by name.
        energy: The result's energy at each step.
        seconds: The time that the module took.
        error: Why it failed, or `None`.

    >>> Record(name="a.png", sample=0, method="InverseSynthesis", settings={}, seed=1).error is None
    True
    """

    name: str
    sample: int
    method: str
    settings: Mapping[str, Any]
    seed: int
    inputs: Mapping[str, str] = field(default_factory=dict)
    outputs: Mapping[str, str] = field(default_factory=dict)
    energy: list[float] = field(default_factory=list)
    seconds: float = 0.0
    error: str | None = None


class NewerRecordError(ValueError):
    pass


def load_record(path: str | os.PathLike[str]) -> Record:
    """The record in a `.json` file that a batch job wrote.

    Args:
        path: Such as `out/a.jpg.json`, beside the output of `a.jpg`.

    >>> import json, pathlib, tempfile
    >>> record = tt.batch.Record(name="a.jpg", sample=0, method="VideoLoop", settings={}, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "a.jpg.json")
    ...     header = {"format": "torchtex.record", "version": 1}
    ...     _ = path.write_text(json.dumps(header | vars(record)))
    ...     load_record(path).name
    'a.jpg'
    """
    name = os.fspath(path)
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] != _FORMAT:
            raise ValueError("it has another format")
        if int(stored["version"]) <= _VERSION:
            record = Record(**{each.name: stored[each.name] for each in fields(Record)})
            if not all(
                isinstance(x, dict) for x in (record.settings, record.inputs, record.outputs)
            ):
                raise ValueError("its settings, inputs and outputs must be mappings")
            return record
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name!r} is damaged or not a record: {error}") from error
    raise NewerRecordError(
        f"{name!r} has format version {stored['version']}, and this torchtex reads up to "
        f"{_VERSION}; upgrade torchtex"
    )


def save_record(record: Record, path: Path) -> None:
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **asdict(record)}, indent=2)
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def is_done(wanted: Record, path: Path) -> bool:
    """Whether the record at `path` is of the same job, and its outputs are still as written."""
    try:
        stored = load_record(path)
        intact = all(digest(path.with_name(n)) == known for n, known in stored.outputs.items())
    except NewerRecordError:
        raise
    except (OSError, ValueError):
        return False
    implied = {name: value for name, value in _IMPLIED.items() if name in wanted.settings}
    stored = replace(stored, settings={**implied, **stored.settings})
    same = all(
        getattr(stored, n) == getattr(wanted, n) for n in ("method", "settings", "seed", "inputs")
    )
    return same and intact and bool(stored.outputs) and stored.error is None


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
