"""Following a brush with a painter, beside synthesizing each frame whole."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchtex as tt

from . import measures
from .data import Data
from .harness import Run, Trial

_DABS, _BRUSH, _SOFT_EDGE = 15, 48, 8


def dab(data: Data) -> Iterator[Trial]:
    """One frame of 512 x 512 after a 48-pixel dab of a contrasting value, at a random place."""
    for name, x in data.pictures("structured"):
        x = x[:, :400, :600]
        z = tt.InverseSynthesis(128)(x, measures.painted_control(x), generator=data.generator())
        entrants = {
            "Painter.update": partial(_frames, data, z, True),
            "the whole frame": partial(_frames, data, z, False),
        }
        yield Trial(name, entrants, lambda _: {}, x)


def _frames(data: Data, z: tt.Compaction, local: bool) -> Run:
    """The median time of a frame, and the last frame."""
    side, generator = data.side(512), data.generator()
    prepared = tt.ParallelSynthesis().prepare(z.to(data.device), generator=generator)
    control = torch.linspace(0.2, 0.8, side).repeat(side, 1)
    painter, times = prepared.painter(control.to(data.device)), []
    for row, column in torch.randint(side, (_DABS, 2), generator=generator).tolist():
        control = _dabbed(control, row, column)
        target, started = control.to(data.device), time.perf_counter()
        y = painter.update(target)[0] if local else prepared(target)
        y.energy.cpu()  # waits for the device
        times.append(time.perf_counter() - started)
    return Run(y, statistics.median(times), math.nan)


def _dabbed(control: Tensor, row: int, column: int) -> Tensor:
    places = torch.arange(len(control)).float()
    distances = torch.hypot(places[:, None] - row, places - column)
    paint = torch.tensor(0.15 if control[row, column] > 0.5 else 0.85)
    return control.lerp(paint, ((_BRUSH / 2 - distances) / _SOFT_EDGE).clamp(0, 1))
