"""Shrinking and growing masks, and numbering their runs."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def erode(usable: Tensor, size: Sequence[int]) -> Tensor:
    """Whether all of the window that starts at each pixel is usable and inside the image."""
    for axis, side in enumerate(size):
        covered = 1
        while covered < side:
            step = min(covered, side - covered, usable.shape[axis])
            rest = usable.narrow(axis, step, usable.shape[axis] - step)
            usable = usable & F.pad(rest, (0, 0) * (usable.ndim - 1 - axis) + (0, step))
            covered += step
    return usable


def dilate(mask: Tensor, margin: int) -> Tensor:
    """Whether a true pixel lies within `margin` on the last two axes."""
    if not margin:
        return mask
    margins = [min(margin, side) for side in mask.shape[-2:]]
    padded = F.pad(~mask, [margins[1]] * 2 + [margins[0]] * 2, value=True)
    kept = erode(padded, [1] * (mask.ndim - 2) + [2 * each + 1 for each in margins])
    return ~kept[..., : mask.shape[-2], : mask.shape[-1]]


def run_numbers(mask: Tensor) -> Tensor:
    """A number for each run of equal values within a row."""
    starts = torch.ones(mask.shape, dtype=torch.bool, device=mask.device)
    starts[:, 1:] = mask[:, 1:] != mask[:, :-1]
    return starts.flatten().cumsum(0).view(mask.shape)
