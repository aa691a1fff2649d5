"""`batch`."""

import logging
import re
import sys
import warnings
from argparse import Namespace
from datetime import timedelta
from inspect import signature
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchtex._cli import one_line
from torchtex._cli.config import check_keys, read_config, section
from torchtex._cli.job import usable_device
from torchtex._ops.checks import settings
from torchtex.batch import FolderDataModule, OutputWriter, Record, SynthesisModule
from torchtex.batch._data import input_names
from torchtex.batch._methods import METHODS

_TRAINER = {"accelerator": "cpu", "devices": 1, "logger": False, "enable_checkpointing": False}


def batch(arguments: Namespace) -> None:
    config = read_config(arguments.config, arguments.overrides)
    config |= {key: vars(arguments)[key] for key in ("input", "output") if vars(arguments)[key]}
    if arguments.device is not None:
        device = usable_device(arguments.device)
        devices = 1 if device.type == "cpu" else [device.index or 0]
        chosen = {"accelerator": device.type, "devices": devices}
        config["trainer"] = section(config, "trainer") | chosen
    of_module, of_data = (
        list(signature(x).parameters) for x in (SynthesisModule, FolderDataModule)
    )
    check_keys(config, [*of_module, "settings", *of_data, "trainer"])
    for key in (key for key in ("method", "input", "output") if config.get(key) is None):
        raise ValueError(f"the job has no {key}; put it in the config, or give --{key}")
    kinds = {kind.__name__: kind for kind in METHODS}
    kind = kinds[settings.choice("method", config["method"], list(kinds))]
    check_keys(section(config, "settings"), list(signature(kind).parameters), "settings.")
    given = section(config, "settings")
    if found := re.fullmatch(r"(\d+)x(\d+)", str(given.get("size"))):
        given["size"] = tuple(map(int, found.groups()))
    config["method"] = kind(**given)
    module = SynthesisModule(**{key: config[key] for key in of_module if key in config})
    data = FolderDataModule(**{key: config[key] for key in of_data if key in config})
    input_names(data, module)
    writer, logs = (
        OutputWriter(on_error=_report),
        [logging.getLogger(f"lightning.{n}") for n in ("pytorch", "fabric")],
    )
    levels = [each.level for each in logs]
    try:
        for log in logs:
            log.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer = _trainer(section(config, "trainer"), writer, arguments.quiet)
            trainer.predict(module, datamodule=data, return_predictions=False)
    except SystemExit as stop:
        raise (
            stop.__context__ if isinstance(stop.__context__, KeyboardInterrupt) else stop
        ) from None
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
    # Lightning would take another process's failure for a crash, and kill the first.
    if trainer.is_global_zero:
        counts = f"{writer.made} made, {writer.skipped} up to date, {writer.failed} failed"
        if writer.failed:
            raise ValueError(f"{counts}; their records in {data.output} say why")
        print(counts)


def _trainer(given: dict[str, Any], writer: OutputWriter, quiet: bool) -> Trainer:
    check_keys(
        given, [key for key in signature(Trainer).parameters if key != "callbacks"], "trainer."
    )
    chosen: dict[str, Any] = _TRAINER | {"enable_progress_bar": not quiet} | given
    several = chosen["devices"] != 1 or chosen.get("num_nodes", 1) != 1
    if chosen.get("strategy", "ddp" if several else "auto") == "ddp":
        # A process may finish its share long before another does.
        chosen["strategy"] = DDPStrategy(timeout=timedelta(days=7))
    bars = [TQDMProgressBar()] if chosen["enable_progress_bar"] else []
    try:
        return Trainer(**chosen, callbacks=[writer, *bars])
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {' '.join(str(error).split())}") from error


def _report(record: Record) -> None:
    print(f"torchtex: skipped {one_line(f'{record.name}: {record.error}')}", file=sys.stderr)
