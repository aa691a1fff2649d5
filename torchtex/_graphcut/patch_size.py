"""The size of patches, from the room that the sources offer and the scale of their texture."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import layout_hint
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.cells import cell_means
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.periods import Periods, estimate_periods, periods_of_items

SMALLEST_PATCH = 4  # a smaller one has no room for both an overlap and new pixels
LARGEST_PATCH = 1024  # larger makes fewer seams, but a cut takes more memory
_SURVEYED_PIXELS = 2**17  # larger sources are reduced to this; more is slower, and sees finer grain
_HALVED = 96  # from this side on, at least to half; less is faster, and sees only larger elements
# A patch is smaller than its source by some elements, but by no more or less than these shares.
# More slack leaves more offsets to choose from, and less makes fewer seams.
_LEAST_SLACK, _MOST_SLACK = 0.15, 0.3
_LATTICE_SLACK = 0.17  # the share that stands for an element in a lattice, whose match matters more


class TextureScale:
    """The size of the sources' elements, and the periods of their lattices."""

    def __init__(self, sources: Sequence[FeatureMap], element_size: int | None = None) -> None:
        self._sources = sources
        self.element_size = element_size or _element_sizes(sources)[0]

    @classmethod
    def of_batch(cls, sources: Sequence[FeatureMap], with_periods: bool) -> list["TextureScale"]:
        """Each item's scale. Its `periods` may be read only if they were asked for."""
        sizes = _element_sizes(sources)
        items = [cls((), size) for size in sizes]
        if with_periods:
            by_source = [periods_of_items(each, sizes) for each in sources]
            for item, *periods in zip(items, *by_source, strict=True):
                item.periods = periods
        return items

    @cached_property
    def periods(self) -> list[Periods]:
        """Each source's vertical and horizontal period; `None` where it has none."""
        return [estimate_periods(each, self.element_size) for each in self._sources]

    def patch_side(self, room: int, axes: Sequence[int] = (0, 1), elements: float = 2) -> int:
        """The default side along some `axes` of a patch, from a source that has `room` for one.

        It leaves the patch free to move by about that many `elements`.
        """
        slack = float(np.clip(elements * self.element_size / room, _LEAST_SLACK, _MOST_SLACK))
        if any(map(any, self.periods)):
            # To meet a lattice in phase, a patch must be able to move by a whole period.
            longest = max(pair[axis] or 0 for pair in self.periods for axis in axes)
            slack = float(np.clip(longest / room, min(elements * _LATTICE_SLACK, _MOST_SLACK), 0.5))
        return min(round(room * (1 - slack)), LARGEST_PATCH)


def _element_sizes(sources: Sequence[FeatureMap]) -> list[int]:
    step = round((max(each.usable.numel() for each in sources) / _SURVEYED_PIXELS) ** 0.5)
    shortest = min(min(each.usable.shape) for each in sources)
    step = min(max(step, 1 + (shortest >= _HALVED)), shortest)
    small = (cell_means(each.features, each.usable, step) for each in sources)
    surveyed = [Source(means, None, None if known.all() else known) for means, known in small]
    return [step * size for size in element_sizes(surveyed).view(-1).tolist()]


def largest_side(room: int) -> int:
    """The most that `patch_side` gives for any texture."""
    return min(round(room * (1 - _LEAST_SLACK)), LARGEST_PATCH)


def common_room(
    table: TransformedSources, transforms: Sequence[Transform], aspect: float = 1
) -> tuple[list[int], list[int]]:
    """The numbers of those transformed sources that hold a patch, and a size that they all hold."""
    rooms = {}
    for transform in transforms:
        source = table.transforms.index(transform)
        shape = table.original_masks[transform.original].shape
        turned = shape[::-1] if transform.degrees % 180 == 90 else shape
        limit = [int(n * transform.scale) for n in turned]
        if room := largest_square(table.usable[source], limit, aspect):
            rooms[source] = room
    if not rooms:
        raise no_patch_error(table.original_masks, transforms[0].scale)
    return list(rooms), [min(sides) for sides in zip(*rooms.values(), strict=True)]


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


def largest_square(usable: Tensor, limit: Sequence[int], aspect: float = 1) -> list[int] | None:
    """`largest_box` for a square, or for an oblong of up to that `aspect`.

    A thin source always gets an oblong, or it would need many patches.
    """
    return largest_box(usable, [min(side, max(int(aspect * min(limit)), 48)) for side in limit])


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
