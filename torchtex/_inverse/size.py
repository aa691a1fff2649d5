"""Choosing a compaction's size (Section 5)."""

import math
import warnings
from collections.abc import Sequence

import torch

from torchtex._inverse.analysis import Analysis
from torchtex._ops.checks.inputs import Source
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.periods import Periods
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import distortions, tree_cuts

_BOUND = 0.05  # the paper's epsilon, as a share of the greatest distance between neighborhoods
_PIXELS_PER_CLUSTER = 0.25
_MOST_CLUSTERS = 2**14
# The rule gives a plain texture a few pixels, but a tile of under seven neighborhoods a side is
# mostly seams, and no real curve has its knee there.
_BASE = 7
_ROOMY = 4.5  # elements along the side of a compaction that re-creates its texture well
_CRAMPED = 2.25  # and of one in which seams cut most of them


def suggested_side(source: Analysis, periods: Periods, rng: RandomStream) -> int:
    """`M = 0.25 N` pixels and a base, where `N` clusters hold the neighborhoods to epsilon.

    It is never less than the elements need, and holds whole periods of a lattice.
    """
    keys = source.windows.keys
    some = rng.sample(keys, 2048)
    bound = (_BOUND * torch.cdist(some, some).max()).square().clamp(min=1e-6)
    for clusters, leaves in tree_cuts(keys, min(_MOST_CLUSTERS, len(keys)), rng):
        if distortions(keys, leaves, clusters).mean() <= bound:
            break
    pixels = _PIXELS_PER_CLUSTER * clusters + (_BASE * source.windows.size) ** 2
    return _fitting(max(4 * round(math.sqrt(pixels) / 4), side_for_elements(source)), periods)


def _fitting(least: int, periods: Periods) -> int:
    """The side, up to a period longer than `least`, round which the lattice slips least."""
    known = [period for period in periods if period is not None]

    def slip(side: int) -> float:
        return sum(abs(side - round(side / period) * period) for period in known)

    return min(range(least, least + math.ceil(max(known, default=0)) + 1), key=slip)


def side_for_elements(source: Analysis) -> int:
    """A side with room for several whole elements of each look.

    The area doubles as the share of the colour's variance that lies between regions goes to 1.
    """
    atlas, element = source.windows.atlas, source.element_size
    regions = box_means(atlas.pixels[..., : source.roughness.start], 2 * element, atlas.usable)
    looks = 1 + regions.flatten(0, 1)[source.windows.corners].var(0, correction=0).sum().item()
    return 16 * math.ceil(_ROOMY * element * looks**0.5 / 16)


def largest_side(sources: Sequence[Source]) -> int:
    return math.isqrt(sum(each.image[0].numel() for each in sources))


def warn_if_cramped(source: Analysis, shape: Sequence[int], most: int) -> None:
    """Warn where a compaction of `shape` must break elements that one of side `most` would hold."""
    element = source.element_size
    if element > 2 * source.windows.size and min(shape) < min(_CRAMPED * element, most):
        side = min(side_for_elements(source), most)
        warnings.warn(
            f"a compaction of {shape[0]} x {shape[1]} pixels cannot hold this texture's elements "
            f"whole; use a size of {side} or more, or a smaller element_size",
            stacklevel=2,
        )


def warn_if_larger(sources: Sequence[Source], shape: Sequence[int]) -> None:
    if shape[0] * shape[1] > sum(each.image[0].numel() for each in sources):
        warnings.warn(
            f"a compaction of {shape[0]} x {shape[1]} pixels has more pixels than its source; use "
            f"a size under {largest_side(sources)}, or GraphcutSynthesis to grow a texture",
            stacklevel=2,
        )


def knee(curve: dict[int, float]) -> int:
    """The side at which energy against area lies furthest below the line between its ends."""
    (first, top), *_, (last, bottom) = sorted(curve.items()) * 2
    slope = (bottom - top) / max(last**2 - first**2, 1)
    return min(curve, key=lambda side: curve[side] - slope * side**2)
