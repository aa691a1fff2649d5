"""The size of the layout's windows."""

from bisect import bisect_left
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.images.features import Features
from torchtex._ops.images.fields import to_double_angle
from torchtex._ops.images.pyramid import feature_maps_of, require_windows
from torchtex._optimization.frames import room_to_rotate
from torchtex._optimization.settings import Settings

# Higher values of the first three allow larger windows, which keep more structure.
_ELEMENTS = 2  # across a window; more follows the target less closely
_SOURCE_SHARE = 0.55  # of a source's side; more leaves few distinct windows to choose from
_BEND = 0.35  # radians that the field may turn across a window; more follows it less closely
# Windows must fit at this share of the places where the smallest do. Less allows larger windows in
# a masked source, but leaves more of it unused.
_REACHED = 0.15


def preferred_sizes(sources: Sequence[Source], field: Tensor | None, settings: Settings) -> Tensor:
    """`(B, 1)`: the side of each item's windows, if the source has room for them."""
    image, least = sources[0].image, settings.neighborhood
    if settings.element_size is None:
        elements = element_sizes(sources)
    else:
        elements = image.new_full(image.shape[:1], settings.element_size, dtype=torch.int64)
    sizes = (_ELEMENTS * elements).clamp_(min=3 * least)
    if field is not None and min(field.shape[1:]) > 1:
        steps = (to_double_angle(field).diff(dim=axis) for axis in (2, 3))
        down, across = (torch.hypot(*step).mean(2).mean(1) / 2 for step in steps)
        sizes = sizes.minimum((_BEND / ((down + across) / 2).clamp_(min=1e-6)).long())
        sizes = (sizes // 2 * 2).clamp_(min=2 * least)
    return sizes[:, None]


def atlas_with_room(
    sources: Sequence[Source],
    features: Features,
    shape: Sequence[int],
    settings: Settings,
    rotated: bool,
) -> tuple[Atlas, int]:
    """The sources' atlas, and the largest side of window that it and an output of `shape` allow."""
    least, shortest = settings.neighborhood, min(min(each.shape) for each in sources)
    tiled = (side for side, wraps in zip(shape, settings.tileable, strict=True) if wraps)
    largest = max(min([int(_SOURCE_SHARE * shortest), *tiled]) // 2 * 2, least)

    def needed(size: int) -> int:
        return size + 2 * room_to_rotate(size) * rotated

    def places(size: int) -> int:
        return int(atlas.fits((needed(size), needed(size))).sum())

    atlas = Atlas(feature_maps_of(sources, features), needed(largest))
    if not rotated and shortest >= least and all(each.mask is None for each in sources):
        return atlas, largest
    remedy = ", since windows need room to turn" if rotated else " or a smaller neighborhood"
    require_windows(atlas, sources, needed(least), f"a larger source{remedy}")
    enough, larger = _REACHED * places(least), range(least + 2, largest + 1, 2)
    return atlas, least + 2 * bisect_left(larger, True, key=lambda size: places(size) <= enough)
