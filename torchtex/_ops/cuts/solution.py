"""From a finished patchwork to a solver's answer, with its seams and their blending."""

import math

import torch
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Solution
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.blur import blur, blur_radius
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.results.blend import Blend

_WIDTHS = {"feather": 4, "spline": 32}


def check_blend(blend: str | None, width: int | None) -> tuple[str | None, int | None]:
    if blend is None and width is not None:
        raise ValueError(
            f"blend_width is {width}, but blend is None; choose one of {list(_WIDTHS)}"
        )
    return (
        None if blend is None else settings.choice("blend", blend, list(_WIDTHS)),
        None if width is None else settings.whole("blend_width", width),
    )


def blend_reach(blend: str | None, width: int | None) -> int:
    return 0 if blend is None else width or _WIDTHS[blend]


def finish(
    work: PatchCanvas,
    variants: TransformedSources,
    energies: list[Tensor],
    blend: str | None,
    width: int | None,
) -> Solution:
    """`width` is how far a `blend` reaches from a seam."""
    seams = torch.stack([work.seams(axis) for axis in range(len(work.shape))]).any(0)
    found = variants.lookup(work.index)
    extras = {name: each for name, each in found._asdict().items() if each is not None}
    source_index, coords = extras.pop("source_index"), extras.pop("coords")
    energy = torch.stack(energies)
    blended = None
    if blend is not None:
        widest = min(blend_reach(blend, width), max(work.shape)) / 2.5
        bands = 1 if blend == "feather" else max(int(math.log2(widest)) + 1, 1)
        sigmas = [widest / 2**level for level in reversed(range(bands))]
        pixels, taps, weights = _taps(work, variants, sigmas)
        # A band holds detail up to about half the width of its transition.
        parting = tuple(sigma / 2 for sigma in sigmas[1:])
        blended = Blend(pixels, variants.lookup(taps), weights, parting, variants.masks)
    level = torch.zeros_like(energy, dtype=torch.int64)
    return Solution(source_index, coords, energy, level, extras | {"seams": seams}, blended)


def _taps(
    work: PatchCanvas, variants: TransformedSources, sigmas: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """Pixels `(N,)`, the stock's pixels `(N,)` of other patches there, and weights `(L, N)`."""
    count, device = work.index.numel(), work.index.device
    places = torch.arange(count, device=device).view(work.shape)
    merged: dict[tuple[int, tuple[int, ...]], Box] = {}
    for patch in work.patches:
        merged[patch[:2]] = merged.get(patch[:2], patch.box).union(patch.box)
    parts = []
    for (sheet, offset), box in merged.items():
        box = box.grown(blur_radius(sigmas[-1])).clipped(work.shape, work.wrap)
        there, current = box.moved(offset, -1), work.read(box)
        proposed = work.source_table.indices(sheet, there)
        own = (proposed == current) & (current >= 0)
        shares = torch.stack([blur(own.float(), sigma, own.ndim) for sigma in sigmas])
        near = own | (there.read(variants.usable[sheet]) & (shares[-1] > 0) & (current >= 0))
        parts.append((box.read(places, work.wrap)[near], proposed[near], shares[:, near]))
    pixels, taps, shares = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    own = taps == work.index.flatten()[pixels]
    own_shares = sum_by_index(shares[:, own].T, pixels[own], count)
    other = ~own if work.pinned is None else ~own & ~work.pinned.flatten()[pixels]
    pixels, taps = pixels[other], taps[other]
    # No patch may outweigh the pixel's own, which is the one that `coords` names.
    shares = shares[:, other].T.minimum(own_shares[pixels])
    totals = own_shares + sum_by_index(shares, pixels, count)
    return pixels, taps, (shares / totals[pixels]).T
