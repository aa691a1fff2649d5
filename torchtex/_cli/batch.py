"""`torchtex batch`: run a method over a folder."""

import logging
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from typing import Any

from torch import nn

from torchtex._cli import one_line
from torchtex._cli.config import check_keys, read_config, section
from torchtex._cli.job import usable_device
from torchtex._cli.trainer import make_trainer
from torchtex._ops.checks import settings
from torchtex.batch import FolderDataModule, OutputWriter, Record, SynthesisModule
from torchtex.batch._data import input_names
from torchtex.batch._methods import METHODS

_MODULE_KEYS = list(signature(SynthesisModule).parameters)
_DATA_KEYS = list(signature(FolderDataModule).parameters)


def batch(arguments: Namespace) -> None:
    config = _config(arguments)
    config["method"] = _method(config)
    module = SynthesisModule(**{key: config[key] for key in _MODULE_KEYS if key in config})
    data = FolderDataModule(**{key: config[key] for key in _DATA_KEYS if key in config})
    input_names(data, module)
    writer = OutputWriter(on_error=_report)
    with _quiet_lightning(), tempfile.TemporaryDirectory() as root:
        trainer = make_trainer(section(config, "trainer"), writer, arguments.quiet, root)
        try:
            trainer.predict(module, datamodule=data, return_predictions=False)
        except RuntimeError as error:
            # A lost process has no error type of its own.
            if not re.search("gloo|NCCL", str(error)):
                raise
            raise ConnectionError(
                f"the job lost contact with one of its processes; run it again to resume ({error})"
            ) from error
    # Lightning would take another process's failure for a crash, and kill the first.
    if not trainer.is_global_zero:
        return
    counts = f"{writer.made} made, {writer.skipped} up to date, {writer.failed} failed"
    for name in data.ignored:
        cause = f"{type(module.method).__name__} does not read this kind of file"
        print(f"torchtex: ignored {one_line(name)}: {cause}", file=sys.stderr)
    counts += f", {len(data.ignored)} ignored" if data.ignored else ""
    if writer.failed:
        raise ValueError(f"{counts}; the records in {data.output} say why")
    print(counts)


def _config(arguments: Namespace) -> dict[str, Any]:
    config = read_config(arguments.config, arguments.overrides)
    config |= {key: vars(arguments)[key] for key in ("input", "output") if vars(arguments)[key]}
    if arguments.device is not None:
        device = usable_device(arguments.device)
        devices = [device.index or 0] if device.type == "cuda" else 1
        chosen = {"accelerator": device.type, "devices": devices, "strategy": "auto"}
        config["trainer"] = section(config, "trainer") | chosen
    check_keys(config, [*_MODULE_KEYS, "settings", *_DATA_KEYS, "trainer"])
    for key in ("method", "input", "output"):
        if config.get(key) is None:
            raise ValueError(f"the job has no {key}; put it in the config, or give --{key}")
    return config


def _method(config: dict[str, Any]) -> nn.Module:
    kinds = {kind.__name__: kind for kind in METHODS}
    kind = kinds[settings.choice("method", config["method"], list(kinds))]
    given = section(config, "settings")
    check_keys(given, list(signature(kind).parameters), "settings.")
    if found := re.fullmatch(r"(\d+)x(\d+)", str(given.get("size"))):
        given["size"] = tuple(map(int, found.groups()))
    return kind(**given)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice, and hand back the Ctrl-C that it turns into an exit."""
    logs = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [log.level for log in logs]
    try:
        for log in logs:
            log.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:
        cause = stop.__context__
        raise (cause if isinstance(cause, KeyboardInterrupt) else stop) from None
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


def _report(record: Record) -> None:
    print(f"torchtex: skipped {one_line(f'{record.name}: {record.error}')}", file=sys.stderr)
