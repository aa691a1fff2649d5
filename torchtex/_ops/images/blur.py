"""Gaussian and box filters."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import in_chunks

_LONGEST_RUN = 64  # that is faster to add up than to read from a summed-area table


def blur_radius(sigma: float) -> int:
    return math.ceil(2.5 * sigma)


def blur(values: Tensor, sigma: float, dims: int) -> Tensor:
    """A Gaussian blur of the last `dims` axes, with zeros beyond their ends."""
    radius = blur_radius(sigma)
    weights = [math.exp(-0.5 * (step / sigma) ** 2) for step in range(radius + 1)] if sigma else [1]
    total = 2 * sum(weights) - 1
    for axis in range(values.ndim - dims, values.ndim):
        side, blurred = values.shape[axis], values / total
        for step, weight in enumerate(weights[1:side], 1):
            for there, here in ((0, step), (step, 0)):
                shifted = values.narrow(axis, there, side - step)
                blurred.narrow(axis, here, side - step).add_(shifted, alpha=weight / total)
        values = blurred
    return values


def blur_within(values: Tensor, sigma: float, mask: Tensor | None = None) -> Tensor:
    """A Gaussian blur of `(C, *grid)` that averages only the pixels inside `mask` `(*grid)`."""
    dims = values.ndim - 1
    weights = torch.ones_like(values[0]) if mask is None else mask.to(values.dtype)
    known = values if mask is None else values.where(mask, 0)
    return blur(known, sigma, dims) / blur(weights, sigma, dims).clamp(min=1e-12)


def box_sums(values: Tensor, window: Sequence[int]) -> Tensor:
    """The sum over every `window` of the last axes, from a summed-area table built axis by axis."""
    for axis, side in enumerate(window, values.ndim - len(window)):
        table = values.cumsum(axis, dtype=values.dtype)
        count = values.shape[axis] - side + 1
        values = table.narrow(axis, side - 1, count).clone()
        values.narrow(axis, 1, count - 1).sub_(table.narrow(axis, 0, count - 1))
    return values


def window_sums(values: Tensor, side: int, axes: Sequence[int]) -> Tensor:
    """The sum over every run of `side` along each of the `axes`.

    For short runs it is faster than `box_sums`, and it rounds less.
    """
    for axis in axes:
        values = values.unfold(axis, side, 1).sum(-1)
    return values


def box_means(pixels: Tensor, side: int, usable: Tensor | None = None) -> Tensor:
    """`(..., H, W, F)`: the mean of the `usable` `(H, W)` pixels in a box of `side` around each."""
    if side <= 1:
        return pixels

    def sums(values: Tensor) -> Tensor:
        padded = F.pad(values, (0, 0, *((side - 1) // 2, side // 2) * 2))
        if side <= _LONGEST_RUN:
            return window_sums(padded, side, (-3, -2))
        return box_sums(padded.movedim(-1, -3), (side, side)).movedim(-3, -1).contiguous()

    def means(some: Tensor) -> Tensor:
        return sums(some if usable is None else some * weights).div_(counts)

    weights = pixels.new_ones(pixels.shape[-3:-1]) if usable is None else usable.to(pixels.dtype)
    weights = weights[..., None]
    counts = sums(weights).clamp_(min=1)
    # Only a large image is taken a few channels at a time, which is slower but bounds the memory.
    return in_chunks(means, pixels.shape[:-1].numel() // 16, pixels, dim=-1)
