"""A picture of patches, to which each new patch is added by an expansion move."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import colour_distance
from torchtex._ops.cuts.source_table import SourceTable, take_columns
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.parts import Parts


class Patch(NamedTuple):
    """A `box` of the picture, whose pixel `p` would copy pixel `p - offset` of a sheet."""

    sheet: int
    offset: tuple[int, ...]
    box: Box


class PatchCanvas:
    """A picture of any dimension whose pixels copy those of a stock.

    Attributes:
        index: int32 `(*shape)`: each pixel's index in the stock, or -1 while it is empty.
        pinned: Bool `(*shape)`: the pixels that must stay, if there are any.
        patches: Every patch that was tried, in order.
    """

    def __init__(
        self, source_table: SourceTable, shape: Sequence[int], wrap: Sequence[bool], parts: Parts
    ) -> None:
        self.parts = parts
        self.source_table, self.shape, self.wrap = source_table, tuple(shape), tuple(wrap)
        self.index = torch.full(self.shape, -1, dtype=torch.int32, device=source_table.device)
        self.pinned: Tensor | None = None
        self.patches: list[Patch] = []

    def read(self, box: Box) -> Tensor:
        return box.read(self.index, self.wrap, -1)

    def proposal(self, patch: Patch, box: Box) -> Tensor:
        """The indices that the patch, continued as far as its sheet goes, has in a box."""
        return self.source_table.indices(patch.sheet, box.moved(patch.offset, -1))

    def fill(self, patch: Patch, where: Tensor | None = None) -> None:
        """Copy the patch into all of its box, or into the pixels `where` `(*box.size)`."""
        proposed = self.proposal(patch, patch.box)
        index = proposed if where is None else proposed.where(where, self.read(patch.box))
        self._write(patch, patch.box, index)

    def add(
        self,
        patch: Patch,
        band: int | None,
        change: Tensor | None = None,
        seam_weight: Tensor | None = None,
    ) -> None:
        """Give the patch the empty pixels of its box, and those others that make seams cheapest.

        `change` `(*box.size)` is the data cost of each pixel's switch: `inf` forbids it and `-inf`
        forces it. `seam_weight`, on the box grown by a pixel, multiplies the cost of new seams.
        It is at least 1, so the energy rises only by what is forced, even with a `band`.
        """
        region, closed = self._around(patch.box)
        current, proposed = self.read(region), self.proposal(patch, region)
        if change is None:
            change = torch.zeros(patch.box.size, device=current.device, dtype=torch.float32)
        within = region.moved(patch.box.start, -1)
        change = within.read(change, outside=torch.inf)
        barred = (change == torch.inf) | (proposed < 0)
        if self.pinned is not None:
            barred |= region.read(self.pinned, self.wrap)
        change.masked_fill_(current < 0, -torch.inf).masked_fill_(barred, torch.inf)
        edges = seam_edges(self.source_table, current, proposed, closed)
        if seam_weight is not None:
            seam_weight = within.moved([1] * seam_weight.ndim).read(seam_weight)
            for edge in edges:
                edge.q_switches.mul_(seam_weight)
                edge.p_switches.mul_(seam_weight)
        self._write(
            patch, region, proposed.where(self.parts.expand(change, edges, closed, band), current)
        )

    def border_seam_weight(self, box: Box, margins: Sequence[int]) -> Tensor:
        """Up to 3 within `margins` of the overlap's borders, where a seam would run straight."""
        wide = Box.of(np.subtract(box.start, margins) - 1, np.add(box.size, 2 * np.add(margins, 1)))
        index = wide.read(self.index, self.wrap, outside=-2)
        # Where the picture itself ends, there is no border to keep away from.
        overlap, inside = index == -2, box.moved(wide.start, -1).slices
        overlap[inside] |= index[inside] >= 0
        if self.pinned is not None:
            overlap &= ~wide.read(self.pinned, self.wrap)
        window = [2 * margin + 1 for margin in margins]
        share = box_sums(overlap.float(), window).div_(math.prod(window))
        return share.clamp_(min=0.5).mul_(-4).add_(5)

    def seams(self, axis: int) -> Tensor:
        """Bool `(*shape)`: whether the next pixel along `axis` belongs to another patch."""
        after = self.index.roll(-1, axis)
        seams = (
            (self.index >= 0)
            & (after >= 0)
            & (after - self.index != self.source_table.strides[axis])
        )
        if not self.wrap[axis]:
            seams.select(axis, -1).zero_()
        return seams

    def seam_costs(self) -> Tensor:
        """`(*shape)`: the cost of the seams between each pixel and its next ones."""
        costs = torch.zeros_like(self.index, dtype=torch.float32)
        for axis in range(self.index.ndim):
            at = self.seams(axis).nonzero(as_tuple=True)
            after = (*at[:axis], (at[axis] + 1) % self.shape[axis], *at[axis + 1 :])
            costs[at] += self.source_table.seam(self.index[at], self.index[after], axis)
        return costs

    def _write(self, patch: Patch, region: Box, index: Tensor) -> None:
        self.patches.append(patch)
        region.write(self.index, self.wrap, index)

    def _around(self, box: Box) -> tuple[Box, list[bool]]:
        """The box with the pixels that touch it, and the axes on which that closes into a ring."""
        grown = box.grown(1).clipped(self.shape, self.wrap)
        closed = [size > side for size, side in zip(grown.size, self.shape, strict=True)]
        start = [box.start[axis] if ring else grown.start[axis] for axis, ring in enumerate(closed)]
        return Box.of(start, list(map(min, grown.size, self.shape))), closed


def seam_edges(
    source_table: SourceTable, current: Tensor, proposed: Tensor, closed: Sequence[bool]
) -> list[EdgeCosts]:
    """The seam costs of a move from indices `current` to `proposed`; `closed` axes are rings."""
    both = torch.stack([current, proposed])
    values = source_table.read(both)
    gap, filled = colour_distance(values[:, 0], values[:, 1]), current >= 0
    edges = []
    for axis, stride in enumerate(source_table.strides):
        # Inside one old patch, a new seam needs only the gap at its two ends.
        after = both.roll(-1, axis + 1)
        whole = torch.logical_and(*(after - both == stride))
        costs = gap.new_zeros(4, *gap.shape)
        costs[1:3] = source_table.edge_cost(gap, gap.roll(-1, axis), current, proposed, axis).mul_(
            whole
        )
        broken = ~whole & (filled | (after[0] >= 0) | closed[axis])
        if not closed[axis]:
            broken.select(axis, -1).zero_()
        at = broken.flatten().nonzero()[:, 0]
        s, t = (take_columns(each.flatten(1), at) for each in (both, after))
        seams = source_table.seam(s[:, None], t[None], axis).flatten(0, 1)
        costs.view(4, -1).scatter_(1, at.expand(4, -1), seams)
        edges.append(EdgeCosts(*costs))
    return edges
