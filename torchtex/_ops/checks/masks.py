"""Turns masks into bool, whether they are soft, noisy, of any depth, or painted in colour."""

import torch
from torch import Tensor

from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch
from torchtex._ops.checks.tensors import (
    check_finite,
    check_tensor,
    is_label,
    split_alpha,
    to_amount,
)


def as_mask(name: str, mask: Tensor) -> Tensor:
    """Bool from a mask of 0 and 1 or of 0 and full scale, whose edges may be soft."""
    check_finite(name, check_tensor(name, mask, {2: "(h, w)", 3: "(1, h, w)", 4: "(B, 1, h, w)"}))
    if mask.dtype == torch.bool:
        return mask
    values = to_amount(mask.detach())
    peak = values.amax((-3, -2, -1) if mask.ndim == 4 else (), keepdim=True)
    if mask.is_floating_point() or is_label(mask):
        return values > peak.clamp(min=1) / 2
    # A maximum of exactly 1 means a mask of 0 and 1. One of a few levels is a black JPEG's noise.
    return values > peak.where(peak < 1.5 / torch.iinfo(mask.dtype).max, peak.clamp(min=0.125)) / 2


def painted_mask(mask: Tensor) -> Tensor:
    """Bool `(H, W)` or `(B, H, W)`: alpha if there is transparency, else the brightest channel."""
    planes = as_batch(check_tensor("mask", mask, MAP_LAYOUTS))
    check_finite("mask", planes)
    if planes.shape[1] > 4:
        raise ValueError(f"mask has {planes.shape[1]} channels; give it 1, or make it RGB or RGBA")
    # uint16 has no kernels for comparing.
    colours, alpha = split_alpha(planes.int() if planes.dtype == torch.uint16 else planes)
    plane = colours.amax(1, keepdim=True)
    if alpha.numel():
        least = alpha.amin((2, 3), keepdim=True)
        plane = plane.where((least == alpha.amax((2, 3), keepdim=True)) & (least > 0), alpha)
    marked = as_mask("mask", plane.to(mask.dtype))[:, 0]
    return marked if mask.ndim == 4 else marked[0]
