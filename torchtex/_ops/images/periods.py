"""An estimate of a texture's lattice: the shifts down and across that lay it on itself."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import box_sums

Periods = tuple[float | None, float | None]

_SHORTEST = 4  # pixels
_LEAST_SIDE = 48  # in fewer pixels, chance passes for a lattice
_SLACK = 0.2  # of an element: slopes are taken over this, so that a lattice may wobble a little
_ROWS, _ROWS_IN_BAND = 256, 3  # no more are read, so a large source costs little
_LONGEST_SHIFT = 0.7  # of the side; longer ones leave too little to compare
_REGULAR = 0.2  # by how much the correlation at a period's multiples must exceed its median
_AS_GOOD = 0.8  # a period that scores this share of the best one is preferred if it is shorter


def estimate_periods(sheet: FeatureMap, element_size: int) -> Periods:
    """The vertical and the horizontal period in pixels; `None` for an axis that has none.

    A period is a shift along the axis alone, so a wall in running bond repeats after two courses.
    The source must hold it twice. The estimate is deterministic.
    """
    colours, usable = sheet.features, sheet.usable
    if min(usable.shape) < _LEAST_SIDE:
        return None, None
    reach = min(max(round(element_size * _SLACK), 1), min(usable.shape) // 16)
    down = autocorrelation(*_slopes(colours.mT, usable.T, reach))
    both = torch.cat([down, autocorrelation(*_slopes(colours, usable, reach))]).cpu().numpy()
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


def _slopes(colours: Tensor, usable: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """The slopes along and across bands of `reach` rows, of equal power; and where they are known.

    Slopes disregard the lighting and each brick's own tone.
    """
    stride = max(reach // _ROWS_IN_BAND, 1)
    first = max(len(usable) - _ROWS * stride, 0) // 2
    rows = slice(first, first + _ROWS * stride, stride)
    colours, usable = colours[:, rows].contiguous(), usable[rows].contiguous()
    bands = torch.cat([colours.where(usable, 0), ~usable[None]])
    bands = F.avg_pool2d(bands, (reach // stride, 1))
    means = box_sums(bands, [reach]) / reach
    here, right, below = means[:, :-1, :-reach], means[:, :-1, reach:], means[:, 1:, :-reach]
    known = here[-1] + right[-1] + below[-1] < 0.5 / reach**2
    slopes = (torch.stack([right, below]) - here)[:, :-1] * known
    power = slopes.square().sum((1, 2, 3), keepdim=True) / known.sum().clamp(min=1)
    return (slopes / (2 * power).sqrt().clamp(min=1e-2)).flatten(0, 1), known


def _period(correlation: NDArray[np.float32]) -> float | None:
    """The shortest shift whose multiples all correlate, about as well as those of any."""
    side = len(correlation)
    longest = int(side * _LONGEST_SHIFT)
    excess = correlation - np.median(correlation[:longest])
    # The peak at no shift is no period, however wide it is.
    shortest = max(int(np.argmax(excess <= 0)), _SHORTEST)
    found = []
    for count in range(1, longest // shortest + 1):
        # The periods with this many multiples, of which the last moves by quarters of a pixel.
        periods = np.arange(4 * longest * count // (count + 1), 4 * longest + 1) / (4 * count)
        periods = periods[periods <= side * 0.55]
        shifts = periods[:, None] * np.arange(1, count + 1)
        scores = np.interp(shifts, np.arange(side), excess).mean(1)
        found.append((float(periods[scores.argmax()]), float(scores.max())))
    best = max(score for _, score in found)
    if best < _REGULAR:
        return None
    return min(period for period, score in found if score >= _AS_GOOD * best)
