"""An estimate of how large a texture's elements are: its stones, petals, cracks or treads."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.constants import uploaded
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.pyramid import colour_maps

SMALLEST_ELEMENT = 4
_LARGEST_CROP = 1024  # pixels a side; only the middle of a larger source is read, to bound the time
_OCTAVES = 9  # enough to span that crop
_ELEMENT_PER_SCALE = 5.4  # an element's side over the scale at which edge strength varies most
# Scales above 1/16 of the side count as layout. Less allows larger elements, but mistakes regions
# of the photograph for them.
_LAYOUT_SCALES = 16


def estimate_element_size(sources: Sequence[Source]) -> int:
    """`element_sizes` of one item, as a number."""
    return int(element_sizes(sources))


def element_sizes(sources: Sequence[Source]) -> Tensor:
    """int64 `()` or `(B,)`: the side of a typical element in pixels, to within about 50%.

    Edges are dense at an element's outline and sparse inside it, so edge strength varies most at
    the scale of the elements. The estimate is the mean octave, weighted by that variation. It
    depends on no seed.
    """
    crops, variations = [_central_crop(each) for each in sources], []
    octaves = torch.arange(_OCTAVES, device=sources[0].image.device, dtype=torch.float32)
    scales = octaves.exp2()
    for source, crop, colours in zip(sources, crops, colour_maps(crops), strict=True):
        # A compaction's elements are as large as its original's.
        largest = map(max, crop.shape, source.original or (0, 0))
        sides = [min(side, _LARGEST_CROP) for side in largest]
        layout = (scales * (_LAYOUT_SCALES / math.sqrt(math.prod(sides)))) ** 4
        variations.append(_edge_variation(colours.features, crop.mask) / (1 + layout))
    # The variation of pure noise falls fourfold with each octave. These weights favour coarser
    # octaves by less than that, so noise still gets the smallest size.
    weights = (sum(variations[1:], variations[0]) * scales).square()
    octave = (weights * octaves).sum(-1) / weights.sum(-1).clamp(min=1e-20)
    return (_ELEMENT_PER_SCALE * octave.exp2()).round().long().clamp(min=SMALLEST_ELEMENT)


def _central_crop(source: Source) -> Source:
    starts = [max(side - _LARGEST_CROP, 0) // 2 for side in source.shape]
    rows, columns = (slice(start, start + _LARGEST_CROP) for start in starts)
    mask = None if source.mask is None else source.mask[rows, columns]
    if mask is not None and any(starts) and not mask.any():
        return source
    return Source(source.image[..., rows, columns], None, mask)


def _edge_variation(colour: Tensor, mask: Tensor | None) -> Tensor:
    """`(..., octaves)`: the variance, in each octave, of the strength of all finer edges."""
    variations: list[Tensor] = []
    finer: list[Tensor] = []
    while min(colour.shape[-2:]) >= 8 and len(variations) < _OCTAVES:
        colour = _smoothed(colour, mask, 1)
        edges = torch.cat([*finer, _edge_strength(colour) / 2 ** len(variations)], -3)
        smooth = _smoothed(edges, mask, 0)
        squares = (edges - smooth).square_().sum(-3)
        if mask is not None:
            squares, mask = squares * mask / mask.float().mean().clamp(min=1e-6), mask[::2, ::2]
        variations.append(squares.mean(-1).mean(-1))
        colour, finer = colour[..., :-1:2, :-1:2], [smooth[..., ::2, ::2]]
    missing = [colour.new_zeros(colour.shape[:-3])] * (_OCTAVES - len(variations))
    return torch.stack(variations + missing, -1)


def _smoothed(values: Tensor, mask: Tensor | None, extra: int) -> Tensor:
    """A tent filter of `(..., C, H, W)` within the mask, with `extra` more rows and columns."""

    def filtered(planes: Tensor) -> Tensor:
        padded = F.pad(planes, (2, 2 + extra) * 2, mode="replicate")
        return window_sums(window_sums(padded, 3, (-2, -1)), 3, (-2, -1))

    if mask is None:
        return filtered(values).div_(3**4)
    return filtered(values * mask).div_(filtered(mask[None].float()).clamp_(min=1))


def _edge_strength(colour: Tensor) -> Tensor:
    """`(..., 4, H - 1, W - 1)`: the change in colour along the axes and the diagonals."""
    here = colour[..., :-1, :-1]
    down, across = colour[..., 1:, :-1] - here, colour[..., :-1, 1:] - here
    slopes = torch.stack([down, across, down + across, down - across], -3)
    lengths = uploaded((1.0, 1.0, 2**0.5, 2**0.5), here.dtype, here.device).view(4, 1, 1)
    return slopes.square_().sum(-4).sqrt_().div_(lengths)
