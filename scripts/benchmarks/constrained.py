"""Constrained synthesis and detail synthesis beside ebsynth."""

from collections.abc import Iterator
from functools import partial

import torch.nn.functional as F
from torch import Tensor

import torchtex as tt

from . import measures, peers
from .data import IMAGES, Data, load
from .harness import Trial, ours, picture_of

TRIPLE = ("source", "source_guide", "target_guide")


def analogy(data: Data) -> Iterator[Trial]:
    """A picture under a new guide. Style and sharpness are against the source."""
    # Random labels need no search, so they get more rounds, and none is cut short.
    baseline = tt.ConstrainedSynthesis(placement="random", iterations=8, tolerance=0)
    for name, (source, control, target) in _triples(data):
        triple = source, control, data.scaled(target)
        entrants = {
            "ConstrainedSynthesis": ours(data, tt.ConstrainedSynthesis(), *triple),
            "with random labels": ours(data, baseline, *triple),
            "ebsynth": peers.ebsynth(*triple),
        }
        yield Trial(name, entrants, partial(_likeness, source), source)


def _triples(data: Data) -> Iterator[tuple[str, list[Tensor]]]:
    """Folders with files named as in `TRIPLE`; else each texture under its own map, upside down."""
    root, found = data.subfolder("analogy"), []
    for folder in [] if root is None else [root, *sorted(root.glob("*/"))]:
        named = {path.stem: path for path in folder.iterdir() if path.suffix.lower() in IMAGES}
        if set(TRIPLE) <= set(named):
            found.append((folder.name, [named[role] for role in TRIPLE]))
    yield from ((name, list(map(load, paths))) for name, paths in data.some(found))
    for name, x in [] if found else data.pictures("stationary"):
        control = measures.standard_control(x)
        yield name, [x, control, control.flip(1)]


def _likeness(source: Tensor, result: object) -> dict[str, float]:
    y = picture_of(result)
    return {
        "style": measures.style_distance(y, source),
        "sharpness": measures.sharpness(y, source),
        **({"energy": result.energy[-1].item()} if isinstance(result, tt.Synthesis) else {}),
    }


def detail(data: Data) -> Iterator[Trial]:
    """A texture's right half, reduced four times, with the detail of its left half."""
    for name, x in data.pictures("stationary"):
        sample, truth = x[:, : x.shape[1] // 4 * 4, : x.shape[2] // 8 * 8].chunk(2, 2)
        truth = data.scaled(truth)
        truth = truth[:, : truth.shape[1] // 4 * 4, : truth.shape[2] // 4 * 4]
        small = F.avg_pool2d(truth, 4)
        entrants = {
            "DetailSynthesis": ours(data, tt.DetailSynthesis(4), sample, small),
            "ebsynth": peers.ebsynth(sample, _bicubic(F.avg_pool2d(sample, 4)), _bicubic(small)),
            "bicubic": partial(_bicubic, small),
        }
        yield Trial(name, entrants, partial(_truthfulness, truth), truth)


def _bicubic(small: Tensor) -> Tensor:
    return F.interpolate(small[None], scale_factor=4, mode="bicubic")[0].clamp(0, 1)


def _truthfulness(truth: Tensor, result: object) -> dict[str, float]:
    y = picture_of(result)
    return {
        "style": measures.style_distance(y, truth),
        "sharpness": measures.sharpness(y, truth),
        "layout": measures.layout_error(y, truth),
    }
