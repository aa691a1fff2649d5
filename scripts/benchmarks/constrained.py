"""Constrained synthesis beside ebsynth, and detail synthesis beside bicubic enlargement."""

import argparse
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchtex as tt

from . import measures
from .harness import (
    isolated,
    load,
    peak_gigabytes,
    print_table,
    run_peer,
    seeded,
    timed,
    with_means,
)

TRIPLE = ("source", "source_guide", "target_guide")


def detail(files: list[Path], options: argparse.Namespace) -> None:
    """The left half is the sample, and the right half, reduced four times, the picture."""
    rows = {}
    for path in files:
        x = load(path)
        height, width = x.shape[1] // 4 * 4, x.shape[2] // 8 * 4
        sample, truth = x[:, :height, : 2 * width].chunk(2, 2)
        small = F.avg_pool2d(truth, 4)
        inputs = sample.to(options.device), small.to(options.device)
        y, seconds = timed(partial(tt.DetailSynthesis(4), *inputs, generator=seeded(options.seed)))
        bicubic = F.interpolate(small[None], scale_factor=4, mode="bicubic")[0].clamp(0, 1)
        styles = [measures.style_distance(each, truth) for each in (y.texture.cpu(), bicubic)]
        rows[path.name] = {
            "style over bicubic's": styles[0] / styles[1],
            "sharpness": measures.sharpness(y.texture.cpu(), truth),
            "layout": measures.layout_error(y.texture.cpu(), truth),
            "s": seconds,
        }
    print_table("Detail, 4 times", with_means(rows))


def analogy(files: list[Path], options: argparse.Namespace) -> None:
    """Files named source, source_guide and target_guide; else each under its own mirrored map."""
    named = {path.stem: load(path) for path in files}
    if set(TRIPLE) <= set(named):
        triples = {files[0].parent.name: [named[name] for name in TRIPLE]}
    else:
        maps = {name: measures.standard_control(x) for name, x in named.items()}
        triples = {name: [x, maps[name], maps[name].flip(1)] for name, x in named.items()}
    command = ["ebsynth", "-style", "s.png", "-guide", "q.png", "c.png", "-output", "out.png"]
    rows = {}
    for name, triple in triples.items():
        y, rows[name] = isolated(analogy_one, triple, options)
        rows[name] |= likeness(y, triple[0])
        if peer := run_peer(command, dict(zip(("s.png", "q.png", "c.png"), triple, strict=True))):
            ratio = peer[1] / rows[name]["s"]
            rows[f"{name} by ebsynth"] = {
                "s": peer[1],
                "ratio": ratio,
                **likeness(peer[0], triple[0]),
            }
    print_table("Analogies" + ("" if peer else " (ebsynth is not installed)"), rows)


def analogy_one(triple: list[Tensor], options: argparse.Namespace) -> tuple[Tensor, dict]:
    inputs = [each.to(options.device) for each in triple]
    y, seconds = timed(partial(tt.ConstrainedSynthesis(), *inputs, generator=seeded(options.seed)))
    row = {"s": seconds, "peak GB": peak_gigabytes(), "energy": y.energy[-1].item()}
    # Random labels need no search, so they get more rounds, and none is cut short.
    baseline = tt.ConstrainedSynthesis(placement="random", iterations=8, tolerance=0)
    random, row["random s"] = timed(partial(baseline, *inputs, generator=seeded(options.seed)))
    row["random energy"] = random.energy[-1].item()
    if len(triple[2]) > 1:
        agrees = y.control.argmax(0) == inputs[2].argmax(0)
        row["dominant colour"] = agrees.to(torch.float32).mean().item()
    return y.texture.cpu(), row


def likeness(y: Tensor, source: Tensor) -> dict[str, float]:
    return {"style": measures.style_distance(y, source), "sharpness": measures.sharpness(y, source)}
