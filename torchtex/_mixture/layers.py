"""The fast mixture: each texture is synthesized alone as a layer, and the layers interleave."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.element_seams import ElementSeamCost, graininess
from torchtex._graphcut.grid.solver import grow
from torchtex._graphcut.patch_size import TextureScale, largest_square, no_patch_error
from torchtex._graphcut.placement import PatchMatcher
from torchtex._graphcut.settings import Settings
from torchtex._graphcut.solver import synthesize
from torchtex._mixture.interleave import Layer, interleave
from torchtex._ops.checks.sources import Progress, Source
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box, bounding_box
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_SMALLEST_ELEMENT = 20  # pixels; smaller pieces follow the weights closer, but look like noise
_REPAIR_ROUNDS = 1  # for each layer; more hides more seams, and takes longer


def mix(
    textures: Sequence[FeatureMap],
    weights: Tensor,
    picture: FeatureMap | None,
    element_size: int | None,
    parts: Parts,
    rng: RandomStream,
    progress: Progress,
) -> tuple[SamplingMap, Tensor]:
    """Where each pixel reads under `weights` `(M, H, W)`, and the seams' cost per pixel.

    If there is a `picture`, the textures grow outward from its usable pixels, as source `M`.
    """
    sources, shape = [*textures, *([] if picture is None else [picture])], weights.shape[1:]
    table, scales = TransformedSources(sources), [TextureScale([each]) for each in sources]
    if picture is not None:
        table.custom_cost = ElementSeamCost(table, [each.element_size for each in scales])
    used = [number for number, peak in enumerate(weights.amax((1, 2)).tolist()) if peak > 0]
    indices, energy = [], weights.new_zeros(())
    for number in used:
        box = bounding_box(weights[number] > 0).grown(1).clipped(shape)
        if picture is None:
            index, cost = _grown(table, number, textures[number], box.size, parts, rng)
        else:
            index, cost = _grown_outward(table, number, scales[number], box, parts, rng)
        indices.append(Box.of((0, 0), shape).moved(box.start, -1).read(index, outside=-1))
        energy += cost / len(used)
        progress(len(indices) / (len(used) + 2))
    if ((weights > 0).sum(0) > 1).any():
        most = max(max(shape) // 8, 4)
        sizes = [min(max(scales[n].element_size, _SMALLEST_ELEMENT), most) for n in used]
        grains = torch.stack([_relative_graininess(textures[n]) for n in used]).tolist()
        layers = map(Layer, map(table.read, indices), [element_size or n for n in sizes], grains)
        shown, between = interleave(list(layers), weights[used], parts, rng)
        energy += between
    else:
        shown = weights[used].max(0).indices
    return table.sampling_map(torch.stack(indices).gather(0, shown[None])[0]), energy


def _grown(
    table: TransformedSources,
    number: int,
    texture: FeatureMap,
    shape: Sequence[int],
    parts: Parts,
    rng: RandomStream,
) -> tuple[Tensor, Tensor]:
    """A layer `(*shape)` of indices in the table's source of that number, and its seams' cost."""
    mask = None if texture.usable.all() else texture.usable
    settings = Settings(
        tileable=(False, False),
        placement="sub-patch",
        patch_size=None,
        randomness=0.01,
        iterations=_REPAIR_ROUNDS,
        seam_cost="gradient",
        mirror=False,
        rotations=(0,),
        scales=(1,),
        blend=None,
        blend_width=None,
        parts=parts,
    )
    source = Source(texture.features[None], None, mask, texture.wrap)
    found = grow([source], shape, settings, rng.branch([0]), lambda _: None)
    (rows, columns), (top, left) = found.coords[0].int(), table.corners[number]
    return (rows + top) * table.strides[0] + columns + left, found.energy[0, -1]


def _grown_outward(
    table: TransformedSources,
    number: int,
    scale: TextureScale,
    box: Box,
    parts: Parts,
    rng: RandomStream,
) -> tuple[Tensor, Tensor]:
    """As `_grown`, from the usable pixels in a `box` of the table's last source, which stay."""
    canvas, picture = PatchCanvas(table, box.size, parts), len(table.usable) - 1
    canvas.pinned = table.usable[picture][box.slices]
    whole = Box.of((0, 0), box.size)
    canvas.fill(Patch(picture, (-box.start[0], -box.start[1]), whole), canvas.pinned)
    usable = table.original_masks[number]
    room = largest_square(usable, usable.shape)
    if room is None:
        raise no_patch_error([usable])
    matcher = PatchMatcher(canvas, [number], [scale.patch_side(side) for side in room], rng)
    cost = synthesize([matcher], scale.element_size)[0]
    return canvas.index, cost


def _relative_graininess(texture: FeatureMap) -> Tensor:
    """The median `graininess` over the texture's own variance."""
    known = texture.features.where(texture.usable, torch.nan).flatten(1)
    variance = (known - known.nanmean(1, keepdim=True)).square_().nanmean(1).sum()
    return graininess(texture.features, texture.usable)[1] / variance.clamp(min=1e-8)
