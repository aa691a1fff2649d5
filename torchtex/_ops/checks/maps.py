"""Maps that are aligned with an image: fitting them to it, and copying their pixels."""

import math
import warnings
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import (
    check_tensor,
    chunk_length,
    from_amount,
    indexable,
    is_label,
    to_amount,
)

MAP_LAYOUTS = {2: "(h, w)", 3: "(K, h, w)", 4: "(B, K, h, w)"}
CLIP_LAYOUTS = {3: "(T, h, w)", 4: "(T, K, h, w)", 5: "(B, T, K, h, w)"}


def as_list(value: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return list(value) if isinstance(value, list | tuple) else [value]  # type: ignore[list-item]


def as_batch(tensor: Tensor) -> Tensor:
    """`(B, K, h, w)` from any of the map layouts."""
    return tensor[(None,) * (4 - tensor.ndim)]


def fit_map(name: str, tensor: Tensor, shape: Sequence[int], owner: str) -> Tensor:
    """The map at the `shape` of its owner, upsampled if it is a coarser one of the same aspect."""
    check_fits(name, tensor, shape, owner)
    return tensor if tensor.shape[-2:] == tuple(shape) else resize(tensor, shape)


def check_fits(name: str, tensor: Tensor, shape: Sequence[int], owner: str) -> None:
    height, width = check_tensor(name, tensor, MAP_LAYOUTS).shape[-2:]
    if (height, width) == tuple(shape):
        return
    coarser = all(
        side < full or side == 1 for side, full in zip((height, width), shape, strict=True)
    )
    # One scale must bring both of the owner's sides to within a pixel of the map's.
    if not coarser or abs(height * shape[1] - width * shape[0]) >= sum(shape):
        raise ValueError(
            f"{name} is {height} x {width}, but {owner} is {shape[0]} x {shape[1]} (height x "
            "width); give it that size, or a smaller one of the same aspect ratio"
        )


def fit_clip(name: str, tensor: Tensor, shape: Sequence[int], owner: str) -> Tensor:
    """`(B, K, T, H, W)` from a map of each frame of a clip of `shape` `(T, H, W)`."""
    clip = check_tensor(name, tensor, CLIP_LAYOUTS)
    clip = clip[:, None] if clip.ndim == 3 else clip
    clip = clip[None] if clip.ndim == 4 else clip
    if clip.shape[1] != shape[0]:
        raise ValueError(
            f"{name} has {clip.shape[1]} frames, but {owner} has {shape[0]}; give it one for each"
        )
    fitted = fit_map(name, clip.flatten(0, 1), shape[1:], owner)
    return fitted.unflatten(0, clip.shape[:2]).transpose(1, 2)


def resize(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Amounts are interpolated bilinearly, and labels take the nearest pixel."""
    if is_label(tensor):
        for axis, side in zip((-2, -1), shape, strict=True):
            centres = 2 * torch.arange(side, device=tensor.device) + 1
            tensor = tensor.index_select(axis, centres * tensor.shape[axis] // (2 * side))
        return tensor
    resized = F.interpolate(as_batch(to_amount(tensor)), tuple(shape), mode="bilinear")
    return from_amount(resized, tensor.dtype).reshape(*tensor.shape[:-2], *shape)


def match_channels(name: str, maps: Sequence[Tensor]) -> list[Tensor]:
    """Maps `(B, K, *grid)` of several sources, with grey ones repeated to the others' channels."""
    channels = max(each.shape[1] for each in maps)
    if any(each.shape[1] not in (1, channels) for each in maps):
        counts = [each.shape[1] for each in maps]
        raise ValueError(f"{name} has {counts} channels; give every one the same count, or 1")
    if any(each.dtype != maps[0].dtype for each in maps):
        dtypes = [each.dtype for each in maps]
        raise TypeError(f"{name} has dtypes {dtypes}; convert them to one")
    return [each.expand(-1, channels, *each.shape[2:]) for each in maps]


def copy_pixels(maps: Sequence[Tensor], source_index: Tensor, coords: Tensor) -> Tensor:
    """`out[b, :, p] = maps[source_index[b, p]][b, :, coords[b, :, p]]`.

    Maps are `(B or 1, K, *grid)`, `source_index` `(B, *out)` and `coords` `(B, len(grid), *out)`.
    A source index of -1 gives 0. Both may have any integer dtype.
    """
    (batch, *out), channels = source_index.shape, maps[0].shape[1]
    grids = [each.shape[2:] for each in maps]
    tables = [indexable(each).flatten(2).expand(batch, -1, -1) for each in maps]
    step = chunk_length(batch * math.prod(out[1:]), coords.device)
    # Each chunk's gradient would be as large as the maps.
    if out[0] <= step or (torch.is_grad_enabled() and any(each.requires_grad for each in maps)):
        copied = _gathered(tables, grids, source_index, coords)
    else:
        copied = tables[0].new_empty(batch, channels, *out)
        for part in (slice(first, first + step) for first in range(0, out[0], step)):
            copied[:, :, part] = _gathered(tables, grids, source_index[:, part], coords[:, :, part])
    return copied if copied.dtype == maps[0].dtype else copied.view(maps[0].dtype)


def _gathered(
    tables: Sequence[Tensor], grids: Sequence[Sequence[int]], source_index: Tensor, coords: Tensor
) -> Tensor:
    """`copy_pixels` at once, from flattened maps `(B, K, N)` of those `grids`."""
    (batch, channels, _), axes, copied = tables[0].shape, coords.unbind(1), None
    for number, (table, grid) in enumerate(zip(tables, grids, strict=True)):
        flat = axes[0].long()
        for places, side in zip(axes[1:], grid[1:], strict=True):
            flat = torch.add(places, flat, alpha=side)
        mine = (source_index == number).view(batch, 1, -1)
        values = table.gather(2, flat.reshape(batch, 1, -1).mul_(mine).expand(-1, channels, -1))
        copied = values.masked_fill_(~mine, 0) if copied is None else values.where(mine, copied)
    assert copied is not None
    return copied.view(batch, channels, *source_index.shape[1:])


def warn_if_ambiguous(name: str, maps: Sequence[Tensor], batch: int | None) -> None:
    """A `DataLoader` stacks maps `(h, w)` to `(B, h, w)`, which is also the layout of channels."""
    if any(each.ndim == 3 and len(each) == batch != 1 for each in maps):
        warnings.warn(
            f"{name} is ({batch}, h, w) beside a batch of {batch}, and is read as one shared map "
            f"of {batch} channels; pass (B, 1, h, w), as map[:, None], for one map per item, or "
            "(1, K, h, w), as map[None], for a shared one",
            stacklevel=2,
        )
