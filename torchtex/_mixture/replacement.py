"""Holes filled from the rest of a picture, or regions given other textures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor, nn

from torchtex._constrained.problem import WINDOW
from torchtex._graphcut.patch_size import LEAST
from torchtex._mixture.holes import CONTEXT, clusters, hole_of, surroundings
from torchtex._mixture.inpainting import fill
from torchtex._mixture.layers import bounds, mix
from torchtex._mixture.mixture import check_element_size
from torchtex._mixture.thin_holes import best_nearby_pixels, thin_parts
from torchtex._mixture.weights import Weights, normalized, weight_table
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Progress, Solution, Source, Sources, item_of
from torchtex._ops.checks.maps import as_list, copy_pixels, fit_map
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public

_MANY = 8  # groups of holes; past this, or without a clear box of the next side, specks go first
_ROOMY = 32
_FRINGE = 2  # pixels around a hole that are not copied, as what was painted out often tints them


@public
class TextureReplacement(Method):
    """A picture with its masked part made anew; the rest stays bit for bit (Qin and Yang 2004).

    What lies under the mask has no influence. In the result the picture is source 0, and `textures`
    follow it. `energy` is one value: the cost of the joins per replaced pixel.

    Args:
        invert: The mask marks what stays.
        margin: Also replace the pixels this near to the mask, such as a scribble's fringe.
        element_size: As for `TextureMixture`.
        search: A module that is called as `PatchSearch` is, to use in its place.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> image, mask = torch.rand(3, 48, 48), torch.zeros(48, 48, dtype=torch.bool)
    >>> mask[20:30, 20:30] = True
    >>> torch.equal(TextureReplacement()(image, mask).texture[:, ~mask], image[:, ~mask])
    True
    """

    _PARTS = ("neighborhoods", "search", "ssd", "expansion")

    def __init__(
        self,
        *,
        invert: bool = False,
        margin: int = 0,
        element_size: int | None = None,
        search: nn.Module | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.invert = settings.flag("invert", invert)
        self.margin = settings.whole("margin", margin, 0)
        self.element_size = check_element_size(element_size)
        self._add_parts(search=search, expansion=expansion)

    def forward(
        self,
        image: Tensor | Synthesis,
        mask: Tensor | None = None,
        textures: Sources | None = None,
        weights: Weights | None = None,
        *,
        control: Maps | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Replace part of `image` `(C, H, W)`, or of a batch.

        Args:
            image: The picture.
            mask: True, 1, white or opaque where to replace; soft edges count from half. Without
                one, the pixels of the image that are not fully opaque.
            textures: What to put there; by default the picture's own surroundings.
            weights: Their table over the whole picture, in any form that `TextureMixture` takes.
            control: Maps to carry along: the picture's, and then each texture's.
            source_mask: True or 1 where to copy from: in the picture, or else in each texture.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.
        """
        if isinstance(image, list | tuple):
            raise TypeError("image must be one picture; pass further sources as textures")
        others = [] if textures is None else Inputs.images_of(textures)
        picture = Inputs.images_of(image)[0]
        hole, shape = hole_of(picture, mask, self.invert, self.margin), picture.shape[-2:]
        allowed, table = None, None
        if others:
            if weights is None:
                weights = hole.new_ones((), dtype=torch.float32).expand(len(others), *shape)
            table = weight_table(weights, len(others), shape)
        elif weights is not None:
            raise ValueError("weights are those of textures; pass textures too")
        elif hole.flatten(-3).all(-1).any():
            raise ValueError(
                "mask covers the whole image, leaving nothing to copy; it marks what to replace"
            )
        masks: list = [None] * max(len(others), 1) if source_mask is None else as_list(source_mask)
        if len(masks) != max(len(others), 1):
            owners = f"{len(others)} textures" if others else "one image"
            raise ValueError(f"source_mask has {len(masks)} maps for {owners}; give one for each")
        if not others and masks[0] is not None:
            allowed = fit_map("source_mask", as_mask("source_mask", masks[0]), shape, "its image")
        given = [image, *(textures if isinstance(textures, list | tuple) else [textures])]
        given = [each for each in given if each is not None]
        inputs = Inputs(given, control, [~hole, *masks][: len(given)], table, allowed)

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            own = item_of(hole, item)[0]
            steps = [torch.arange(side, device=own.device) for side in shape]
            coords = torch.stack(torch.meshgrid(*steps, indexing="ij"))
            found = Solution(
                coords.new_zeros(shape),
                coords,
                own.new_zeros(1, dtype=torch.float32),
                coords.new_zeros(1),
            )
            if table is None:
                usable = ~own if allowed is None else ~own & item_of(allowed, item).all(0)
                _fill_holes(found, sources[0], own, usable, self._parts(), rng, report)
            elif own.any():
                self._cover(found, sources, own, normalized(item_of(table, item), own), rng, report)
            return found

        return inputs.render(Synthesis, inputs.solve(solve, generator, progress), (False, False))

    def _cover(
        self,
        found: Solution,
        sources: Sequence[Source],
        hole: Tensor,
        table: Tensor,
        rng: RandomStream,
        report: Progress,
    ) -> None:
        box = bounds(hole).grown(CONTEXT).clipped(hole.shape)
        picture, *textures = colour_maps([_crop(sources[0], box), *sources[1:]])
        read, energy = mix(
            textures,
            box.view(table),
            _continued(picture),
            self.element_size,
            self._parts(),
            rng,
            report,
        )
        _write(found, box, hole, read.source_index + 1, read.coords)
        found.energy.add_(energy * math.prod(box.size) / hole.sum())


def _fill_holes(
    found: Solution,
    source: Source,
    hole: Tensor,
    usable: Tensor,
    parts: Parts,
    rng: RandomStream,
    report: Progress,
) -> None:
    boxes, total = list(clusters(hole)), hole.sum()
    if boxes:
        region = surroundings(reduce(Box.union, boxes), usable)
        if len(boxes) > _MANY or not erode(usable[region.slices], (_ROOMY, _ROOMY)).any():
            source, hole, usable = _without_specks(found, source, hole, usable)
            boxes = list(clusters(hole))
    for number, box in enumerate(boxes):
        region = surroundings(box, usable)
        picture = _continued(colour_maps([_crop(source, region)])[0])
        own, sources = hole[region.slices], usable[region.slices]
        clean = sources & ~dilate(own, _FRINGE)
        if not erode(sources, (LEAST, LEAST)).any():
            raise ValueError(
                "mask and source_mask leave no patch of 4 x 4 pixels to copy from; the mask marks "
                "what to replace, and source_mask what may be copied"
            )
        picture = picture._replace(
            usable=clean if erode(clean, (WINDOW, WINDOW)).any() else sources
        )
        canvas = box.grown(CONTEXT).clipped(hole.shape)
        read, energy = fill(picture, own, canvas.moved(region.start, -1), parts, rng)
        coords = read.coords + read.coords.new_tensor(region.start)[:, None, None]
        inner = box.moved(canvas.start, -1)
        rows, columns = inner.view(coords)
        # What it copies may be a speck, which is itself a copy.
        _write(found, box, hole, read.source_index[inner.slices], found.coords[:, rows, columns])
        found.energy.add_(energy / total)
        report((number + 1) / (len(boxes) + 1))


def _without_specks(
    found: Solution, source: Source, hole: Tensor, usable: Tensor
) -> tuple[Source, Tensor, Tensor]:
    """Fill the specks; returns the source, the hole and the usable pixels that are then left."""
    specks = thin_parts(hole, usable)
    if not specks.any():
        return source, hole, usable
    found.coords[:, specks] = best_nearby_pixels(colour_maps([source])[0], specks, usable).T
    image = copy_pixels([source.image[None]], found.source_index[None], found.coords[None])[0]
    return replace(source, image=image, mask=~hole | specks), hole & ~specks, usable | specks


def _crop(source: Source, box: Box) -> Source:
    mask = None if source.mask is None else source.mask[box.slices]
    return Source(box.view(source.image), None, mask)


def _continued(picture: FeatureMap) -> FeatureMap:
    """With colours just inside the hole, which the cost of a seam along its edge reads."""
    beyond = blur_within(picture.features, 0.4, picture.usable)
    return picture._replace(features=picture.features.where(picture.usable, beyond))


def _write(found: Solution, box: Box, hole: Tensor, source_index: Tensor, coords: Tensor) -> None:
    for old, new in ((found.source_index[None], source_index[None]), (found.coords, coords)):
        box.view(old).copy_(new.where(hole[box.slices], box.view(old)))
