"""Mixtures beside G'MIC, and hole filling beside resynthesizer and pypatchmatch."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchtex as tt

from . import measures, peers
from .data import Data, load
from .harness import Trial, ours, picture_of


def mix(data: Data) -> Iterator[Trial]:
    """Each texture and the next along a ramp across 512 x 512, while G'MIC grows one."""
    side, files = data.side(512, 8), data.files("stationary")
    ramp = torch.linspace(0, 1, side).expand(side, side)
    for paths in data.some(list(zip(files, [*files[1:], files[0]], strict=True))):
        pair = [load(path)[:, :256, :256] for path in paths]
        entrants = {
            "TextureMixture": ours(data, tt.TextureMixture(), pair, ramp),
            "G'MIC": peers.gmic(pair[0], side),
        }
        name = " and ".join(path.stem for path in paths)
        yield Trial(name, entrants, partial(_shares, pair, ramp), pair[0])


def _shares(pair: list[Tensor], ramp: Tensor, y: object) -> dict[str, float]:
    if not isinstance(y, tt.Synthesis):
        return {}
    eighths = (y.source_index - ramp).unflatten(1, (8, -1)).mean((0, 2))
    first, *_, last = y.texture.chunk(8, 2)
    return {
        "worst eighth's share error": eighths.abs().max().item(),
        "left sharpness": measures.sharpness(first, pair[0]),
        "right sharpness": measures.sharpness(last, pair[1]),
    }


def fill(data: Data) -> Iterator[Trial]:
    """A central hole of a quarter of the side, judged with 16 pixels around it."""
    for name, x in data.pictures("stationary"):
        x = data.scaled(x)
        side = min(x.shape[1:]) // 4
        starts = [(whole - side) // 2 for whole in x.shape[1:]]
        hole = torch.zeros_like(x[0], dtype=torch.bool)
        hole[tuple(slice(at, at + side) for at in starts)] = True
        judged = (slice(None), *(slice(max(at - 16, 0), at + side + 16) for at in starts))
        inputs = x * ~hole, hole
        entrants = {
            "TextureReplacement": ours(data, tt.TextureReplacement(), *inputs),
            "resynthesizer": peers.if_installed("resynthesizer", peers.resynthesizer, *inputs),
            "pypatchmatch": peers.if_installed("patchmatch", peers.pypatchmatch, *inputs),
        }
        yield Trial(name, entrants, partial(_around, x, judged), inputs[0])


def _around(truth: Tensor, judged: tuple[slice, ...], result: object) -> dict[str, float]:
    return {"style": measures.style_distance(picture_of(result)[judged], truth[judged])}
