"""Sub-patch matching (Kwatra et al. 2003, Section 4) for many boxes of many items at once."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.grid.table import MISSING, BatchTable
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.constants import constant
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.images.blur import window_sums
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.offset_costs import PreparedImage

# A coarse cell's side, over the root of a box's. Larger cells make the coarse search faster and
# less exact, and the refinement slower.
_CELL = 0.22
_SAMPLES = 512  # pixels of an overlap that refine a corner; more is slower, and more exact
# How many of those pixels are traced to find used offsets; more is slower, and misses fewer.
_TRACED, _TRACED_IF_MIRRORED = 24, 128
_NOISES = 4096  # boxes that get different random numbers; more takes longer to draw
_EXCLUDED = 1e3  # finite, so that a source with no unused offset still gives a patch
_SAME_OFFSET = 16  # offsets within a box's side over this count as one; less excludes more


class Overlap(NamedTuple):
    """What `K` earlier patches show in each of `N` boxes, as indices that may be `MISSING`.

    Attributes:
        cells: `(N, K, h, w)`: at the first pixel of each coarse cell.
        samples: `(N, K, M)`: at the `places` `(N, K, M, 2)` of the box.
    """

    cells: Tensor
    samples: Tensor
    places: Tensor


class Corners(NamedTuple):
    """Where a box fits, as a bool for each index; and a cost `(B, h, w)` for each cell."""

    fine: Tensor
    coarse: Tensor


class BatchMatcher:
    """Chooses the *corner* of each box: the place in its item's sources of its first pixel.

    Corners are compared on a coarse grid of cells, and the chosen one is refined to the pixel. No
    shape here depends on an item's own sizes, so neither does an item's result on its batch.

    Attributes:
        step: The height and width of a cell.
        lines: The rows, and the columns, at which cells start.
        spread: `(M, 2)`: points in the unit square, at which to sample an overlap.
    """

    def __init__(
        self,
        table: BatchTable,
        largest: Sequence[int],
        randomness: float | None,
        parts: Parts,
        rng: RandomStream,
    ) -> None:
        """No box is larger than `largest`. Without a `randomness`, nothing is compared."""
        self.table, self._parts, self._randomness = table, parts, randomness
        self.step = tuple(max(round(_CELL * side**0.5), 1) for side in largest)
        self.spread = _spread(min(_SAMPLES, math.prod(largest)), table.device)
        sides = zip(table.shape, self.step, strict=True)
        self._cells = tuple(-(-side // step) for side, step in sides)
        self.lines = [
            torch.arange(0, side, step, device=table.device)
            for side, step in zip(table.shape, self.step, strict=True)
        ]
        self._places = torch.cartesian_prod(*self.lines)
        # The least of the costs plus Gumbel noise is a draw by Equation 3. Each box reads its own
        # window of one row of noise.
        count = max(math.prod(self._cells), 4 * math.prod(self.step))
        noise = rng.gumbel(count + _NOISES)
        self._noise = noise.unfold(1, count, 1)

    def corners(self, sizes: Tensor) -> Corners:
        """Where each item's box of `sizes` `(B, 2)` fits. Cells where it does not cost `inf`."""
        fine = self.table.corners(sizes)
        (height, width), (down, across) = self._cells, self.step
        padded = F.pad(fine, (0, width * across - fine.shape[2], 0, height * down - fine.shape[1]))
        coarse = padded.view(-1, height, down, width * across).any(2)
        coarse = coarse.view(-1, height, width, across).any(3)
        return Corners(fine.view(-1), self.spread.new_zeros(()).where(coarse, torch.inf))

    def choose(
        self, corners: Corners, items: Tensor, serials: Tensor, overlap: Overlap | None
    ) -> Tensor:
        """`(N, 2)`: a corner for each box, drawn by Equation 3: `P(t) ~ exp(-C(t) / (k sigma^2))`.

        `items` `(N,)` says whose box each is, and `serials` `(N,)` tells an item's boxes apart.
        """

        def chosen(items: Tensor, serials: Tensor, *shown: Tensor) -> Tensor:
            noise = self._noise[items, serials * 1237 % _NOISES]
            costs = take(corners.coarse, items)
            compared = Overlap(*shown) if shown and self._randomness is not None else None
            if shown:
                costs.add_(self._used_offsets(Overlap(*shown)), alpha=_EXCLUDED)
            if compared:
                costs += self.costs(items, compared.cells)
            scale = self._randomness if compared else 1
            costs = costs.flatten(1)
            best = costs.add_(noise[:, : costs.shape[1]], alpha=scale).argmin(1)
            coarse = take(self._places, best)
            if max(self.step) == 1:
                return coarse
            return self._refined(coarse, corners.fine, items, compared or noise)

        values = len(self.table.colours) * max(4 * self._noise.shape[2], math.prod(self.step) << 12)
        return in_chunks(chosen, values, items, serials, *overlap or ())

    def costs(self, items: Tensor, cells: Tensor) -> Tensor:
        """`(N, *cells)`: the mean squared difference `C(t)` at each coarse corner (Equation 4)."""
        means, prepared = self._coarse
        known = cells != MISSING
        mask = known.sum(1, keepdim=True, dtype=means.dtype)
        sums = take_columns(means, cells).mul_(known).sum(2).transpose(0, 1)
        template = sums / mask.clamp(min=1)
        mask = mask.div_(mask.sum((2, 3), keepdim=True).clamp_(min=1)).squeeze(1)
        return self._parts.ssd(prepared.of_items(items), template, mask)

    @cached_property
    def _coarse(self) -> tuple[Tensor, PreparedImage]:
        """The mean colour of the cell that starts at each index, and those of the coarse grid."""
        (down, across), means = self.step, self.table.colours
        if max(self.step) > 1:
            means = F.pad(means, (0, across - 1, 0, down - 1))
            means = window_sums(window_sums(means, across, [3]), down, [2]).div_(down * across)
        coarse = means[:, :, ::down, ::across].transpose(0, 1)
        return means.flatten(1), PreparedImage(coarse, 2, every_offset=True)

    def _refined(self, coarse: Tensor, fits: Tensor, items: Tensor, by: Overlap | Tensor) -> Tensor:
        """The best corners in or near the cells at `coarse`, for an overlap or by random costs."""
        table, near = self.table, (coarse[:, None] + _near(self.step, coarse.device)).clamp_(min=0)
        index = table.flat(near).clamp_(max=table.usable.numel() - 1)
        index += take(table.firsts, items)[:, None]
        allowed = take(fits, index) & (near[..., 1] < table.shape[1])
        if isinstance(by, Overlap):
            samples, offsets = by.samples.flatten(1)[:, None], table.flat(by.places).flatten(1)
            found = take_columns(table.colours, (index * allowed)[..., None] + offsets[:, None])
            errors = found.sub_(take_columns(table.colours, samples)).square_().sum(0)
            costs = errors.mul_(samples != MISSING).sum(2)
        else:
            costs = by[:, -index.shape[1] :]
        best = costs.where(allowed, torch.inf).argmin(1)
        return near.gather(1, best.view(-1, 1, 1).expand(-1, 1, 2)).squeeze(1)

    def _used_offsets(self, overlap: Overlap) -> Tensor:
        """`(N, *cells)`: 1 near the corners that continue an earlier patch, or its mirror image.

        Both match perfectly, but the first makes nothing new and the second a kaleidoscope.
        """
        traced = _TRACED_IF_MIRRORED if self.table.mirrors else _TRACED
        places, found = self.table.twins(overlap.samples[:, :, :traced])
        corners = (places - overlap.places[:, :, :traced]).where(found[..., None], torch.inf)
        corners = corners.transpose(0, 1).flatten(1, 3).split(1, 2)
        # A cell's neighbors are excluded too, since refining a corner can step into them.
        sides = zip(overlap.cells.shape[2:], self.step, strict=True)
        radii = [(max(side // _SAME_OFFSET, step > 1) + 0.5) * step for side, step in sides]
        rows, columns = (
            (own - at).abs_().le_(radius)
            for own, at, radius in zip(corners, self.lines, radii, strict=True)
        )
        return torch.bmm(rows.mT, columns).clamp_(max=1)


@constant
def _spread(count: int, device: torch.device) -> Tensor:
    """`(count, 2)`: points that fill the unit square evenly, but cannot alias with a lattice."""
    plastic = 1.324717957244746  # the ratio of Roberts's sequence
    steps = torch.tensor([1 / plastic, 1 / plastic**2], dtype=torch.float64, device="cpu")
    return (torch.arange(count, device="cpu")[:, None] * steps % 1).float().to(device)


@constant
def _near(step: tuple[int, ...], device: torch.device) -> Tensor:
    """`(N, 2)`: the moves from a cell's first pixel into the cell, and half a cell back."""
    return torch.cartesian_prod(*(torch.arange(-(n // 2), n, device=device) for n in step))
