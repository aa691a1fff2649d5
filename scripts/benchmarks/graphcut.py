"""Graphcut textures beside G'MIC, seams beside OpenCV, and video."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchtex as tt

from . import measures, peers
from .data import VIDEOS, Data
from .harness import Trial, ours, picture_of


def grow(data: Data) -> Iterator[Trial]:
    """512 x 512 from a stationary texture."""
    side = data.side(512)
    for name, x in data.pictures("stationary"):
        entrants = {
            "GraphcutSynthesis": ours(data, tt.GraphcutSynthesis(side), x),
            "G'MIC": peers.gmic(x, side),
        }
        yield Trial(name, entrants, partial(_quality, x), x)


def _quality(x: Tensor, result: object) -> dict[str, float]:
    y = picture_of(result)
    return {
        "style": measures.style_distance(y, x),
        "worst seams": measures.worst_seams(y, x),
        "repetition": measures.repetition(y),
    }


def tile(data: Data) -> Iterator[Trial]:
    """A seamless tile."""
    for name, x in data.pictures("stationary"):
        entrants = {
            "512 x 512": ours(data, tt.GraphcutSynthesis(data.side(512), tileable=True), x),
            "the source's size": ours(data, tt.GraphcutSynthesis(tileable=True), data.scaled(x)),
        }
        yield Trial(name, entrants, lambda y: {"wrap seam": measures.wrap_seam(y.texture)})


def seam(data: Data) -> Iterator[Trial]:
    """One seam between two samples of a texture that overlap by 384 x 384."""
    side, shift = data.side(384), 64
    for name, x in data.pictures("stationary"):
        module, generator = tt.GraphcutSynthesis((side, side + shift)), data.generator()
        pair = [module(x, generator=generator).texture for _ in range(2)]
        offsets = [(0, 0), (0, shift)]
        entrants = {
            "GraphcutMerge": ours(data, tt.GraphcutMerge(), pair, offsets=offsets),
            "band=None": ours(data, tt.GraphcutMerge(band=None), pair, offsets=offsets),
            "OpenCV": peers.if_installed("cv2", peers.opencv_seam, pair, shift),
        }
        yield Trial(name, entrants, partial(_joined, x), x)


def _joined(x: Tensor, result: object) -> dict[str, float]:
    cost = {"cost": result.energy[-1].item()} if isinstance(result, tt.Synthesis) else {}
    return {"worst seams": measures.worst_seams(picture_of(result), x), **cost}


def loop(data: Data) -> Iterator[Trial]:
    """A loop of a clip. Changes between frames are over the clip's median."""
    for name, clip in _clips(data):
        clip = data.scaled(clip)
        yield Trial(name, {"VideoLoop": ours(data, tt.VideoLoop(), clip)}, partial(_jumps, clip))


def video(data: Data) -> Iterator[Trial]:
    """A looping video of 120 frames from a clip's first 60."""
    for name, clip in _clips(data):
        clip, module = data.scaled(clip[:60]), tt.VideoSynthesis(120, loop=True)
        yield Trial(name, {"VideoSynthesis": ours(data, module, clip)}, partial(_jumps, clip))


def _clips(data: Data) -> Iterator[tuple[str, Tensor]]:
    files = data.files("video", VIDEOS)
    yield from ((path.stem, tt.io.read_video(path).frames) for path in data.some(files))
    if not files:
        smooth = torch.randn(1, 3, 12, 16, 20, generator=data.generator())
        clouds = torch.nn.functional.interpolate(smooth, (60, 120, 160), mode="trilinear")
        yield "clouds", (255 * clouds[0].sigmoid()).byte().transpose(0, 1)


def _jumps(clip: Tensor, y: tt.Synthesis) -> dict[str, float]:
    own = _changes(clip)[1:]
    made = _changes(y.texture) / own.median()
    frames = y.coords[0]
    jumping = torch.stack([(frames[n] - frames[n - 1] != 1).sum() for n in range(len(frames))])
    return {
        "last to first": made[0].item(),
        "where pixels jump": (made * jumping / jumping.sum()).sum().item(),
        "worst there": made[jumping > 0].max().item(),
        "the clip's own worst": (own.max() / own.median()).item(),
    }


def _changes(clip: Tensor) -> Tensor:
    return torch.stack([(clip[n].float() - clip[n - 1]).abs().mean() for n in range(len(clip))])
