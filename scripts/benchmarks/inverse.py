"""Inverse synthesis and re-synthesis beside ebsynth, and the search beside faiss."""

from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import torchtex as tt

from . import measures, peers
from .data import Data
from .harness import Trial, ours, picture_of


def paint(data: Data) -> Iterator[Trial]:
    """A new texture under a painted control map: the source's own, turned by half a circle."""
    for name, x in data.pictures("structured"):
        x = x[:, :400, :600]
        control = measures.painted_control(x)
        target = data.scaled(control.flip(1, 2))
        z, start = (
            tt.InverseSynthesis(128, iterations=n)(x, control, generator=data.generator())
            for n in (6, 0)
        )
        crop = measures.best_crop(torch.cat([x, control]), 128).split(3)
        prepared = tt.ParallelSynthesis().prepare(z.to(data.device), generator=data.generator())
        optimize, constrain = tt.TextureOptimization(), tt.ConstrainedSynthesis(rotations=(0,))
        entrants = {
            "original: TextureOptimization": ours(data, optimize, x, control, target),
            "original: ConstrainedSynthesis": ours(data, constrain, x, control, target),
            "original: ebsynth": peers.ebsynth(x, control, target),
            "compaction: TextureOptimization": ours(data, optimize, z, None, target),
            "compaction: ParallelSynthesis, prepared": ours(data, prepared, target),
            "compaction: ebsynth": peers.ebsynth(z.texture, z.control, target),
            "its starting point: TextureOptimization": ours(data, optimize, start, None, target),
            "best crop: TextureOptimization": ours(data, optimize, *crop, target),
        }
        yield Trial(name, entrants, partial(_painted, x, target), x)


def _painted(original: Tensor, target: Tensor, result: object) -> dict[str, float]:
    picture = picture_of(result)
    return {
        "style": measures.style_distance(picture, original),
        "trend": measures.trend_error(picture, target, original),
        "repetition": measures.repetition(picture),
    }


def compact(data: Data) -> Iterator[Trial]:
    """A 128 x 128 compaction. No peer makes one."""
    for name, x in data.pictures("varying"):
        x = data.scaled(x)
        control, crop = measures.standard_control(x), measures.best_crop(x, 128)
        entrants = {
            "InverseSynthesis": ours(data, tt.InverseSynthesis(128), x, control),
            "its starting point": ours(data, tt.InverseSynthesis(128, iterations=0), x, control),
        }
        yield Trial(name, entrants, partial(_summary, x, measures.coverage(x, crop)), x)


def _summary(x: Tensor, of_crop: float, z: tt.Compaction) -> dict[str, float]:
    return {
        "coverage": measures.coverage(x, z.texture) / of_crop,
        "sharpness": measures.sharpness(z.texture, x),
        "wrap seam": measures.wrap_seam(z.texture),
    }


def rebuild(data: Data) -> Iterator[Trial]:
    """The original, from its compaction and its control map."""
    for name, x in data.pictures("varying"):
        control = measures.standard_control(x)
        z = tt.InverseSynthesis(128)(x, control, generator=data.generator())
        x, control = data.scaled(x), data.scaled(control)
        prepared = tt.ParallelSynthesis().prepare(z.to(data.device), generator=data.generator())
        entrants = {
            "TextureOptimization": ours(data, tt.TextureOptimization(), z, None, control),
            "ParallelSynthesis, prepared": ours(data, prepared, control),
            "ebsynth": peers.ebsynth(z.texture, z.control, control),
        }
        yield Trial(name, entrants, partial(_likeness, x), x)


def _likeness(original: Tensor, result: object) -> dict[str, float]:
    rebuilt = picture_of(result)
    return {
        "style": measures.style_distance(rebuilt, original),
        "sharpness": measures.sharpness(rebuilt, original),
        "layout": measures.layout_error(rebuilt, original),
    }


def oriented(data: Data) -> Iterator[Trial]:
    """A 64 x 64 compaction of a texture with a grain, and the original rebuilt from it."""
    for name, x in data.pictures("oriented"):
        x = data.scaled(x)
        control = measures.standard_control(x)
        entrants = {
            f"oriented={flag}": ours(data, tt.InverseSynthesis(64, oriented=flag), x, control)
            for flag in (False, True)
        }
        yield Trial(name, entrants, partial(_rebuilt, data, x, control), x)


def _rebuilt(data: Data, x: Tensor, control: Tensor, z: tt.Compaction) -> dict[str, float]:
    y = tt.TextureOptimization()(z, None, control, generator=data.generator())
    return {"energy": z.energy[-1].item(), **_likeness(x, y)}


def search(data: Data) -> Iterator[Trial]:
    """Each of 16,384 queries' nearest of 16,384 keys, and bare products of as many operations."""
    for dimensions in (32, 192):
        count = data.side(16384, 2048)
        queries, keys = torch.randn(2, count, dimensions, generator=data.generator())
        moved = queries.to(data.device), keys.to(data.device)
        operations = 2 * count**2 * dimensions
        entrants = {
            "PatchSearch": partial(_distances, *moved),
            "faiss IndexFlatL2": peers.if_installed("faiss", peers.faiss_search, queries, keys),
            "torch.mm": partial(_products, operations, data.device, False),
            "1 x 1 convolution": partial(_products, operations, data.device, True),
        }
        exact = torch.cdist(queries[:256].double(), keys.double()).amin(1).square()
        yield Trial(f"{dimensions} dimensions", entrants, partial(_gap, exact))


def _distances(queries: Tensor, keys: Tensor) -> Tensor:
    return tt.PatchSearch()(queries, keys).distances


def _products(operations: int, device: str, convolving: bool) -> None:
    """Square matrices that suit the kernels best: the machine's float32 peak."""
    side = 1024
    matrix = torch.ones(side, side, device=device)
    as_pixels = matrix.view(1, side, 1, side).permute(0, 3, 1, 2)
    for _ in range(operations // (2 * side**3)):
        F.conv2d(as_pixels, matrix[..., None, None]) if convolving else torch.mm(matrix, matrix)


def _gap(exact: Tensor, distances: Tensor | None) -> dict[str, float]:
    if distances is None:
        return {}
    return {"relative error": (distances[: len(exact), 0] / exact - 1).abs().max().item()}
