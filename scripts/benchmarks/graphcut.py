"""Graphcut textures beside G'MIC, seams beside OpenCV, and video loops."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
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


def grow(files: list[Path], options: argparse.Namespace) -> None:
    ours, theirs = {}, {}
    for path in files:
        x = load(path)
        call = {"source": x.to(options.device), "generator": seeded(options.seed)}
        y, seconds = timed(partial(tt.GraphcutSynthesis(512), **call))
        ours[path.name] = {**quality(y.texture.cpu(), x), "s": seconds}
        for name, size in (("tile's wrap seam", 512), ("own-size tile's", None)):
            tile = tt.GraphcutSynthesis(size, tileable=True)(**call)
            ours[path.name][name] = measures.wrap_seam(tile.texture.cpu())
        command = ["gmic", "x.png", "syntexturize_matchpatch", "512,512", "output", "out.png"]
        if peer := run_peer(command, {"x.png": x}):
            theirs[path.name] = {**quality(peer[0], x), "s": peer[1], "ratio": peer[1] / seconds}
    print_table(
        "Growing 512 x 512" + ("" if theirs else " (gmic is not installed)"), with_means(ours)
    )
    if theirs:
        print_table("The same by G'MIC", with_means(theirs))
    rows = {
        f"{n} x {n}": isolated(grow_large, files[0], n, options.device) for n in (1024, 2048, 4096)
    }
    print_table("Growing large textures from 512 x 512", rows)


def quality(y: Tensor, x: Tensor) -> dict[str, float]:
    return {
        "style": measures.style_distance(y, x),
        "worst seams": measures.worst_seams(y, x),
        "repetition": measures.repetition(y),
    }


def grow_large(path: Path, side: int, device: str) -> dict[str, float]:
    x = tt.GraphcutSynthesis(512)(load(path).to(device)).texture
    _, seconds = timed(partial(tt.GraphcutSynthesis(side), x))
    return {"s": seconds, "s per megapixel": seconds / side**2 * 1e6, "peak GB": peak_gigabytes()}


def seam(files: list[Path], options: argparse.Namespace) -> None:
    """Two samples of each texture, which overlap by 384 x 384."""
    rows = {}
    for path in files:
        grown = partial(
            tt.GraphcutSynthesis((384, 448)), load(path), generator=seeded(options.seed)
        )
        pair = [grown().texture.to(options.device), grown().texture.flip(1).to(options.device)]
        merges = [
            partial(tt.GraphcutMerge(band=n), pair, offsets=[(0, 0), (0, 64)]) for n in (8, None)
        ]
        (fast, seconds), (exact, exact_seconds) = (timed(merges[n]) for n in (0, 1))
        seconds = min(seconds, timed(merges[0])[1])
        cost = (fast.energy[-1] / exact.energy[-1]).item()
        row = rows[path.name] = {"s": seconds, "exact s": exact_seconds, "cost over exact": cost}
        if peer := opencv_seconds(pair):
            row |= {"OpenCV s": peer, "ratio": peer / seconds}
    print_table("One seam" + ("" if peer else " (OpenCV is not installed)"), with_means(rows))


def opencv_seconds(pair: list[Tensor]) -> float | None:
    try:
        import cv2
    except ImportError:
        return None
    images = [(255 * x).permute(1, 2, 0).contiguous().cpu().numpy() for x in pair]
    masks = [cv2.UMat(np.full(x.shape[:2], 255, np.uint8)) for x in images]
    finder = cv2.detail_GraphCutSeamFinder("COST_COLOR_GRAD")
    return timed(lambda: finder.find(images, [(0, 0), (64, 0)], masks))[1]


def loop(files: list[Path], options: argparse.Namespace) -> None:
    rows = {path.name: isolated(loop_one, path, options.device) for path in files}
    print_table("Loops; changes between frames are over the clip's median", rows)


def loop_one(path: Path, device: str) -> dict[str, float]:
    clip = tt.io.read_video(path).frames.to(device)
    y, seconds = timed(partial(tt.VideoLoop(), clip))
    peak, own = peak_gigabytes(), changes(clip)[1:]
    made = changes(y.texture) / own.median()
    jumping = (y.coords[0] - y.coords[0].roll(1, 0) != 1).flatten(1).float().mean(1)
    return {
        "frames": len(made),
        "last to first": made[0].item(),
        "mean where pixels jump": (made * jumping).sum().item(),
        "worst there": made[jumping > 0].max().item(),
        "the clip's own worst": (own.max() / own.median()).item(),
        "s": seconds,
        "peak GB": peak,
    }


def changes(clip: Tensor) -> Tensor:
    return torch.stack([(clip[n].float() - clip[n - 1]).abs().mean() for n in range(len(clip))])
