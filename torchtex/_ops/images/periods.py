"""An estimate of a regular texture's periods, from the autocorrelation of its gradients."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import box_sums

Periods = tuple[float | None, float | None]

_SHORTEST = 4  # pixels in a period
_LEAST_SIDE = 48  # in a smaller source, chance correlations look like a lattice
_WOBBLE = 0.2  # a gradient's span, in elements; more tolerates uneven lattices, but is less precise
_ROWS, _ROWS_IN_BAND = 256, 3  # the most that are read; more is steadier, and slower
_LONGEST_SHIFT = 0.7  # of the side; longer shifts leave too little overlap to compare
_LEAST_SCORE = 0.2  # lower finds fainter lattices, and also false ones
_NEAR_BEST = 0.8  # of the best score; lower risks half a period, and higher a multiple of it


def estimate_periods(feature_map: FeatureMap, element_size: int) -> Periods:
    """The vertical and the horizontal period in pixels; `None` for an axis that has none.

    A period is a shift along the axis alone, so a wall in running bond repeats after two courses.
    The source must hold it twice. The estimate is deterministic.
    """
    colours, usable = feature_map.features, feature_map.usable
    if min(usable.shape) < _LEAST_SIDE:
        return None, None
    span = min(max(round(element_size * _WOBBLE), 1), min(usable.shape) // 16)
    down = autocorrelation(*_gradients(colours.mT, usable.T, span))
    both = torch.cat([down, autocorrelation(*_gradients(colours, usable, span))]).cpu().numpy()
    return _period(both[: len(down)]), _period(both[len(down) :])


def autocorrelation(values: Tensor, known: Tensor) -> Tensor:
    """`(W,)`: the mean product of `values` `(C, H, W)` with themselves, shifted along the rows.

    The values are 0 where `known` `(H, W)` is false.
    """
    width = known.shape[1]
    spectra = torch.fft.rfft(torch.cat([values, known[None]]), 2 * width)
    power = (spectra.real.square() + spectra.imag.square()).sum(1)
    sums, counts = torch.fft.irfft(torch.stack([power[:-1].sum(0), power[-1]]))[:, :width]
    return sums / counts.maximum(0.2 * counts[0]).clamp(min=1)


def _gradients(colours: Tensor, usable: Tensor, span: int) -> tuple[Tensor, Tensor]:
    """Normalised gradients over `span` pixels on both axes, and the mask of the valid ones.

    Gradients, unlike colours, do not depend on the lighting or on each brick's own tone.
    """
    stride = max(span // _ROWS_IN_BAND, 1)
    first = max(len(usable) - _ROWS * stride, 0) // 2
    rows = slice(first, first + _ROWS * stride, stride)
    colours, usable = colours[:, rows].contiguous(), usable[rows].contiguous()
    bands = torch.cat([colours.where(usable, 0), ~usable[None]])
    bands = F.avg_pool2d(bands, (span // stride, 1))
    means = box_sums(bands, [span]) / span
    here, right, below = means[:, :-1, :-span], means[:, :-1, span:], means[:, 1:, :-span]
    known = here[-1] + right[-1] + below[-1] < 0.5 / span**2
    gradients = (torch.stack([right, below]) - here)[:, :-1] * known
    power = gradients.square().sum((1, 2, 3), keepdim=True) / known.sum().clamp(min=1)
    return (gradients / (2 * power).sqrt().clamp(min=1e-2)).flatten(0, 1), known


def _period(correlation: NDArray[np.float32]) -> float | None:
    """The shortest period that scores nearly as well as the best one, or `None`.

    A period's score is the mean correlation at its multiples, minus the median correlation.
    """
    side = len(correlation)
    longest = int(side * _LONGEST_SHIFT)
    excess = correlation - np.median(correlation[:longest])
    # Skip the whole peak around a shift of 0.
    shortest = max(int(np.argmax(excess <= 0)), _SHORTEST)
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
