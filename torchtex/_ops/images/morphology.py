"""Shrinking and growing masks, and finding their parts."""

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


def connected_parts(mask: Tensor) -> Tensor:
    """int64 `(H, W)`: a number above 0 for each part whose pixels touch by a side; 0 elsewhere."""
    runs = run_numbers(mask), run_numbers(mask.T).T
    numbers, before = runs[0], None
    # Spreading along whole rows and columns takes a round for each bend, not for each pixel.
    while before is None or not numbers.equal(before):
        before = numbers
        for run in reversed(runs):
            highest = numbers.new_zeros(mask.numel() + 1)
            numbers = highest.scatter_reduce_(0, run.flatten(), numbers.flatten(), "amax")[run]
    return numbers * mask


def run_numbers(mask: Tensor) -> Tensor:
    """A number for each run of equal values within a row."""
    starts = torch.ones(mask.shape, dtype=torch.bool, device=mask.device)
    starts[:, 1:] = mask[:, 1:] != mask[:, :-1]
    return starts.flatten().cumsum(0).view(mask.shape)
