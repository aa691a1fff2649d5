"""Neighborhood extraction and its adjoint."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples
from torchtex._ops.execution import LIMITED_DEVICES, portable


def corner_grid(rows: Tensor, columns: Tensor, width: int) -> Tensor:
    """The flat indices `row * width + column` of all pairs, in row-major order."""
    return (rows[:, None] * width + columns).flatten()


def wrap_pad(pixels: Tensor, margins: Sequence[int]) -> Tensor:
    """Continue the leading axes periodically past their far ends."""
    for axis, margin in enumerate(margins):
        if margin:
            side = pixels.shape[axis]
            whole, part = divmod(side + margin, side)
            pixels = torch.cat([pixels] * whole + [pixels.narrow(axis, 0, part)], axis)
    return pixels


def wrap_around(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Continue one axis periodically at both ends."""
    side = values.shape[axis]
    places = torch.arange(-before, side + after, device=values.device)
    return values.index_select(axis, places % side)


def take_windows(pixels: Tensor, corners: Tensor, size: Sequence[int]) -> Tensor:
    """Windows `(..., h * w * C)` of `pixels` `(H, W, C)` at flat top left `corners` `(...)`."""
    width, channels = pixels.shape[-2:]
    # With channels last, each row of a window is one run of memory.
    runs = pixels.reshape(-1).unfold(0, size[1] * channels, channels)
    return take(runs, corners[..., None] + multiples(size[0], width, 1, corners.device)).flatten(-2)


def window_pixels(corners: Tensor, size: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The flat index `(N, h, w)` of each pixel of each window, on a torus of `shape`."""
    down, across = (torch.arange(side, device=corners.device) for side in size)
    rows = (corners[:, None] // shape[1] + down) % shape[0]
    columns = (corners[:, None] + across) % shape[1]
    return rows[:, :, None] * shape[1] + columns[:, None, :]


def add_windows(windows: Tensor, corners: Tensor, shape: Sequence[int]) -> Tensor:
    """Sum `windows` `(N, h, w, C)` into an image `(*shape, C)`, wrapping at its borders."""
    where = window_pixels(corners, windows.shape[1:3], shape).flatten()
    return sum_by_index(windows.flatten(0, 2), where, shape[0] * shape[1]).view(*shape, -1)


def sum_by_index(values: Tensor, index: Tensor, count: int) -> Tensor:
    """`total[index[i]] += values[i]`, added in an order that repeats from run to run."""
    total = values.new_zeros(count, *values.shape[1:])
    if values.device.type in ("cpu", *LIMITED_DEVICES):  # MPS has no deterministic kernel
        return portable(Tensor.index_add_, total, 0, index, values)
    # On CUDA index_add_ races, whereas an accumulating index_put_ sorts first.
    return total.index_put_((index,), values, accumulate=True)
