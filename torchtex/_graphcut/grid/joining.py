"""Joining the grid's patches: first side by side into strips, and then the strips into a picture.

The seams of each round lie apart, so all of them, of all items, are cut in one expansion move.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.grid.layout import Axis, Grid
from torchtex._graphcut.grid.table import MISSING, BatchTable
from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.images.blur import box_sums, window_sums
from torchtex._ops.parts import Parts

_BAND = 4  # for `minimum_cut`; wider finds cheaper seams, more slowly
_BORDER_MARGIN = 0.05  # of a patch's side; wider bends more seams, but leaves them less room
_NO_OVERLAP = 30.0  # the cost of a pixel that one patch lacks; it exceeds nearly any mismatch
_VALUES_EACH = 16  # that are held for a pixel of an overlap


class Joiner:
    """Cuts the seams between patches of at most `largest` pixels a side."""

    def __init__(self, table: BatchTable, largest: Sequence[int], parts: Parts) -> None:
        self._table, self._parts = table, parts
        self._margin = max(round(min(largest) * _BORDER_MARGIN), 1)

    def picture(self, grids: Sequence[Grid], corners: Tensor) -> Tensor:
        """int32 `(B, H, W)`: each pixel's index, from the patches' corners `(P, 2)`."""
        rows = [grid for grid in grids for _ in grid.rows.starts]
        patches = self._patches(grids, corners)
        strips = self._joined(patches, [x.columns for x in rows], [x.rows.length for x in rows])
        widths = [grid.columns.side for grid in grids]
        wraps = grids[0].columns.wraps
        return self._joined(strips.mT.contiguous(), [grid.rows for grid in grids], widths, wraps)

    def _patches(self, grids: Sequence[Grid], corners: Tensor) -> Tensor:
        """`(P, columns, rows)`: each patch's indices, padded with `MISSING` to one size."""
        table, spans = self._table, []
        for item, grid in enumerate(grids):
            axes = [_on_canvas(axis)[at] for axis, at in zip(grid, grid.places(), strict=True)]
            spans.append(np.stack([*axes, np.full_like(axes[0], item)], 2))
        uploaded = torch.from_numpy(np.concatenate(spans)).to(table.device)
        (reach, low, high), items = uploaded[..., :2].unbind(1), uploaded[:, 0, 2]
        origins, (start, end) = corners - reach, table.bounds(corners)
        low, high = low.maximum(start - origins), high.minimum(end - origins)
        lengths = np.max([[axis.length for axis in grid] for grid in grids], 0).tolist()
        steps = torch.arange(max(lengths), device=table.device)
        inside = (steps >= low[..., None]) & (steps < high[..., None])
        # Whatever lies outside is sent to the table's border, which is unusable.
        rows, columns = (origins[..., None] + steps).mul_(inside).unbind(1)
        rows = take(table.firsts, items)[:, None].add(rows[:, : lengths[0]], alpha=table.shape[1])
        return table.if_usable(columns[:, : lengths[1], None].int() + rows[:, None].int())

    def _joined(
        self, pieces: Tensor, axes: Sequence[Axis], widths: Sequence[int], wraps: bool | None = None
    ) -> Tensor:
        """`(G, side, width)`: each group of `pieces` `(P, lines, width)`, joined across the lines.

        Each group has an axis that places its pieces, and a width past which they are padding.
        If the lines span the canvas, `wraps` says whether their two ends are adjacent.
        """
        lines, length = pieces.flatten(0, 1), pieces.shape[1]
        seams, owners, first = [], [], 0
        for axis, width in zip(axes, widths, strict=True):
            before, after, apart = axis.pairs()
            if axis.depth > 1:
                starts = (first + before) * length + apart, (first + after) * length
                seams.append(np.stack(np.broadcast_arrays(*starts, axis.depth, width), 1))
            piece, line = axis.owners()
            owners.append((first + piece) * length + line)
            first += len(axis.starts)
        if seams:
            planned = np.concatenate(seams)
            count = chunk_length(_VALUES_EACH * int(planned[:, 2:].max(0).prod()), lines.device)
            for at in range(0, len(planned), count):
                self._cut(lines, planned[at : at + count], bool(wraps), wraps is None)
        return take(lines, torch.from_numpy(np.stack(owners)).to(lines.device))

    def _cut(self, lines: Tensor, seams: np.ndarray, wraps: bool, ragged: bool) -> None:
        """Cut some seams, and write each overlap's result over the later piece's lines.

        A row of `seams` has the overlap's first line in each piece, its depth and its width.
        In `ragged` pieces, the lines may start and end with `MISSING` pixels.
        """
        depth, width = seams[:, 2:].max(0).tolist()
        # An overlap is padded by repeating its last line.
        steps = np.minimum(np.arange(depth), seams[:, 2:3] - 1)
        numbers = torch.from_numpy(seams.T[:2, :, None] + steps).to(lines.device)
        lines = lines[:, :width]
        pairs = lines[numbers]
        has_earlier, has_later = pairs != MISSING
        # Beyond the boxes a source may have ended. The cut spans only what both pieces reach.
        reached = has_earlier[:, :1] & has_later[:, -1:]
        has_earlier &= (numbers[1] != numbers[1, :, -1:])[..., None]
        has_later &= reached
        has_later[:, 0] = False
        costs = self._pixel_costs(pairs, has_earlier & has_later)
        across = costs + costs.roll(-1, 1)
        along = costs.add_(costs.roll(-1, 2)).mul_(reached & reached.roll(-1, 2))
        nothing = costs.new_zeros(())
        change = nothing.where(has_earlier, -torch.inf).where(has_later, torch.inf)
        same = nothing.expand_as(costs)
        edges = [EdgeCosts(same, seam, seam, same) for seam in (across, along)]
        switch = self._parts.expand(change, edges, (False, wraps), _BAND)
        if ragged:  # Past its ends, a seam goes straight on. There is nothing on one side of it.
            places = torch.arange(width, device=lines.device) * reached
            nearest = places.cummax(2).values.maximum(reached.byte().argmax(2, keepdim=True))
            switch = switch.gather(2, nearest.expand_as(switch))
        earlier, later = pairs
        lines[numbers[1]] = later.where(switch, earlier)

    def _pixel_costs(self, pairs: Tensor, free: Tensor) -> Tensor:
        """`mismatch`, up to tripled near the `free` pixels' border, where seams run straight."""
        overlap, window = free.float(), 2 * self._margin + 1
        padded = F.pad(overlap, [self._margin] * 4)
        near = box_sums(window_sums(padded, window, [1]), [window])
        factor = near.mul_(-4 / window**2).add_(5).clamp_(max=3)
        return self._table.mismatch(pairs, overlap).mul_(factor).where(free, _NO_OVERLAP)


def _on_canvas(axis: Axis) -> np.ndarray:
    """`(patches, 3)`: the reach, and the start and the end of a patch's lines on the canvas."""
    firsts = axis.starts - axis.reach
    low, high = np.maximum(-firsts, 0), np.minimum(axis.side - firsts, axis.length)
    ends = (0 * firsts, axis.length) if axis.wraps else (low, high)
    return np.stack(np.broadcast_arrays(axis.reach, *ends), 1)
