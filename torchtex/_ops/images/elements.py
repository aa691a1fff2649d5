"""An estimate of how large a texture's elements are: its stones, petals, cracks or treads."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import colour_maps

SMALLEST_ELEMENT = 4
_LARGEST_CROP = 1024  # pixels a side; only the middle of a larger source is read, to bound the time
_OCTAVES = 9  # enough to span that crop
_ELEMENT_PER_SCALE = 5.4  # an element's side over the scale at which edge strength varies most
# Scales above 1/16 of the side count as layout. Less allows larger elements, but mistakes regions
# of the photograph for them.
_LAYOUT_SCALES = 16


def estimate_element_size(sources: Sequence[Source]) -> int:
    """The side of a typical element in pixels, to within about 50%. It is deterministic.

    Edges are dense at an element's outline and sparse inside it, so edge strength varies most at
    the scale of the elements. The estimate is the mean octave, weighted by that variation.
    """
    crops = [_central_crop(each) for each in sources]
    scales = 2.0 ** torch.arange(_OCTAVES, device=sources[0].image.device, dtype=torch.float32)
    variation = torch.zeros_like(scales)
    for source, feature_map in zip(sources, colour_maps(crops), strict=True):
        # A compaction's elements are as large as its original's.
        largest = map(max, feature_map.usable.shape, source.original or (0, 0))
        sides = [min(side, _LARGEST_CROP) for side in largest]
        layout = (scales * _LAYOUT_SCALES / math.sqrt(math.prod(sides))) ** 4
        variation += _edge_variation(feature_map.features, feature_map.usable) / (1 + layout)
    # The variation of pure noise falls fourfold with each octave. These weights favour coarser
    # octaves by less than that, so noise still gets the smallest size.
    weights = (variation * scales).square()
    octave = (weights * scales.log2()).sum() / weights.sum().clamp(min=1e-20)
    return max(round(_ELEMENT_PER_SCALE * 2 ** octave.item()), SMALLEST_ELEMENT)


def _central_crop(source: Source) -> Source:
    starts = [max(side - _LARGEST_CROP, 0) // 2 for side in source.image.shape[1:]]
    rows, columns = (slice(start, start + _LARGEST_CROP) for start in starts)
    mask = None if source.mask is None else source.mask[rows, columns]
    if mask is not None and any(starts) and not mask.any():
        return source
    return Source(source.image[:, rows, columns], None, mask)


def _edge_variation(colour: Tensor, usable: Tensor) -> Tensor:
    """`(octaves,)`: the variance, in each octave, of the strength of all finer edges."""
    variation, edges = colour.new_zeros(_OCTAVES), colour[:0]
    for octave in range(_OCTAVES):
        if min(usable.shape) < 8:
            break
        colour = blur_within(colour, 1.0, usable)
        edges = torch.cat([edges, _edge_strength(colour) / 2**octave])
        inside = erode(usable, (2, 2))
        smooth = blur_within(edges, 1.0, inside)
        variation[octave] = ((edges - smooth).square() * inside).sum() / inside.sum().clamp(min=1)
        colour, edges, usable = (each[..., ::2, ::2] for each in (colour, smooth, usable))
    return variation


def _edge_strength(colour: Tensor) -> Tensor:
    """`(4, H, W)`: the size of the change in colour along the axes and the diagonals."""
    down = F.pad(colour.diff(dim=1), (0, 0, 0, 1))
    across = F.pad(colour.diff(dim=2), (0, 1))
    slopes = (down, across, (down + across) / 2**0.5, (down - across) / 2**0.5)
    return torch.stack([slope.square().sum(0).sqrt() for slope in slopes])
