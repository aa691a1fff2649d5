"""A finished canvas as a solver's answer, with its seams feathered or splined on request."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.sources import Solution
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.images.blur import blur, blur_radius
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.results.blend import Blend

_WIDTHS = {"feather": 4, "spline": 32}  # the defaults; wider hides more, and doubles more detail


def check_blend(blend: str | None, width: int | None) -> tuple[str | None, int | None]:
    """A module's `blend` and `blend_width`, checked."""
    if blend is None and width is not None:
        raise ValueError(f"blend_width is {width}, but blend is None; choose one of {[*_WIDTHS]}")
    return (
        None if blend is None else settings.choice("blend", blend, list(_WIDTHS)),
        None if width is None else settings.whole("blend_width", width),
    )


def blend_reach(blend: str | None, width: int | None) -> int:
    """How many pixels from a seam the blend reaches."""
    return 0 if blend is None else width or _WIDTHS[blend]


def to_solution(
    canvas: PatchCanvas,
    energies: Sequence[Tensor],
    blend: str | None = None,
    width: int | None = None,
) -> Solution:
    """Where in the originals each pixel of the canvas reads, with its seams and their blending."""
    found = canvas.sources.sampling_map(canvas.index)
    extras = {name: each for name, each in found._asdict().items() if each is not None}
    extras["seams"] = torch.stack([canvas.seams(axis) for axis in range(len(canvas.shape))]).any(0)
    source_index, coords = extras.pop("source_index"), extras.pop("coords")
    energy, blended = torch.stack(list(energies)), None
    if blend is not None:
        widest = min(blend_reach(blend, width), max(canvas.shape)) / 2.5  # see `blur_radius`
        bands = 1 if blend == "feather" else max(int(math.log2(widest)) + 1, 1)
        blended = _blend(canvas, [widest / 2**level for level in reversed(range(bands))])
    level = torch.zeros_like(energy, dtype=torch.int64)
    return Solution(source_index, coords, energy, level, extras, blended)


def _blend(canvas: PatchCanvas, sigmas: list[float]) -> Blend:
    """The weights of other patches near each seam, with one frequency band for each of `sigmas`.

    A patch's weight in a band is the mask of the pixels that copy it, blurred by that band's sigma.
    """
    sources, count = canvas.sources, canvas.index.numel()
    places = torch.arange(count, device=sources.device).view(canvas.shape)
    boxes: dict[tuple[int, tuple[int, ...]], Box] = {}  # patches of one offset are one patch
    for source, offset, box in canvas.patches:
        boxes[source, offset] = boxes.get((source, offset), box).union(box)
    parts = []
    for (source, offset), box in boxes.items():
        box = box.grown(blur_radius(sigmas[-1])).clipped(canvas.shape, canvas.wrap)
        in_source, current = box.moved(offset, -1), canvas.read(box)
        proposed = sources.indices(source, in_source)
        own = (proposed == current) & (current >= 0)
        weights = torch.stack([blur(own.float(), sigma, own.ndim) for sigma in sigmas])
        near = own | (in_source.read(sources.usable[source]) & (weights[-1] > 0) & (current >= 0))
        parts.append((box.read(places, canvas.wrap)[near], proposed[near], weights[:, near]))
    pixels, taps, weights = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    own = taps == canvas.index.flatten()[pixels]
    own_weights = sum_by_index(weights[:, own].T, pixels[own], count)
    other = ~own if canvas.pinned is None else ~own & ~canvas.pinned.flatten()[pixels]
    pixels, taps = pixels[other], taps[other]
    # No patch may outweigh the pixel's own, which is the one that `coords` names.
    weights = weights[:, other].T.minimum(own_weights[pixels])
    weights = (weights / (own_weights + sum_by_index(weights, pixels, count))[pixels]).T
    # A band holds detail up to about half the width of its transition.
    cutoffs = tuple(sigma / 2 for sigma in sigmas[1:])
    return Blend(pixels, sources.sampling_map(taps), weights, cutoffs, sources.original_masks)
