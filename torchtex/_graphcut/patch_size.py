"""How large the boxes are that patches must cover, given the sources and their elements."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torchtex._graphcut.cells import cell_means
from torchtex._ops.checks.inputs import Source
from torchtex._ops.checks.tensors import layout_hint
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.periods import Periods, estimate_periods

LEAST = 4  # a source needs a usable box of this side
_SURVEYED = 2**17  # pixels
_CHOICE, _CHOICES = 2, (0.15, 0.3)  # a box can move this many elements, within these shares


class TextureScale:
    """The size of some sources' elements, and their lattices."""

    def __init__(self, sheets: Sequence[FeatureMap]) -> None:
        self._sheets = sheets
        # Large sources are surveyed at a lower resolution. What is finer than that needs no care.
        step = round((max(each.usable.numel() for each in sheets) / _SURVEYED) ** 0.5)
        step = max(min(step, *(min(each.usable.shape) for each in sheets)), 1)
        small = (cell_means(each.features, each.usable, step) for each in sheets)
        self.element_size = step * estimate_element_size([Source(x, None, at) for x, at in small])

    @cached_property
    def periods(self) -> list[Periods]:
        """Each source's."""
        return [estimate_periods(each, self.element_size) for each in self._sheets]

    def patch_side(self, room: int) -> int:
        """As much of the `room` as leaves a choice of offsets, since larger patches save seams.

        A lattice needs more choice: at least a period, to be met in step.
        """
        choice = float(np.clip(_CHOICE * self.element_size / room, *_CHOICES))
        if found := [period for pair in self.periods for period in pair if period]:
            choice = float(np.clip(max(found) / room, _CHOICES[1], 0.5))
        return round(room * (1 - choice))


def largest_box(usable: Tensor, shape: Sequence[int]) -> list[int] | None:
    """About the largest box of this shape's proportions that is usable throughout."""
    size = list(map(min, shape, usable.shape))
    if min(size) < LEAST:
        return None
    if usable.all():
        return size
    while not erode(usable, size).any():
        if max(size) == LEAST:
            return None
        size = [max(int(side * 0.87), LEAST) for side in size]
    return size


def squarish(sides: Sequence[int]) -> list[int]:
    """Square but for a thin source, which would otherwise need countless patches."""
    return [min(side, max(min(sides), 48)) for side in sides]


def no_room(shapes: Sequence[Sequence[int]], masked: bool, scale: float = 1) -> ValueError:
    sizes = " and ".join(" x ".join(map(str, shape)) for shape in shapes)
    patch = " x ".join([str(LEAST)] * len(shapes[0]))
    where = (" inside source_mask" if masked else "") + (f" at scale {scale:.3g}" * (scale != 1))
    return ValueError(
        f"source ({sizes}) has no patch of {patch} pixels{where}; use a larger source"
        + layout_hint(shapes)
    )


def fitted(size: Sequence[int], shape: Sequence[int], wrap: Sequence[bool]) -> list[int]:
    """No larger than the picture; and short of it where it wraps, lest a patch meet itself."""
    return [
        min(side, max(whole * 3 // 4, 1) if wraps else whole)
        for side, whole, wraps in zip(size, shape, wrap, strict=True)
    ]
