"""The size of patches, from the room that the sources offer and the scale of their texture."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torchtex._graphcut.cells import cell_means
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import layout_hint
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.periods import Periods, estimate_periods

SMALLEST_PATCH = 4  # a smaller one has no room for both an overlap and new pixels
_SURVEYED_PIXELS = 2**17  # larger sources are reduced to this; more is slower, and sees finer grain
# A patch is smaller than its source by two elements, but by no more or less than these shares.
# More slack leaves more offsets to choose from, and less makes fewer seams.
_LEAST_SLACK, _MOST_SLACK = 0.15, 0.3


class TextureScale:
    """The size of the sources' elements, and the periods of their lattices."""

    def __init__(self, sources: Sequence[FeatureMap]) -> None:
        self._sources = sources
        step = round((max(each.usable.numel() for each in sources) / _SURVEYED_PIXELS) ** 0.5)
        step = max(min(step, *(min(each.usable.shape) for each in sources)), 1)
        small = (cell_means(each.features, each.usable, step) for each in sources)
        self.element_size = step * estimate_element_size([Source(x, None, at) for x, at in small])

    @cached_property
    def periods(self) -> list[Periods]:
        """Each source's vertical and horizontal period; `None` where it has none."""
        return [estimate_periods(each, self.element_size) for each in self._sources]

    def patch_side(self, room: int) -> int:
        """The default side of a patch from a source that has `room` for one of that side."""
        slack = float(np.clip(2 * self.element_size / room, _LEAST_SLACK, _MOST_SLACK))
        if periods := [period for pair in self.periods for period in pair if period]:
            # To meet a lattice in phase, a patch must be able to move by a whole period.
            slack = float(np.clip(max(periods) / room, _MOST_SLACK, 0.5))
        return round(room * (1 - slack))


def largest_box(usable: Tensor, limit: Sequence[int]) -> list[int] | None:
    """Roughly the largest wholly usable box with the proportions of `limit`, and no larger."""
    size = list(map(min, limit, usable.shape))
    if min(size) < SMALLEST_PATCH:
        return None
    if usable.all():
        return size
    while not erode(usable, size).any():
        if max(size) == SMALLEST_PATCH:
            return None
        size = [max(int(side * 0.87), SMALLEST_PATCH) for side in size]
    return size


def largest_square(usable: Tensor, limit: Sequence[int]) -> list[int] | None:
    """`largest_box` for a square. A thin source gets an oblong, or it would need many patches."""
    return largest_box(usable, [min(side, max(min(limit), 48)) for side in limit])


def no_patch_error(masks: Sequence[Tensor], scale: float = 1) -> ValueError:
    """The error for sources, given by their masks of usable pixels, that hold no patch."""
    shapes = [mask.shape for mask in masks]
    sizes = " and ".join(" x ".join(map(str, shape)) for shape in shapes)
    patch = " x ".join([str(SMALLEST_PATCH)] * len(shapes[0]))
    where = "" if all(mask.all() for mask in masks) else " inside source_mask"
    where += "" if scale == 1 else f" at scale {scale:.3g}"
    return ValueError(
        f"source ({sizes}) has no patch of {patch} pixels{where}; use a larger source"
        + layout_hint(shapes)
    )
