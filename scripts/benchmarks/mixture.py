"""Mixtures beside G'MIC, and hole filling beside resynthesizer and pypatchmatch."""

import argparse
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from PIL import Image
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


def mix(files: list[Path], options: argparse.Namespace) -> None:
    """Each texture and the next, along a ramp across 512 x 512."""
    ramp, rows = torch.linspace(0, 1, 512).expand(512, 512), {}
    for pair in zip(files, [*files[1:], files[0]], strict=True):
        a, b = (load(path)[:, :256, :256] for path in pair)
        inputs = [a.to(options.device), b.to(options.device)], ramp.to(options.device)
        y, seconds = timed(partial(tt.TextureMixture(), *inputs, generator=seeded(options.seed)))
        y = y.to("cpu")
        row = rows[" and ".join(path.stem for path in pair)] = {
            "worst eighth's share error": (y.source_index - ramp)
            .view(512, 8, 64)
            .mean((0, 2))
            .abs()
            .max()
            .item(),
            "left sharpness": measures.sharpness(y.texture[..., :64], a),
            "right sharpness": measures.sharpness(y.texture[..., -64:], b),
            "s": seconds,
        }
        command = ["gmic", "x.png", "syntexturize_matchpatch", "512,512", "output", "out.png"]
        if peer := run_peer(command, {"x.png": a}):
            row["over G'MIC growing one"] = seconds / peer[1]
    print_table("Mixtures" + ("" if peer else " (gmic is not installed)"), with_means(rows))


def fill(files: list[Path], options: argparse.Namespace) -> None:
    """A central square of a quarter of the side, judged with 16 pixels around it."""
    fillers: dict[str, Callable] = {"torchtex": partial(ours, options=options)}
    peers = {"resynthesizer": by_resynthesizer, "patchmatch": by_patchmatch}
    fillers |= {name: filler for name, filler in peers.items() if find_spec(name)}
    rows = {}
    for path in files:
        x, row = load(path), rows.setdefault(path.name, {})
        side = min(x.shape[1:]) // 4
        starts = [(whole - side) // 2 for whole in x.shape[1:]]
        hole = torch.zeros_like(x[0], dtype=torch.bool)
        hole[tuple(slice(at, at + side) for at in starts)] = True
        judged = (slice(None), *(slice(max(at - 16, 0), at + side + 16) for at in starts))
        for name, filler in fillers.items():
            y, row[f"{name} s"] = timed(partial(filler, x * ~hole, hole))
            row[f"{name} style"] = measures.style_distance(y[judged], x[judged])
    missing = "".join(f" ({name} is not installed)" for name in peers if name not in fillers)
    print_table("Holes" + missing, with_means(rows))
    print_table("A hole of 100 x 100", {"20 megapixels": isolated(fill_large, files[0], options)})


def fill_large(path: Path, options: argparse.Namespace) -> dict[str, float]:
    sample = load(path)
    x = sample[
        :, torch.arange(4000)[:, None] % sample.shape[1], torch.arange(5000) % sample.shape[2]
    ]
    hole = torch.zeros_like(x[0], dtype=torch.bool)
    hole[1000:1100, 2000:2100] = True
    return {"s": timed(partial(ours, x, hole, options))[1], "peak GB": peak_gigabytes()}


def ours(x: Tensor, hole: Tensor, options: argparse.Namespace) -> Tensor:
    inputs = x.to(options.device), hole.to(options.device)
    return tt.TextureReplacement()(*inputs, generator=seeded(options.seed)).texture.cpu()


def by_resynthesizer(x: Tensor, hole: Tensor) -> Tensor:
    from resynthesizer import resynthesize

    return from_bytes(resynthesize(*map(Image.fromarray, (as_bytes(x), as_bytes(hole[None])))))


def by_patchmatch(x: Tensor, hole: Tensor) -> Tensor:
    from patchmatch.patch_match import inpaint

    return from_bytes(inpaint(as_bytes(x), as_bytes(hole[None])))


def as_bytes(x: Tensor) -> np.ndarray:
    return (x * 255.0).round().byte().permute(1, 2, 0).squeeze(2).contiguous().numpy()


def from_bytes(picture: object) -> Tensor:
    return torch.from_numpy(np.array(picture))[..., :3].permute(2, 0, 1) / 255
