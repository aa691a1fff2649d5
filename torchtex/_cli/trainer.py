"""The Lightning trainer of a batch job, on one machine or under SLURM."""

import os
from collections.abc import Mapping
from datetime import timedelta
from inspect import signature
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, TQDMProgressBar
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchtex._cli.config import check_keys

_DEFAULTS = {"accelerator": "cpu", "devices": 1, "logger": False, "enable_checkpointing": False}
_TIMEOUT = timedelta(days=7)  # A process may finish its share long before another does.


def make_trainer(given: Mapping[str, Any], writer: Callback, quiet: bool, root: str) -> Trainer:
    """`given` is the config's section. `root` is an empty folder, with no checkpoint to load."""
    known = [key for key in signature(Trainer).parameters if key != "callbacks"]
    check_keys(given, known, "trainer.")
    tasks = _slurm_tasks()
    chosen: dict[str, Any] = {**_DEFAULTS, "enable_progress_bar": not quiet, **given}
    chosen.setdefault("default_root_dir", root)
    chosen.setdefault("plugins", None if tasks is None else _slurm_environment(tasks))
    bars = [TQDMProgressBar()] if chosen["enable_progress_bar"] else []
    try:
        trainer = Trainer(**chosen, callbacks=[writer, *bars])
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {' '.join(str(error).split())}") from error
    if tasks is not None:
        _check_tasks(tasks, trainer)
    if isinstance(trainer.strategy, DDPStrategy):
        trainer.strategy._timeout = _TIMEOUT  # A strategy chosen by name takes no arguments.
    return trainer


def _slurm_tasks() -> int | None:
    """How many processes SLURM has started, or `None` if they are not SLURM's to start."""
    managed = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    return int(os.environ["SLURM_NTASKS"]) if managed else None


def _slurm_environment(tasks: int) -> ClusterEnvironment:
    if tasks == 1:  # That task starts a process for each further device, as it would anywhere.
        return LightningEnvironment()
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise ValueError(
            f"SLURM started {tasks} tasks with --ntasks; use --ntasks-per-node in its place, with "
            "the number in trainer.devices"
        )
    return SLURMEnvironment(auto_requeue=False)  # Requeueing would save a checkpoint.


def _check_tasks(tasks: int, trainer: Trainer) -> None:
    """Refuse a job that would wait for processes that never come, or make each item many times."""
    devices, nodes = trainer.num_devices, trainer.num_nodes
    starts_its_own = tasks == 1 and (nodes == 1 or "NODE_RANK" in os.environ)
    if tasks != devices * nodes and not starts_its_own:
        raise ValueError(
            f"SLURM_NTASKS is {tasks}, but trainer.devices is {devices} and trainer.num_nodes is "
            f"{nodes}; make them agree with --ntasks-per-node and --nodes"
        )
