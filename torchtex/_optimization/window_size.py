"""The size of the layout's windows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.features import Features
from torchtex._ops.images.fields import to_double_angle
from torchtex._ops.images.pyramid import feature_maps_of, require_windows
from torchtex._optimization.frames import with_room_to_rotate

# Higher values of the first three allow larger windows, which keep more structure.
_ELEMENTS = 2.0  # across a window; more follows the target less closely
_SOURCE_SHARE = 0.55  # of a source's side; more leaves few distinct windows to choose from
_BEND = 0.35  # radians that the field may turn across a window; more follows it less closely
# Windows must fit at this share of the places where the smallest do. Less allows larger windows in
# a masked source, but leaves more of it unused.
_REACHED = 0.15


def preferred_size(element_size: int, neighborhood: int, field: Tensor | None) -> int:
    """The side of the layout's windows, if the source has room for them."""
    size = max(_ELEMENTS * element_size, 3 * neighborhood)
    if field is not None and min(field.shape) > 1:
        steps = (to_double_angle(field).diff(dim=axis) for axis in (1, 2))
        down, across = (torch.linalg.vector_norm(step, dim=0).mean() / 2 for step in steps)
        size = min(size, _BEND / max((down + across).item() / 2, 1e-6))
    return max(_even(size), 2 * neighborhood)


def atlas_with_room(
    sources: Sequence[Source], features: Features, size: int, least: int, rotated: bool
) -> tuple[Atlas, int]:
    """The sources' atlas, and the largest side from `least` to `size` that has room in it."""
    maps = feature_maps_of(sources, features)
    shortest = min(min(each.usable.shape) for each in maps)
    size = max(min(size, _even(_SOURCE_SHARE * shortest)), least)
    places = Atlas(maps, least).fits((least, least)).sum() if size > least else 0
    while True:
        atlas = Atlas([with_room_to_rotate(s, size) for s in maps] if rotated else maps, size)
        if size == least or atlas.fits((size, size)).sum() > _REACHED * places:
            break
        size = max(_even(0.8 * size), least)
    remedy = ", since windows need room to turn" if rotated else " or a smaller neighborhood"
    require_windows(atlas, sources, least, f"a larger source{remedy}")
    return atlas, size


def _even(size: float) -> int:
    return int(size) // 2 * 2
