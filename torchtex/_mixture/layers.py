"""The fast model: each texture is grown by neighborhood search, and the results interleaved."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.element_seams import ElementSeamCost, grain
from torchtex._graphcut.patch_size import TextureScale, fitted, largest_box, no_room, squarish
from torchtex._graphcut.placement import PatchMatcher
from torchtex._graphcut.solver import synthesize
from torchtex._mixture.interleave import Layer, interleave
from torchtex._ops.checks.inputs import Progress
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources, all_transforms
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_SMALLEST_PIECE = 20  # pixels; finer grain interleaves in clumps, as it would look like noise
_LARGEST = 512


def bounds(mask: Tensor) -> Box:
    """The smallest box that holds the true pixels, of which there must be some."""
    rows, columns = (mask.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    return Box((rows[0], columns[0]), (rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]))


def room(usable: Tensor) -> list[int]:
    """The largest box that a source allows; square, unless the source is thin."""
    box = largest_box(usable, squarish(usable.shape))
    if box is None:
        raise no_room([usable.shape], not usable.all())
    return box


def pin(work: PatchCanvas, sheet: int, box: Box, stays: Tensor) -> None:
    """Start the picture as a `box` of a sheet, with only the pixels that must stay."""
    work.pinned = stays
    work.fill(Patch(sheet, (-box.start[0], -box.start[1]), Box.of((0, 0), box.size)), stays)


def cover(work: PatchCanvas, matcher: PatchMatcher, element_size: int | None = None) -> Tensor:
    """Fill the empty pixels, starting beside the full ones; returns the seams' cost per pixel."""
    return synthesize(work, lambda _: matcher, matcher.size, 0, lambda _: None, element_size)[0]


def mix(
    textures: Sequence[FeatureMap],
    table: Tensor,
    picture: FeatureMap | None,
    element: int | None,
    parts: Parts,
    rng: RandomStream,
    progress: Progress,
) -> tuple[SamplingMap, Tensor]:
    """Where each pixel reads under weights `(M, H, W)`, and the seams' cost per pixel.

    Textures grow outward from the usable pixels of `picture`, if there is one; those are then read
    from source `M`.
    """
    sheets = [*textures, *([] if picture is None else [picture])]
    variants = TransformedSources(sheets, all_transforms(len(sheets)), "difference")
    structures = [TextureScale([each]) for each in sheets]
    variants.source_table.own_cost = ElementSeamCost(
        variants, [each.element_size for each in structures]
    )
    used = [number for number, weight in enumerate(table.amax((1, 2)).tolist()) if weight > 0]
    layers, energy = [], table.new_zeros(())
    for count, number in enumerate(used):
        box = bounds(table[number] > 0).grown(1).clipped(table.shape[1:])
        work = PatchCanvas(variants.source_table, box.size, (False, False), parts)
        if picture is not None:
            pin(work, len(textures), box, picture.usable[box.slices])
        structure = structures[number]
        size = [min(structure.patch_side(side), _LARGEST) for side in room(textures[number].usable)]
        matcher = PatchMatcher(
            work, variants, [number], fitted(size, box.size, work.wrap), "sub-patch", 0.01, rng
        )
        energy += cover(work, matcher, structure.element_size) / len(used)
        layers.append(
            Box.of((0, 0), table.shape[1:]).moved(box.start, -1).read(work.index, outside=-1)
        )
        progress((count + 1) / (len(used) + 2))
    if ((table > 0).sum(0) > 1).any():
        most = max(max(table.shape[1:]) // 8, 4)
        sizes = [element or min(max(x.element_size, _SMALLEST_PIECE), most) for x in structures]
        grains = torch.stack([_relative_grain(textures[n]) for n in used]).tolist()
        finished = map(
            Layer, map(variants.source_table.read, layers), [sizes[n] for n in used], grains
        )
        chosen, between = interleave(list(finished), table[used], parts, rng)
        energy += between
    else:
        chosen = table[used].max(0).indices
    return variants.lookup(torch.stack(layers).gather(0, chosen[None])[0]), energy


def _relative_grain(sheet: FeatureMap) -> Tensor:
    known = sheet.features.where(sheet.usable, torch.nan).flatten(1)
    variance = (known - known.nanmean(1, keepdim=True)).square_().nanmean(1).sum()
    return grain(sheet.features, sheet.usable)[1] / variance.clamp(min=1e-8)
