"""The Lightning module of a batch job."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins.environments import SLURMEnvironment
from torch import nn

from torchtex._ops.checks import settings
from torchtex._parts.method import Method
from torchtex._released import public
from torchtex.batch._item import Item
from torchtex.batch._methods import recipe_of
from torchtex.batch._records import Record


@public
class SynthesisModule(LightningModule):
    """Runs a synthesizer on each item of a `FolderDataModule`, for an `OutputWriter`.

    Args:
        method: Any of torchtex's synthesizers, with its settings.
        seed: With an item's name and sample number, this makes the item's own seed. So a result
            depends neither on the other files nor on the number of processes.
        threads: How many CPU threads torch uses in each process. Results can depend on it.

    >>> SynthesisModule(tt.InverseSynthesis(64), seed=1).method.size
    (64, 64)
    """

    def __init__(self, method: nn.Module, *, seed: int = 0, threads: int = 1) -> None:
        super().__init__()
        recipe_of(method)
        self.method = method
        self.seed = settings.whole("seed", seed, 0)
        self.threads = settings.whole("threads", threads)

    def setup(self, stage: str) -> None:
        # Under SLURM, Lightning would unpickle such a file, whoever left it there.
        root, precision = Path(self.trainer.default_root_dir), self.trainer.precision
        for stray in root.glob("*hpc_ckpt_*") if SLURMEnvironment.detect() else ():
            raise ValueError(
                f"Lightning would load {stray}, but a batch job resumes from its records; give "
                "the trainer another default_root_dir"
            )
        if precision.endswith("true") and precision != "32-true":
            raise ValueError(
                f"precision {precision!r} would round the inputs, and no method gains from it; "
                "leave it out"
            )

    def predict_step(self, batch: Item | None, batch_idx: int = 0) -> Item | list[Item]:
        if batch is None or not batch.files:
            return batch or []
        threads, started = torch.get_num_threads(), time.perf_counter()
        torch.set_num_threads(self.threads)
        try:
            with batch.guarded():
                generator = torch.Generator("cpu").manual_seed(batch.record.seed)
                arguments = recipe_of(self.method).call(batch.files)
                batch.result = self.method(**arguments, generator=generator)
                energy = batch.result.energy.tolist()
                batch.record = replace(
                    batch.record, energy=energy, seconds=time.perf_counter() - started
                )
        finally:
            torch.set_num_threads(threads)
        return batch


def blank_records(module: SynthesisModule) -> Callable[[str, int], Record]:
    """A function from an item's name and sample number to its record, before any work.

    It holds plain values only, so the module and its trainer stay out of a loader's workers.
    """
    stored = json.dumps(settings.stored(module.method) | _own_parts(module.method), default=repr)
    return partial(_blank_record, type(module.method).__name__, stored, module.seed)


def _blank_record(method: str, stored: str, job_seed: int, name: str, sample: int) -> Record:
    key = b"%d/%d/" % (job_seed, sample) + os.fsencode(name)
    seed = int.from_bytes(hashlib.sha256(key).digest()[:6])  # exact in any JSON reader
    return Record(name=name, sample=sample, method=method, settings=json.loads(stored), seed=seed)


def _own_parts(method: nn.Module) -> dict[str, str]:
    """A digest of each part that a user has put in, so that another one makes the outputs again."""
    defaults = method._default_parts() if isinstance(method, Method) else {}
    found = {}
    for name, part in method.named_children():
        if repr(part) != repr(defaults.get(name)):
            digest = hashlib.sha256(repr(part).encode())
            for values in part.state_dict().values():
                digest.update(values.cpu().flatten().contiguous().view(torch.uint8).numpy().data)
            found[name] = f"{type(part).__name__} {digest.hexdigest()[:16]}"
    return found
