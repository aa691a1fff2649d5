"""Choosing a compaction's size (Section 5)."""

import math
import warnings
from collections.abc import Sequence

import torch

from torchtex._inverse.analysis import Analysis
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.periods import Periods
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import distortions, tree_cuts

_EPSILON, _PIXELS_PER_CLUSTER = 0.05, 0.25  # the paper's values
_MOST_CLUSTERS = 2**14  # bounds the time, and so the suggested size
# The paper's rule gives a plain texture only a few pixels, so this many neighborhoods a side are
# added. Fewer gives smaller compactions, which are mostly seams.
_BASE = 7
_ELEMENTS_ADVISED = 4.5  # along a side; more re-creates a texture better, from a larger compaction
_ELEMENTS_NEEDED = 2.25  # with fewer, seams cut most elements, and a warning is given


def suggested_side(analysis: Analysis, periods: Periods, rng: RandomStream) -> int:
    """The side for the paper's `M = 0.25 N` pixels, plus a base, for a batch of one item.

    `N` is the number of clusters whose RMS error is epsilon times the greatest distance between
    neighborhoods. The side is then raised to hold the elements, and whole periods of a lattice.
    """
    keys = analysis.windows.keys[0]
    some = rng.sample(keys, 2048)
    bound = (_EPSILON * torch.cdist(some, some).max()).square().clamp(min=1e-6)
    for clusters, leaves in tree_cuts(keys, min(_MOST_CLUSTERS, len(keys)), rng):
        if distortions(keys, leaves, clusters).mean() <= bound:
            break
    pixels = _PIXELS_PER_CLUSTER * clusters + (_BASE * analysis.windows.size) ** 2
    return _with_whole_periods(
        max(4 * round(math.sqrt(pixels) / 4), side_for_elements(analysis, 0)), periods
    )


def _with_whole_periods(least: int, periods: Periods) -> int:
    """The side from `least` to one period more that is nearest to a multiple of the periods."""
    known = [period for period in periods if period is not None]

    def mismatch(side: int) -> float:
        return sum(abs(side - round(side / period) * period) for period in known)

    return min(range(least, least + math.ceil(max(known, default=0)) + 1), key=mismatch)


def side_for_elements(analysis: Analysis, item: int) -> int:
    """A side with room for several whole elements of each kind of region.

    A texture whose variance lies wholly between its regions gets twice the area of a uniform one.
    """
    atlas, element = analysis.atlas, analysis.element_sizes[item]
    regions = box_means(analysis.colours[item], 2 * element, atlas.usable)
    area_factor = (
        1 + regions.flatten(0, 1)[analysis.windows.corners[item]].var(0, correction=0).sum().item()
    )
    return 16 * math.ceil(_ELEMENTS_ADVISED * element * area_factor**0.5 / 16)


def largest_side(sources: Sequence[Source]) -> int:
    return math.isqrt(sum(math.prod(each.shape) for each in sources))


def warn_if_cramped(analysis: Analysis, shape: Sequence[int], most: int) -> None:
    """Warn if `shape` is too small for the elements, and a side up to `most` would do better."""
    element = max(analysis.element_sizes)
    if element > 2 * analysis.windows.size and min(shape) < min(_ELEMENTS_NEEDED * element, most):
        side = min(side_for_elements(analysis, analysis.element_sizes.index(element)), most)
        warnings.warn(
            f"a compaction of {shape[0]} x {shape[1]} pixels cannot hold this texture's elements "
            f"whole; use a size of {side} or more, or a smaller element_size",
            stacklevel=2,
        )


def warn_if_larger(sources: Sequence[Source], shape: Sequence[int]) -> None:
    if shape[0] * shape[1] > sum(math.prod(each.shape) for each in sources):
        warnings.warn(
            f"a compaction of {shape[0]} x {shape[1]} pixels has more pixels than its source; use "
            f"a size under {largest_side(sources)}, or GraphcutSynthesis to grow a texture",
            stacklevel=2,
        )


def knee(curve: dict[int, float]) -> int:
    """The knee of Figure 5: the side whose energy lies furthest below the curve's chord."""
    (first, top), *_, (last, bottom) = sorted(curve.items()) * 2
    slope = (bottom - top) / max(last**2 - first**2, 1)
    return min(curve, key=lambda side: curve[side] - slope * side**2)
