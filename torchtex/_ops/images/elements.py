"""An estimate of how large a texture's elements are: its stones, petals, cracks or treads."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.images.blur import blur
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import colour_maps

SMALLEST_ELEMENT = 4
_SURVEYED = 1024  # pixels a side; the middle of a larger source speaks for the rest
_OCTAVES = 9
_PIXELS_PER_STEP = 5.4  # an element spans this many pixels of the octave where its edges vary most
_STEPS_PER_SIDE = 16  # what is coarser than this is the picture's layout, not its elements


def estimate_element_size(sources: Sequence[Source]) -> int:
    """The side of a typical element in pixels. It is deterministic, and right to about a half.

    Edges crowd at an element's outline and thin out inside it, so the strength of the edges varies
    most at the elements' scale. The estimate is the mean octave of that variation.
    """
    middles = [_middle(each) for each in sources]
    steps = 2.0 ** torch.arange(_OCTAVES, device=sources[0].image.device, dtype=torch.float32)
    variation = torch.zeros_like(steps)
    for source, sheet in zip(sources, colour_maps(middles), strict=True):
        # A compaction's elements are as large as its original's.
        largest = map(max, sheet.usable.shape, source.original or (0, 0))
        sides = [min(side, _SURVEYED) for side in largest]
        layout = (steps * _STEPS_PER_SIDE / math.sqrt(math.prod(sides))) ** 4
        variation += _edge_variation(sheet.features, sheet.usable) / (1 + layout)
    # Pure noise varies less by a factor of four with each octave, and so stays at the finest.
    weights = (variation * steps).square()
    octave = (weights * steps.log2()).sum() / weights.sum().clamp(min=1e-20)
    return max(round(_PIXELS_PER_STEP * 2 ** octave.item()), SMALLEST_ELEMENT)


def _middle(source: Source) -> Source:
    starts = [max(side - _SURVEYED, 0) // 2 for side in source.image.shape[1:]]
    rows, columns = (slice(start, start + _SURVEYED) for start in starts)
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
        colour = _smooth(colour, usable)
        edges = torch.cat([edges, _edge_strength(colour) / 2**octave])
        inside = erode(usable, (2, 2))
        smooth = _smooth(edges, inside)
        variation[octave] = ((edges - smooth).square() * inside).sum() / inside.sum().clamp(min=1)
        colour, edges, usable = (each[..., ::2, ::2] for each in (colour, smooth, usable))
    return variation


def _smooth(values: Tensor, usable: Tensor) -> Tensor:
    blurred = blur(torch.cat([values * usable, usable[None]]), 1.0, 2)
    return blurred[:-1] / blurred[-1].clamp(min=1e-6)


def _edge_strength(colour: Tensor) -> Tensor:
    """`(4, H, W)`: the size of the change in colour along the axes and the diagonals."""
    down = F.pad(colour.diff(dim=1), (0, 0, 0, 1))
    across = F.pad(colour.diff(dim=2), (0, 1))
    slopes = (down, across, (down + across) / 2**0.5, (down - across) / 2**0.5)
    return torch.stack([slope.square().sum(0).sqrt() for slope in slopes])
