"""The pixels to replace, their groups, and the part of a large picture that each group needs."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchtex._ops.checks.maps import as_batch, fit_map
from torchtex._ops.checks.masks import background_level, painted_mask
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.images.alpha import ALPHA_NOISE
from torchtex._ops.images.boxes import Box, bounding_box, cell_sums
from torchtex._ops.images.morphology import dilate

CONTEXT = 32  # pixels around a hole that patches must match; more is slower, and sees more
_CELL = 64  # holes in touching cells are filled together; larger makes fewer, larger jobs
_SURROUNDINGS = 192  # pixels around a hole to copy from, at least; more is slower, and less alike


def hole_mask(image: Tensor, mask: Tensor | None, invert: bool, margin: int) -> Tensor:
    """Bool `(B or 1, 1, H, W)`, or `(1, H, W)` if neither is a batch: the pixels to replace.

    A soft edge holds some of what is to go, so it is replaced whichever side of it is.
    """
    if mask is None:
        hole, batched = _alpha_hole(as_batch(image), invert), image.ndim == 4
    else:
        marked = as_batch(painted_mask(mask, partly=not invert).unsqueeze(-3))
        hole = fit_map("mask", marked ^ invert, image.shape[-2:], "its image")
        batched = mask.ndim == 4
    hole = dilate(hole, margin)
    return hole if batched else hole[0]


def _alpha_hole(images: Tensor, invert: bool) -> Tensor:
    """Bool `(B, 1, H, W)`: the pixels that are not opaque or, with `invert`, not transparent."""
    if images.shape[1] not in (2, 4):
        raise ValueError("mask is missing, and the image has no alpha channel to stand for it")
    alpha = to_amount(images[:, -1:].detach()).nan_to_num(0)
    levels = alpha if invert else 1 - alpha
    hole = levels > background_level(levels).clamp(0, ALPHA_NOISE)
    # Resizing leaves opaque slivers of a wrong colour in a soft edge; a closing removes them.
    return hole if invert else ~dilate(~dilate(hole, 1), 1)


def hole_groups(hole: Tensor) -> Iterator[Box]:
    """The bounding box of each group of holes that lie near each other."""
    cells = {tuple(cell) for cell in cell_sums(hole, (_CELL, _CELL)).nonzero().tolist()}
    while cells:
        group = [min(cells)]
        cells.remove(group[0])
        for row, column in group:
            touching = cells & {(row + a, column + b) for a in (-1, 0, 1) for b in (-1, 0, 1)}
            cells -= touching
            group += sorted(touching)
        first, last = np.min(group, 0), np.max(group, 0)
        box = Box.of(first * _CELL, (last + 1 - first) * _CELL).clipped(hole.shape)
        yield bounding_box(hole[box.slices]).moved(box.start)


def surroundings(box: Box, usable: Tensor) -> Box:
    """The part of the picture around a hole's box that has enough usable pixels to copy from."""
    margin = max(*box.size, _SURROUNDINGS)
    while True:
        region = box.grown(margin).clipped(usable.shape)
        if region.size == usable.shape or usable[region.slices].sum() >= _SURROUNDINGS**2:
            return region
        margin *= 2
