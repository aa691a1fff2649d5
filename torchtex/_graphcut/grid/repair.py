"""Finding a batch's seams, and trying further patches over the worst (Section 3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtex._graphcut.grid.matching import BatchMatcher, Overlap
from torchtex._graphcut.grid.table import BatchTable
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.cuts.canvas import worst_locations
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.parts import Parts

_SIDE = 0.25  # of the largest box's side; larger spans longer seams, but matches worse
_CELLS = 4  # across a box; more centres it better on a seam, but takes longer on the host
_BAND = 4  # for `minimum_cut`; wider finds cheaper seams, more slowly
_VALUES_EACH = 100  # that are held for a pixel of a box


class Seams(NamedTuple):
    """The seams of pictures `(B, H, W)`.

    Attributes:
        mask: Bool `(B, H, W)`: whether the next pixel on either axis belongs to another patch.
        pixels, costs: `(N,)`: the flat place before each seam's edge, and the edge's cost.
    """

    mask: Tensor
    pixels: Tensor
    costs: Tensor

    @classmethod
    def of(cls, table: BatchTable, index: Tensor, wrap: Sequence[bool]) -> "Seams":
        after = torch.stack([index.roll(-1, axis) for axis in (1, 2)])
        seams = after.sub_(table.strides.int().view(2, 1, 1, 1)) != index
        for axis in (axis for axis, wraps in enumerate(wrap) if not wraps):
            seams[axis].select(axis + 1, -1).zero_()
        axes, pixels = seams.view(2, -1).nonzero().unbind(1)
        strides = take(table.strides, axes)
        s, t = take(index.view(-1), pixels).long(), after.view(2, -1)[axes, pixels] + strides
        costs = in_chunks(table.seam_cost, _VALUES_EACH, s, t, strides)
        return cls(torch.logical_or(*seams), pixels, costs)

    def energy(self) -> Tensor:
        """`(B,)`: the cost per pixel."""
        batch, area = self.mask.flatten(1).shape
        return sum_by_index(self.costs, self.pixels // area, batch).div_(area)

    def cell_costs(self, side: int) -> Tensor:
        """`(B, h, w)`: the cost in each square cell of that side."""
        batch, height, width = self.mask.shape
        down, across = -(-height // side), -(-width // side)
        lines, columns = self.pixels // width, self.pixels % width
        cells = (lines // height * down + lines % height // side) * across + columns // side
        return sum_by_index(self.costs, cells, batch * down * across).view(batch, down, across)


class Repairer:
    """Lays square patches over the worst seams. They stay where they beat the old seams.

    Attributes:
        side: The side of their boxes, whose outermost pixels never change.
        laid: For each round, the boxes on the canvas and their corners `(N, 2)`.
    """

    def __init__(self, matcher: BatchMatcher, largest: Sequence[int], parts: Parts) -> None:
        self._matcher, self._table, self._parts = matcher, matcher.table, parts
        self._cell = max(round(min(largest) * _SIDE / _CELLS), min(min(largest) // _CELLS, 2), 1)
        self.side = _CELLS * self._cell
        self._fits = max(matcher.step) <= self.side <= min(largest)
        self.laid: list[tuple[list[Box], Tensor]] = []
        sizes = self._table.strides.new_full((len(self._table.firsts), 2), self.side)
        self._corners = matcher.corners(sizes)

    def repair(self, index: Tensor, seams: Seams, counts: Sequence[int]) -> None:
        """One round on the pictures `index` `(B, H, W)`, with at most `counts` boxes for each."""
        if not self._fits or not len(planned := self._worst_boxes(seams, counts)):
            return
        table, matcher, (_, height, width) = self._table, self._matcher, index.shape
        items, serials, tops, lefts = torch.from_numpy(planned).to(table.device).unbind(1)
        steps = torch.arange(self.side, device=table.device)
        rows = (items * height + tops)[:, None] + steps
        pixels = (lefts[:, None, None] + steps).add(rows[..., None], alpha=width)
        current = take(index.view(-1), pixels)
        places = (matcher.spread * self.side).long()
        down, across = matcher.step
        cells = current[:, None, : self.side - down + 1 : down, : self.side - across + 1 : across]
        samples = current[:, places[:, 0], places[:, 1]][:, None]
        overlap = Overlap(cells, samples, places.expand(len(items), 1, -1, -1))
        corners = matcher.choose(self._corners, items, serials, overlap)
        firsts = table.flat(corners).add_(take(table.firsts, items))
        proposed = firsts[:, None, None] + steps.add(steps[:, None], alpha=table.shape[1])
        moved = in_chunks(self._moved, _VALUES_EACH * self.side**2, current, proposed.int())
        index.view(-1).scatter_(0, pixels.flatten(), moved.flatten())
        self.laid.append(([Box.of(at, [self.side] * 2) for at in planned[:, 2:]], corners))

    def _worst_boxes(self, seams: Seams, counts: Sequence[int]) -> np.ndarray:
        """`(N, 4)`: the item, a serial number and the start of boxes that do not overlap."""
        rows, columns = (side // self._cell - _CELLS + 1 for side in seams.mask.shape[1:])
        cells = seams.cell_costs(self._cell)[:, 1:, 1:]
        middles = cells.unfold(1, _CELLS - 2, 1).unfold(2, _CELLS - 2, 1).sum(4).sum(3)
        boxes = []
        for item, costs in enumerate(middles[:, :rows, :columns].cpu().numpy()):
            starts = worst_locations(costs, _CELLS)[: counts[item]] * self._cell
            serials = np.arange(len(starts)) + (len(self.laid) + 1) * counts[item] * 3
            boxes.append(np.column_stack([np.full_like(serials, item), serials, starts]))
        return np.concatenate(boxes)

    def _moved(self, current: Tensor, proposed: Tensor) -> Tensor:
        """The indices `(N, side, side)` after an expansion move in each box."""
        table, edges = self._table, []
        gap = table.mismatch(torch.stack([current, proposed]))
        for axis, stride in ((1, table.shape[1]), (2, 1)):
            old, new, gap_ahead = (each.roll(-1, axis) for each in (current, proposed, gap))
            # What the old patch at each end of an edge would show at its other end.
            behind, ahead = old - stride, current + stride
            pairs = torch.stack([behind, behind, ahead, ahead, current, proposed, old, new])
            costs = table.mismatch(pairs.unflatten(0, (2, 4)))
            keep = costs[0] + costs[2]
            edges.append(EdgeCosts(keep, gap + costs[3], costs[1] + gap_ahead, 0 * keep))
        change = torch.full_like(gap, torch.inf)
        change[:, 1:-1, 1:-1] = 0
        return proposed.where(self._parts.expand(change, edges, (False, False), _BAND), current)
