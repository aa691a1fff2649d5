"""Graphcut synthesis in any dimension: cover the picture, then lay patches over its worst seams."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchtex._graphcut.fill_front import FillFront, error_regions
from torchtex._graphcut.placement import PatchMatcher
from torchtex._ops.checks.inputs import Progress
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.images.boxes import Box

_REPAIR = 0.3  # side of a box over an old seam, beside that of a box that covers
_REPAIRS = 0.4  # in one round, for each box's worth of picture
_MARGIN = 0.06  # of a box's side: how near to the overlap's border a seam is taxed


def band_for(dims: int) -> int:
    """A band around a surface holds far more pixels than one around a line."""
    return 8 if dims < 3 else 4


def synthesize(
    work: PatchCanvas,
    matcher_at: Callable[[Sequence[int]], PatchMatcher],
    smallest: Sequence[int],
    iterations: int,
    progress: Progress,
    element_size: int | None = None,
) -> list[Tensor]:
    """Fill `work`; returns its mean seam cost once covered, and after each round of repair.

    `matcher_at(place)` draws the patches there, and none has boxes below the size `smallest`. With
    an `element_size`, overlaps are wide enough for a seam to go round an element.
    """
    front, covering = FillFront(work, smallest, element_size), 1 / (1.1 + iterations / 5)
    for gap in front.gaps():
        matcher = matcher_at(gap)
        box, limit = front.frame(gap, matcher.size)
        patch = matcher.choose(box)
        matcher.repeats.record(patch)
        patch = matcher.run_on(patch, limit)
        if work.patches:
            margins = [max(round(side * _MARGIN), 1) for side in patch.box.size]
            work.add(
                patch, band_for(len(gap)), seam_weight=work.border_seam_weight(patch.box, margins)
            )
        else:
            work.fill(patch)
        front.cover(patch.box)
        progress(front.done * covering)
    costs = work.seam_costs()
    energies = [costs.mean()]
    count = math.ceil(_REPAIRS * costs.numel() / math.prod(smallest))
    for number in range(iterations):
        for centre in error_regions(costs, _repair_size(smallest), count):
            _repair(work, matcher_at(centre), centre)
        costs = work.seam_costs()
        energies.append(costs.mean())
        progress(covering * (1 + (number + 1) / 5))
    return energies


def _repair(work: PatchCanvas, matcher: PatchMatcher, centre: Sequence[int]) -> None:
    """Lay a patch over a surrounded region (Section 3.2), where it beats the old seams."""
    size = _repair_size(matcher.size)
    # Along an axis on which patches cannot move, they stay whole.
    size = np.where(matcher.fixed, matcher.size, size).tolist()
    box = Box.of(np.where(matcher.fixed, 0, np.subtract(centre, np.array(size) // 2)), size)
    work.add(matcher.choose(box), None if math.prod(size) < 2**13 else band_for(len(size)))


def _repair_size(size: Sequence[int]) -> list[int]:
    return [max(int(side * _REPAIR), min(side, 4)) for side in size]
