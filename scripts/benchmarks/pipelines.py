"""The loss, the transforms, batch jobs, and refusals past the limits."""

import struct
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchtex as tt

from . import measures, peers
from .data import Data
from .harness import Run, Trial

COMMAND = [sys.executable, "-m", "torchtex"]


def loss(data: Data) -> Iterator[Trial]:
    """Both passes of the bidirectional loss, between 64 x 64 and 128 x 128."""
    for name, x in data.pictures("varying"):
        x, small, large = x.to(data.device), data.side(64), data.side(128)
        pair = x[:, -small:, -small:], x[:, :large, :large]
        entrants = {
            "BidirectionalLoss": partial(_backward, tt.BidirectionalLoss(), *pair),
            "torch.cdist": partial(_backward, _by_cdist, *pair),
        }
        yield Trial(name, entrants, lambda value: {"loss": value})


def _backward(criterion: torch.nn.Module, prediction: Tensor, target: Tensor) -> float:
    value = criterion(prediction.clone().requires_grad_(), target)
    value.backward()
    return value.item()


def _by_cdist(prediction: Tensor, target: Tensor) -> Tensor:
    z, x = (F.unfold(each, 8).T for each in (prediction, target))
    distances = torch.cdist(x, z)
    inverse, forward = (distances.min(axis).values.square().mean() for axis in (1, 0))
    return (inverse + 0.01 * forward) / x.shape[1]


def augment(data: Data) -> Iterator[Trial]:
    """A 224 x 224 sample on one core."""
    for name, x in data.pictures("stationary"):
        image, side = (255 * data.scaled(x)).byte(), data.side(224)
        fresh, cached = (tt.transforms.RandomResynthesis(side, cache=n) for n in (0, 1))
        cached.precompute([image])
        entrants = {
            "RandomResynthesis": partial(_on_one_core, fresh, image),
            "cached": partial(_on_one_core, cached, image),
        }
        yield Trial(
            name, entrants, lambda y, x=x: {"style": measures.style_distance(y / 255, x)}, x
        )


def _on_one_core(transform: torch.nn.Module, image: Tensor) -> Tensor:
    torch.set_num_threads(1)
    return transform(image)


def batch(data: Data) -> Iterator[Trial]:
    """A batch job of 100 textures of 384 x 384, with its start-up. A larger area is more items."""
    name, x = next(data.pictures("stationary"))
    job = partial(_batch_job, x, max(round(100 * data.area), 1))
    yield Trial(name, {"one process": partial(job, 1), "two": partial(job, 2)}, lambda _: {})


def _batch_job(image: Tensor, count: int, processes: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").mkdir()
        for number in range(count):
            tt.io.write_image(image, Path(folder, "in", f"{number}.bmp"))
        job = f"batch -q -i in -o out --method GraphcutSynthesis --trainer.devices {processes}"
        return peers.run_program([*COMMAND, *job.split(), "--settings.size", "384"], folder)


def refuse(data: Data) -> Iterator[Trial]:
    """Commands that are past a limit, beside one that only finds its input missing."""
    side = data.side(20_000) + 40_000
    lines = {
        "a missing file": "grow missing.png -o y.png",
        "a huge output": f"grow x.png --size {side} -o y.png",
        "a huge picture in a small file": "grow huge.gif -o y.png",
        "too many frames": f"video x.gif --frames {side} -o y.gif",
    }
    yield Trial("limits", {k: partial(_refused, v, side) for k, v in lines.items()}, lambda _: {})


def _refused(line: str, side: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        tt.io.write_image(torch.rand(3, 16, 16), Path(folder, "x.png"))
        tt.io.write_video(torch.rand(8, 3, 16, 16), Path(folder, "x.gif"), 10)
        gif = Path(folder, "x.gif").read_bytes()
        declared = struct.pack("<HH", *[min(side, 65_535)] * 2)
        Path(folder, "huge.gif").write_bytes(gif[:6] + declared + gif[10:])
        return peers.run_program([*COMMAND, *line.split()], folder, status=1)
