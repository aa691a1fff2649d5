"""The fast mixture: each texture is synthesized alone as a layer, and the layers interleave."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.element_seams import ElementSeamCost, graininess
from torchtex._graphcut.patch_size import TextureScale, largest_square, no_patch_error
from torchtex._graphcut.placement import PatchMatcher
from torchtex._graphcut.solver import synthesize
from torchtex._mixture.interleave import Layer, interleave
from torchtex._ops.checks.sources import Progress
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_SMALLEST_ELEMENT = 20  # pixels; smaller pieces follow the weights closer, but look like noise
_LARGEST_PATCH = 512  # larger makes fewer seams, but a cut takes more memory


def bounding_box(mask: Tensor) -> Box:
    """The smallest box that holds the true pixels, of which there must be some."""
    rows, columns = (mask.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    return Box((rows[0], columns[0]), (rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]))


def largest_patch(usable: Tensor) -> list[int]:
    """The size of the largest patch that a source's usable pixels hold. Raises if there is none."""
    size = largest_square(usable, usable.shape)
    if size is None:
        raise no_patch_error([usable])
    return size


def pin_picture(canvas: PatchCanvas, source: int, box: Box, kept: Tensor) -> None:
    """Start the canvas as a `box` of a source, with only the `kept` pixels, which are pinned."""
    canvas.pinned = kept
    canvas.fill(Patch(source, (-box.start[0], -box.start[1]), Box.of((0, 0), box.size)), kept)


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
    table.custom_cost = ElementSeamCost(table, [each.element_size for each in scales])
    used = [number for number, peak in enumerate(weights.amax((1, 2)).tolist()) if peak > 0]
    indices, energy = [], weights.new_zeros(())
    for number in used:
        box = bounding_box(weights[number] > 0).grown(1).clipped(shape)
        canvas, scale = PatchCanvas(table, box.size, parts), scales[number]
        if picture is not None:
            pin_picture(canvas, len(textures), box, picture.usable[box.slices])
        room = largest_patch(textures[number].usable)
        size = [min(scale.patch_side(side), _LARGEST_PATCH) for side in room]
        matcher = PatchMatcher(canvas, [number], size, rng)
        energy += synthesize([matcher], scale.element_size)[0] / len(used)
        indices.append(canvas.read(Box.of((0, 0), shape).moved(box.start, -1)))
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


def _relative_graininess(texture: FeatureMap) -> Tensor:
    """The median `graininess` over the texture's own variance."""
    known = texture.features.where(texture.usable, torch.nan).flatten(1)
    variance = (known - known.nanmean(1, keepdim=True)).square_().nanmean(1).sum()
    return graininess(texture.features, texture.usable)[1] / variance.clamp(min=1e-8)
