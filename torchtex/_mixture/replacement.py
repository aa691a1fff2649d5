"""Holes filled from the rest of a picture, or regions given other textures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor, nn

from torchtex._mixture.holes import CONTEXT, hole_groups, hole_mask, surroundings
from torchtex._mixture.inpainting import inpaint
from torchtex._mixture.layers import mix
from torchtex._mixture.mixture import check_element_size
from torchtex._mixture.thin_holes import best_nearby_pixels, thin_parts
from torchtex._mixture.weights import Weights, normalized, weight_table
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources, item_of
from torchtex._ops.checks.maps import as_list, copy_pixels, fit_map
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.boxes import Box, bounding_box
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public

# Thin holes are filled pixel by pixel, which is faster but continues lines less well, if there are
# more groups of holes than this, or if they leave no clear square of this side to copy from.
_MOST_GROUPS, _CLEAR_SIDE = 8, 32


@public
class TextureReplacement(Method):
    """A picture whose masked part is filled from its surroundings, or given other textures.

    This is the texture replacement of Qin and Yang 2004, done with patches. They are chosen to
    continue the hole's border, and joined by cuts (Kwatra et al. 2003, Equation 1). The rest of the
    picture stays bit for bit, and what lies under the mask has no influence. In the result, the
    picture is source 0 and the `textures` follow it. Its `energy` is one value: the cost of the
    joins per replaced pixel.

    Args:
        invert: Replace what the mask does not mark, and keep what it does.
        margin: Also replace this many pixels around the mask, such as a scribble's fringe.
        element_size: With several `textures`, the side of the pieces that interleave, in pixels.
        search: A module that is called as `PatchSearch` is, to use in its place.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> image, mask = torch.rand(3, 48, 48), torch.zeros(48, 48, dtype=torch.bool)
    >>> mask[20:30, 20:30] = True
    >>> filled = tt.TextureReplacement()(image, mask).texture
    >>> torch.equal(filled[:, ~mask], image[:, ~mask])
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
        """Replace the masked part of a picture.

        Args:
            image: The picture `(C, H, W)`, a batch, or an earlier result.
            mask: `(H, W)`: True, 1, white or opaque where to replace; all of a soft edge is
                replaced. By default, the image's pixels that are not fully opaque are replaced.
            textures: One or more textures to put there; by default the picture's own surroundings.
            weights: Their weights over the whole picture, in any form that `TextureMixture` takes.
            control: Maps of the picture and of each texture, to copy into the result's `control`.
            source_mask: True or 1 where to copy from: in each texture, or else in the picture.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The picture `(C, H, W)` with its masked part replaced, and where each pixel came from.
        """
        if isinstance(image, list | tuple):
            raise TypeError("image must be one picture; pass further sources as textures")
        others = [] if textures is None else Inputs.images_of(textures)
        hole = hole_mask(Inputs.images_of(image)[0], mask, self.invert, self.margin)
        table = _checked_weights(weights, len(others), hole)
        masks = _checked_masks(source_mask, len(others))
        allowed = None
        if not others and masks[0] is not None:
            allowed = as_mask("source_mask", masks[0])
            allowed = fit_map("source_mask", allowed, hole.shape[-2:], "its image")
        given = [image, *(textures if isinstance(textures, list | tuple) else [textures])]
        given = [each for each in given if each is not None]
        inputs = Inputs(given, control, [~hole, *masks][: len(given)], table, allowed)

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            own = item_of(hole, item)[0]
            found = _identity(own)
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
        weights: Tensor,
        rng: RandomStream,
        report: Progress,
    ) -> None:
        """Fill the hole in `found` with a mixture of the sources after the first."""
        box = bounding_box(hole).grown(CONTEXT).clipped(hole.shape)
        picture, *textures = colour_maps([_crop(sources[0], box), *sources[1:]])
        picture, weights = _extrapolated(picture), box.view(weights)
        read, energy = mix(
            textures, weights, picture, self.element_size, self._parts(), rng, report
        )
        _write(found, box, hole, read.source_index + 1, read.coords)
        found.energy.add_(energy * math.prod(box.size) / hole.sum())


def _checked_weights(weights: Weights | None, textures: int, hole: Tensor) -> Tensor | None:
    """The weights of that many textures over the whole picture; `None` if there are none."""
    if textures:
        equal = hole.new_ones((), dtype=torch.float32).expand(textures, *hole.shape[-2:])
        return weight_table(equal if weights is None else weights, textures, hole.shape[-2:])
    if weights is not None:
        raise ValueError("weights are those of textures; pass textures too")
    if hole.flatten(-3).all(-1).any():
        raise ValueError(
            "mask covers the whole image, leaving nothing to copy; it marks what to replace"
        )
    return None


def _checked_masks(source_mask: Maps | None, textures: int) -> list:
    """A mask or `None` for each of that many textures, or else for the picture."""
    masks: list = [None] * max(textures, 1) if source_mask is None else as_list(source_mask)
    if len(masks) != max(textures, 1):
        owners = f"{textures} textures" if textures else "one image"
        raise ValueError(f"source_mask has {len(masks)} maps for {owners}; give one for each")
    return masks


def _identity(hole: Tensor) -> Solution:
    """The answer in which every pixel copies itself."""
    steps = [torch.arange(side, device=hole.device) for side in hole.shape]
    coords = torch.stack(torch.meshgrid(*steps, indexing="ij"))
    energy = hole.new_zeros(1, dtype=torch.float32)
    return Solution(coords.new_zeros(hole.shape), coords, energy, coords.new_zeros(1))


def _fill_holes(
    found: Solution,
    source: Source,
    hole: Tensor,
    usable: Tensor,
    parts: Parts,
    rng: RandomStream,
    report: Progress,
) -> None:
    """Fill each group of holes in `found` from the usable pixels around it."""
    boxes, total = list(hole_groups(hole)), hole.sum()
    if boxes:
        region = surroundings(reduce(Box.union, boxes), usable)
        if len(boxes) > _MOST_GROUPS or not erode(usable[region.slices], [_CLEAR_SIDE] * 2).any():
            source, hole, usable = _fill_thin_parts(found, source, hole, usable)
            boxes = list(hole_groups(hole))
    for number, box in enumerate(boxes):
        region = surroundings(box, usable)
        picture, inner = colour_maps([_crop(source, region)])[0], box.moved(region.start, -1)
        own, nearby = hole[region.slices], usable[region.slices]
        (rows, columns), energy = inpaint(picture, own, nearby, inner, parts, rng)
        # A pixel that it copies may lie in a thin hole, and so be a copy itself.
        box.view(found.coords).copy_(region.view(found.coords)[:, rows, columns])
        found.energy.add_(energy / total)
        report((number + 1) / (len(boxes) + 1))


def _fill_thin_parts(
    found: Solution, source: Source, hole: Tensor, usable: Tensor
) -> tuple[Source, Tensor, Tensor]:
    """Fill the hole's thin parts; returns the source, the hole and the usable pixels after that."""
    thin = thin_parts(hole, usable)
    if not thin.any():
        return source, hole, usable
    found.coords[:, thin] = best_nearby_pixels(colour_maps([source])[0], thin, usable).T
    image = copy_pixels([source.image[None]], found.source_index[None], found.coords[None])[0]
    return replace(source, image=image, mask=~hole | thin), hole & ~thin, usable | thin


def _crop(source: Source, box: Box) -> Source:
    mask = None if source.mask is None else source.mask[box.slices]
    return Source(box.view(source.image), None, mask)


def _extrapolated(picture: FeatureMap) -> FeatureMap:
    """The picture continued a pixel into its hole, where a seam along the border compares it."""
    beyond = blur_within(picture.features, 0.4, picture.usable)
    return picture._replace(features=picture.features.where(picture.usable, beyond))


def _write(found: Solution, box: Box, hole: Tensor, source_index: Tensor, coords: Tensor) -> None:
    """Put a box's sources and coordinates into `found`, at the pixels of the hole."""
    for old, new in ((found.source_index[None], source_index[None]), (found.coords, coords)):
        box.view(old).copy_(new.where(hole[box.slices], box.view(old)))
