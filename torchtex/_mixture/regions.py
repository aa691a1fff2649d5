"""Masks as people make them, and the parts of a large picture that its holes concern."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtex._mixture.layers import bounds
from torchtex._ops.atlas import dilate
from torchtex._ops.boxes import Box, cell_sums
from torchtex._ops.inputs import as_mask
from torchtex._ops.maps import MAP_LAYOUTS, as_batch, fit_map
from torchtex._ops.tensors import check_finite, check_tensor, split_alpha, to_amount

CONTEXT = 32  # pixels around a hole that patches are matched with
_CELL = 64  # holes in touching cells are filled together
_SURROUNDINGS = 192  # the least distance from a hole within which patches are sought


def hole_of(image: Tensor, mask: Tensor | None, invert: bool, margin: int) -> Tensor:
    """Bool `(B or 1, 1, H, W)`, or `(1, H, W)` if neither is a batch: the pixels to replace."""
    if mask is None:
        if image.shape[-3] not in (2, 4):
            raise ValueError("mask is missing, and the image has no alpha channel to stand for it")
        marked, batched = ~(to_amount(as_batch(image)[:, -1:]) >= 1), image.ndim == 4
        # Resized alpha rings, and leaves opaque slivers of a wrong colour within its soft edge.
        marked = ~dilate(~dilate(marked, 1), 1)
    else:
        planes, batched = as_batch(check_tensor("mask", mask, MAP_LAYOUTS)), mask.ndim == 4
        check_finite("mask", planes)
        marked = fit_map("mask", as_mask("mask", _one_plane(planes)), image.shape[-2:], "its image")
    marked = dilate(marked ^ invert, margin)
    return marked if batched else marked[0]


def clusters(hole: Tensor) -> Iterator[Box]:
    """The bounds of each group of holes that lie near each other."""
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
        yield bounds(hole[box.slices]).moved(box.start)


def surroundings(box: Box, usable: Tensor) -> Box:
    """The part of the picture around a hole's box that has enough to copy from."""
    margin = max(*box.size, _SURROUNDINGS)
    while True:
        region = box.grown(margin).clipped(usable.shape)
        if region.size == usable.shape or usable[region.slices].sum() >= _SURROUNDINGS**2:
            return region
        margin *= 2


def _one_plane(planes: Tensor) -> Tensor:
    """The alpha channel if it is not all opaque, else the brightest channel."""
    if planes.shape[1] == 1:
        return planes
    if planes.shape[1] > 4:
        raise ValueError(f"mask has {planes.shape[1]} channels; give it 1, or make it RGB or RGBA")
    values = to_amount(planes) if planes.dtype == torch.uint16 else planes
    colours, alpha = split_alpha(values)
    brightest = colours.amax(1, keepdim=True)
    if not alpha.numel():
        return brightest
    least = alpha.amin((2, 3), keepdim=True)
    return brightest.where((least == alpha.amax((2, 3), keepdim=True)) & (least > 0), alpha)
