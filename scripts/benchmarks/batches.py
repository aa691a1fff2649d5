"""Batches beside single items."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import torch
import torch.nn.functional as F
from torch import Tensor

import torchtex as tt

from . import measures
from .data import Data, load
from .harness import Trial, ours


def together(data: Data) -> Iterator[Trial]:
    """One 384 x 384 texture under a painted control, and a batch of 8 different ones."""
    x = _crops(data, 8, data.side(384))
    control = torch.stack([measures.painted_control(each) for each in x])
    compact, target = tt.InverseSynthesis(128), control.flip(2, 3)
    z = compact(x, control, generator=data.generator())
    calls = {
        "InverseSynthesis": (compact, x, control),
        "TextureOptimization": (tt.TextureOptimization(), z, None, target),
        "ParallelSynthesis": (tt.ParallelSynthesis(), z, None, target),
        "GraphcutSynthesis": (tt.GraphcutSynthesis(data.side(512)), x),
    }
    entrants = {}
    for name, (module, *inputs) in calls.items():
        entrants[name] = ours(data, module, *(each if each is None else each[0] for each in inputs))
        entrants[f"{name}, 8"] = ours(data, module, *inputs)
    constrain = tt.ConstrainedSynthesis()
    entrants["ConstrainedSynthesis"] = ours(data, constrain, x[0], control[0], target[0])
    yield Trial("crops", entrants, lambda _: {})


def small_batch(data: Data) -> Iterator[Trial]:
    """32 x 32 compactions of 16 pictures of 64 x 64. A larger area is more pictures."""
    x, module = _crops(data, max(round(16 * data.area), 1), 64), tt.InverseSynthesis(32)
    entrants = {"one batch": ours(data, module, x), "a loop": ours(data, _InTurn(module), x)}
    yield Trial("crops", entrants, lambda _: {})


class _InTurn:
    def __init__(self, module: Callable[..., Tensor]) -> None:
        self._module = module

    def __call__(self, batch: Tensor, generator: torch.Generator) -> Tensor:
        return torch.stack([self._module(each, generator=generator) for each in batch])


def _crops(data: Data, count: int, side: int) -> Tensor:
    """`(count, 3, side, side)`, from as many different files as there are."""
    files = dict.fromkeys([*data.files("varying"), *data.files("structured")])
    crops = []
    for number, path in enumerate(islice(cycle(files), count)):
        picture = load(path).roll(97 * (number // len(files)), 2)
        if min(picture.shape[1:]) < side:
            picture = F.interpolate(picture[None], (side, side), mode="bilinear")[0]
        crops.append(picture[:, :side, :side])
    return torch.stack(crops)
