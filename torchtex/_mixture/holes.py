"""The pixels to replace, their groups, and the part of a large picture that each group needs."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchtex._mixture.layers import bounding_box
from torchtex._ops.checks.maps import as_batch, fit_map
from torchtex._ops.checks.masks import painted_mask
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.images.boxes import Box, cell_sums
from torchtex._ops.images.morphology import dilate

CONTEXT = 32  # pixels around a hole that patches must match; more is slower, and sees more
_CELL = 64  # holes in touching cells are filled together; larger makes fewer, larger jobs
_SURROUNDINGS = 192  # pixels around a hole to copy from, at least; more is slower, and less alike


def hole_mask(image: Tensor, mask: Tensor | None, invert: bool, margin: int) -> Tensor:
    """Bool `(B or 1, 1, H, W)`, or `(1, H, W)` if neither is a batch: the pixels to replace."""
    if mask is None:
        if image.shape[-3] not in (2, 4):
            raise ValueError("mask is missing, and the image has no alpha channel to stand for it")
        marked, batched = ~(to_amount(as_batch(image)[:, -1:]) >= 1), image.ndim == 4
        # Resizing leaves opaque slivers of a wrong colour in a soft edge; a closing removes them.
        marked = ~dilate(~dilate(marked, 1), 1)
    else:
        planes, batched = as_batch(painted_mask(mask).unsqueeze(-3)), mask.ndim == 4
        marked = fit_map("mask", planes, image.shape[-2:], "its image")
    marked = dilate(marked ^ invert, margin)
    return marked if batched else marked[0]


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
