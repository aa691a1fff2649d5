"""An estimate of a regular texture's periods, from the autocorrelation of its gradients."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.search.offset_costs import smooth_length

Periods = tuple[float | None, float | None]

_SHORTEST = 4  # pixels in a period
_LEAST_SIDE = 48  # in a smaller source, chance correlations look like a lattice
_WOBBLE = 0.2  # a gradient's span, in elements; more tolerates uneven lattices, but is less precise
_ROWS = 64  # the most that are read; more is steadier, and slower
_LONGEST_SHIFT = 0.7  # of the side; longer shifts leave too little overlap to compare
_LEAST_SCORE = 0.2  # lower finds fainter lattices, and also false ones
_NEAR_BEST = 0.8  # of the best score; lower risks half a period, and higher a multiple of it


def estimate_periods(feature_map: FeatureMap, element_size: int) -> Periods:
    """The vertical and the horizontal period in pixels; `None` for an axis that has none.

    A period is a shift along the axis alone, so a wall in running bond repeats after two courses.
    The source must hold it twice. The estimate is deterministic.
    """
    return periods_of_items(
        feature_map._replace(features=feature_map.features[None]), [element_size]
    )[0]


def periods_of_items(feature_map: FeatureMap, element_sizes: Sequence[int]) -> list[Periods]:
    """`estimate_periods` for each item of a batch."""
    colours, usable = feature_map.features, feature_map.usable
    if min(usable.shape) < _LEAST_SIDE:
        return [(None, None)] * len(colours)
    widths = [min(max(round(n * _WOBBLE), 1), min(usable.shape) // 16) for n in element_sizes]
    spans = torch.tensor(widths, device=usable.device)
    gaps = (~usable).expand(len(colours), 1, -1, -1)
    planes = torch.cat([colours.where(usable, 0), gaps], 1)
    found = [autocorrelation(*_gradients(each, spans)) for each in (planes.mT, planes)]
    both = torch.cat(found, 1).cpu().numpy()
    return [(_period(each[: len(usable)]), _period(each[len(usable) :])) for each in both]


def autocorrelation(values: Tensor, known: Tensor) -> Tensor:
    """`(..., W)`: the mean product of `values` `(..., C, H, W)` and their shifts along rows.

    The values are 0 where `known` `(..., H, W)` is false.
    """
    width = known.shape[-1]
    spectra = torch.fft.rfft(torch.cat([values, known.unsqueeze(-3)], -3), 2 * smooth_length(width))
    power = torch.view_as_real(spectra).square_().sum(-3).sum(-1)
    both = torch.stack([power[..., :-1, :].sum(-2), power[..., -1, :]])
    sums, counts = torch.fft.irfft(both)[..., :width]
    return sums / counts.maximum(0.2 * counts[..., :1]).clamp(min=1)


def _gradients(planes: Tensor, spans: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised gradients over each item's span on both axes, and the mask of the valid ones.

    `planes` `(B, C + 1, H, W)` holds the colours, and then 1 for each unusable pixel. Gradients,
    unlike colours, do not depend on the lighting or on each brick's own tone.
    """
    batch, channels, height, width = planes.shape
    count, span = min(_ROWS, height), spans.view(-1, 1, 1, 1)
    multiples = torch.arange(3, device=spans.device)[:, None] * span
    tops = torch.arange(count, device=spans.device) * (height - 1 - 2 * span) // count
    rows = (tops + multiples).view(batch, 1, -1, 1).expand(-1, channels, -1, width)
    summed = planes.cumsum(2).gather(2, rows)
    summed = F.pad(summed.unflatten(2, (3, count)).diff(dim=2), (1, 0)).cumsum_(4)
    lefts = torch.arange(width + 1, device=spans.device) + span[..., None]

    def further(values: Tensor) -> Tensor:
        return values.gather(4, lefts.clamp(max=width).expand_as(values))

    boxes = further(summed).sub_(summed)
    here, below = boxes[..., :width].unbind(2)
    right = further(boxes[:, :, :1])[:, :, 0, :, :width]
    known = (here[:, -1] + right[:, -1] + below[:, -1] < 0.5) & (
        (lefts[:, 0, 0, :, :width] + span[:, 0]) <= width
    )
    gradients = torch.stack([right - here, below - here], 1)[:, :, :-1]
    gradients = gradients * (known / span[:, 0] ** 2)[:, None, None]
    power = gradients.square().sum(4).sum((2, 3)) / known.sum((1, 2))[:, None].clamp(min=1)
    scale = (2 * power).sqrt_().clamp_(min=1e-2)
    return gradients.div_(scale.view(batch, 2, 1, 1, 1)).flatten(1, 2), known


def _period(correlation: NDArray[np.float32]) -> float | None:
    """The shortest period that scores nearly as well as the best one, or `None`.

    A period's score is the mean correlation at its multiples, minus the median correlation.
    """
    side = len(correlation)
    longest = int(side * _LONGEST_SHIFT)
    excess = correlation - np.median(correlation[:longest])
    # Skip the whole peak around a shift of 0.
    shortest = max(int(np.argmax(excess <= 0)), _SHORTEST)
    if excess[shortest : longest + 1].max(initial=0) < _LEAST_SCORE:
        return None
    found = []
    for count in range(1, longest // shortest + 1):
        # Try the periods with `count` multiples in range. The last multiple moves by 1/4 pixel.
        periods = np.arange(4 * longest * count // (count + 1), 4 * longest + 1) / (4 * count)
        periods = periods[periods <= side * 0.55]
        shifts = periods[:, None] * np.arange(1, count + 1)
        scores = np.interp(shifts, np.arange(side), excess).mean(1)
        found.append((float(periods[scores.argmax()]), float(scores.max())))
    best = max(score for _, score in found)
    if best < _LEAST_SCORE:
        return None
    return min(period for period, score in found if score >= _NEAR_BEST * best)
