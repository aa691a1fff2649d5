"""Choosing the grid's patches. One step chooses a whole diagonal of every item's grid.

A patch is matched with the patches above it and to its left before any seam is cut, so nothing here
waits for the device.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtex._graphcut.grid.layout import Grid, Integers
from torchtex._graphcut.grid.matching import BatchMatcher, Overlap
from torchtex._ops.checks.sources import Progress
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import uploaded
from torchtex._ops.images.windows import sum_by_index

# The cost, in variances of the colour, of an earlier step that used the same place or transformed
# copy, and of an earlier patch from the same original. Higher spreads the patches more evenly, and
# takes worse matches.
_PER_PLACE, _PER_COPY, _PER_ORIGINAL = 0.15, 0.1, 0.4
_MEMORY = 0.5  # the share of a place's cost that lasts a step; more repeats less, and matches worse
_TENT_VALUES = 2**24  # of usage that are added at once, which bounds the memory


def choose_patches(
    matcher: BatchMatcher, grids: Sequence[Grid], largest: Sequence[int], progress: Progress
) -> Tensor:
    """`(P, 2)`: the corner of each patch, item after item. No box is larger than `largest`."""
    device = matcher.table.device
    diagonals, *fields = _schedule(grids)
    order, counts = np.argsort(diagonals, kind="stable"), np.bincount(diagonals).tolist()
    steps = zip(*(torch.from_numpy(x[order]).to(device).split(counts) for x in fields), strict=True)
    sizes = torch.tensor([[axis.box for axis in grid] for grid in grids], device=device)
    fitting, corners = matcher.corners(sizes), sizes.new_zeros(len(order), 2)
    overlaps, usage = _Overlaps(matcher, largest), _Usage(matcher, largest)
    penalised = fitting
    for step, (numbers, items, serials, together, neighbors, spans) in enumerate(steps):
        overlap = overlaps.of(items, take(corners, neighbors), spans) if step else None
        chosen = matcher.choose(penalised, items, serials, overlap)
        corners[numbers] = chosen
        if step + 1 < len(counts):
            penalised = fitting._replace(
                coarse=usage.after(items, chosen, together) + fitting.coarse
            )
        progress((step + 1) / len(counts))
    return corners


def _schedule(grids: Sequence[Grid]) -> list[Integers]:
    """Seven arrays with a row for each patch.

    They hold its diagonal, its number in the batch, its item, its number in that item, how many of
    that item's patches share its diagonal, and the two parts of `Grid.neighbors`.
    """
    parts, first = [], 0
    for item, grid in enumerate(grids):
        diagonals, (neighbors, spans) = grid.places().sum(0), grid.neighbors()
        serials, together = np.arange(len(diagonals)), np.bincount(diagonals)[diagonals]
        items = np.full_like(serials, item)
        parts.append(
            (diagonals, first + serials, items, serials, together, first + neighbors, spans)
        )
        first += len(serials)
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


class _Usage:
    """Penalises the much used parts of each item's sources."""

    def __init__(self, matcher: BatchMatcher, largest: Sequence[int]) -> None:
        self._table, self._lines, self._largest = matcher.table, matcher.lines, largest
        self._of_places = self._of_sources = matcher.spread.new_zeros(())

    def after(self, items: Tensor, corners: Tensor, together: Tensor) -> Tensor:
        """`(B, h, w)`: each cell's penalty after a step that chose those `corners` `(N, 2)`.

        `together` `(N,)` is how many patches each one's item got in that step.
        """
        table, axes = self._table, zip(self._lines, corners.split(1, 1), self._largest, strict=True)
        # A used place is a tent, which falls to nothing at half a box from the corner.
        rows, columns = ((1 - (at - own).abs() / (side / 2)).relu_() for at, own, side in axes)
        shares, batch = 1 / together[:, None].float(), len(table.firsts)
        rows *= _PER_PLACE * shares
        step = _TENT_VALUES // (rows.shape[1] * columns.shape[1])
        chunks = (each.split(max(step, 1)) for each in (rows[:, :, None], columns[:, None], items))
        self._of_places = self._of_places * _MEMORY
        for down, across, owners in zip(*chunks, strict=True):
            self._of_places = sum_by_index(down * across, owners, batch).add_(self._of_places)
        if len(table.boxes) == 1:
            return self._of_places
        own, other = table.source_at(corners[:, :1]), table.source_at(self._lines[0])
        originals = tuple(each.original for each in table.sources.transforms)
        original = uploaded(originals, torch.int64, table.device)
        used = (own == other) * (_PER_COPY * shares)
        used.add_(original[own] == original[other], alpha=_PER_ORIGINAL)
        used = sum_by_index(used, items, batch).add_(self._of_sources)
        # Only differences matter, and without their least the numbers keep their precision.
        self._of_sources = used - used.amin(1, keepdim=True)
        return self._of_places + self._of_sources[..., None]


class _Overlaps:
    """Reads what the neighbors of some boxes show in them."""

    def __init__(self, matcher: BatchMatcher, largest: Sequence[int]) -> None:
        self._table, self._spread, self._step = matcher.table, matcher.spread, matcher.step
        self._cells = [
            torch.arange(0, side // step * step, step, device=self._table.device)
            for side, step in zip(largest, matcher.step, strict=True)
        ]
        self._offsets = self._cells[1].add(self._cells[0][:, None], alpha=self._table.shape[1])

    def of(self, items: Tensor, corners: Tensor, spans: Tensor) -> Overlap:
        """`corners` `(N, K, 2)` are the neighbors', and `spans` are as in `Grid.neighbors`."""
        table, (apart, low, high) = self._table, spans.unbind(2)
        origins = corners + apart
        start, end = table.bounds(corners)
        low, high = low.maximum(start - origins), high.minimum(end - origins)
        firsts = table.flat(origins).add_(take(table.firsts, items)[:, None])[..., None]
        axes = zip(self._cells, self._step, low.split(1, 2), high.split(1, 2), strict=True)
        rows, columns = ((at >= a) & (at <= b - step) for at, step, a, b in axes)
        cells = (firsts[..., None] + self._offsets).mul_(rows[..., None] & columns[:, :, None])
        extent = (high - low)[:, :, None]
        exists = (extent > 0).all(3, keepdim=True)
        places = (self._spread * extent).long().add_(low[:, :, None]).mul_(exists)
        samples = table.flat(places).add_(firsts).mul_(exists[..., 0])
        return Overlap(table.if_usable(cells), table.if_usable(samples), places)
