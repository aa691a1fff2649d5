"""Which part of which sheet to lay over a box of the picture (Kwatra et al. 2003, Section 4)."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtex._graphcut.repetition import RepetitionPenalty
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.boxes import Box, block_sums, cell_sums
from torchtex._ops.images.morphology import erode
from torchtex._ops.random import RandomStream
from torchtex._ops.search.offset_costs import PreparedImage

PLACEMENTS = ("sub-patch", "entire-patch", "random")
_CELLS = 2**12  # a box is searched at a resolution that leaves it about this many
_PROBES = 2**12  # pixels compared when an offset is sharpened


class PatchMatcher:
    """RandomStream patches for boxes of about one `size`, from some sheets of the picture's stock.

    Offsets are drawn on a coarse grid and then sharpened, so a search's cost does not grow with
    the size of the texture's features.

    Attributes:
        fixed: For each axis, whether a box fills the sheets there and so cannot move.
    """

    def __init__(
        self,
        work: PatchCanvas,
        variants: TransformedSources,
        sheets: Iterable[int],
        size: Sequence[int],
        placement: str,
        randomness: float,
        rng: RandomStream,
        runs_on: bool = True,
    ) -> None:
        usable = {sheet: variants.usable[sheet] for sheet in sheets}
        self.size, self._runs_on = tuple(size), runs_on
        self.fixed = [all(u.shape[a] == n for u in usable.values()) for a, n in enumerate(size)]
        self._work, self._usable, self._rng = work, usable, rng
        self._placement = placement
        self._randomness = 1.0 if placement == "random" else randomness
        self._step = [max(round(side / _CELLS ** (1 / len(size))), 1) for side in size]
        self._coarse = {n: self._shrink(work.source_table.sheet(n)) for n in usable}
        self._prepared = {n: PreparedImage(each) for n, each in self._coarse.items()}
        self.repeats = RepetitionPenalty(work, variants, usable, self._step)
        self._whole = {n: bool(each.all()) for n, each in usable.items()}
        self._fits: dict[tuple[int, tuple[int, ...]], tuple[Tensor, Tensor]] = {}

    def choose(self, box: Box) -> Patch:
        """A patch that covers the box, drawn by Equation 3: `P(t) ~ exp(-C(t) / (k sigma^2))`."""
        index = self._work.read(box)
        values, known = self._work.source_table.read(index), self.weights(box, index >= 0)
        fields = self.costs(box, values, known)
        costs = torch.cat([field.flatten() for field in fields.values()])
        # The least of the costs with Gumbel noise is a draw from their softmin; sigma is 1.
        noise = self._rng.uniform(len(costs)).clamp_(min=1e-20).log_().neg_().log_()
        choice = int(costs.add_(noise, alpha=self._randomness).argmin())
        ends = np.cumsum([0, *(field.numel() for field in fields.values())])
        number = int(np.searchsorted(ends, choice, "right")) - 1
        sheet = list(fields)[number]
        cell = np.unravel_index(choice - ends[number], fields[sheet].shape)
        corner = self._sharpen(sheet, np.multiply(cell, self._step), values, known)
        return Patch(sheet, tuple((box.start - corner).tolist()), box)

    def weights(self, box: Box, known: Tensor) -> Tensor:
        """`(*size)`: how much each pixel of the box counts in a match: 0, or at least 1."""
        return known.float()

    def costs(self, box: Box, values: Tensor, known: Tensor) -> dict[int, Tensor]:
        """`C(t)`, per pixel and with penalties, at each corner the box could have in each sheet.

        The box holds `values` `(C, *size)` where `known` `(*size)`, their weight, is not 0.
        """
        mask = block_sums(known, self._step)
        template = block_sums(values * known, self._step) / mask.clamp(min=1)
        mask = mask / mask.sum().clamp(min=1)
        fields = {}
        for sheet in self._usable:
            fits = self._fitting(sheet, box.size)[1]
            costs = self.repeats.penalties(sheet, box, fits.shape)
            if self._placement == "sub-patch":  # Equation 4
                matched = self._work.parts.ssd(self._prepared[sheet], template, mask)
                costs += matched[tuple(map(slice, fits.shape))]
            elif self._placement == "entire-patch":
                costs += self._entire_costs(sheet, box, mask.shape)[tuple(map(slice, fits.shape))]
            fields[sheet] = costs.masked_fill_(~fits, torch.inf)
        return fields

    def run_on(self, patch: Patch, limit: Box) -> Patch:
        """The patch with its box enlarged towards `limit`, as far as its sheet is usable."""
        if not self._runs_on:
            return patch
        usable, own = self._usable[patch.sheet], patch.box.moved(patch.offset, -1)
        most = limit.moved(patch.offset, -1).clipped(usable.shape)
        half = Box.of(np.add(own.start, most.start) // 2, np.add(own.size, most.size) // 2)
        for box in (most, half):
            if self._whole[patch.sheet] or usable[box.slices].all():
                return patch._replace(box=box.moved(patch.offset))
        return patch

    def _entire_costs(self, sheet: int, box: Box, cells: Sequence[int]) -> Tensor:
        """Equation 2: the mean squared difference over all that the sheet would overlap."""
        source = self._coarse[sheet]
        spare = (np.array(source.shape[1:]) - cells) * self._step
        index = self._work.read(Box.of(box.start - spare, box.size + 2 * spare))
        known = self._shrink((index >= 0).float()) == 1
        picture = self._shrink(self._work.source_table.read(index)) * known
        usable = (self._shrink(self._usable[sheet].float()) == 1).float()
        empty, nothing = PreparedImage((~known).float()[None]), torch.zeros_like(source[:1])
        # Against a template of zeros, the costs of a 0/1 image are its sums under the mask.
        ssd = self._work.parts.ssd
        total = ssd(PreparedImage(picture), source, usable)
        total -= ssd(empty, nothing, usable * source.square().sum(0))
        area = usable.sum() - ssd(empty, nothing, usable)
        return (total / area.clamp(min=1)).flip(tuple(range(area.ndim)))

    def _sharpen(
        self, sheet: int, corner: np.ndarray, values: Tensor, weights: Tensor
    ) -> np.ndarray:
        """The best corner at full resolution, of those in or near this coarse cell."""
        if max(self._step) == 1:
            return corner
        source_table, size = self._work.source_table, weights.shape
        fits = self._fitting(sheet, size)[0]
        half = np.array(self._step) // 2
        near = Box.of(corner - half, half + self._step).clipped(fits.shape)
        if self._placement == "random":
            costs = self._rng.uniform(*near.size)
        else:
            # Probes on a grid would alias with a lattice, and miss a slip of a pixel or two.
            stride = max(weights.numel() // _PROBES, 1)
            count = weights.numel() // stride
            sparse = torch.arange(count, device=source_table.device) * stride
            sparse += self._rng.integers(stride, count)
            probes = (
                Box.of([0] * len(size), size)
                .flat(source_table.strides, source_table.device)
                .flatten()
            )
            found = source_table.read(
                source_table.indices(sheet, near).view(-1, 1) + probes[sparse]
            )
            errors = found.sub_(values.flatten(1)[:, None, sparse]).square_().sum(0)
            costs = (errors * weights.flatten()[sparse]).sum(1).view(near.size)
        best = int(costs.masked_fill_(~fits[near.slices], torch.inf).argmin())
        return np.add(near.start, np.unravel_index(best, near.size))

    def _fitting(self, sheet: int, size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Whether a box is usable throughout: at each corner, and at any corner in each cell."""
        key = sheet, tuple(size)
        if key not in self._fits:
            usable = self._usable[sheet]
            corners = tuple(slice(a - b + 1) for a, b in zip(usable.shape, size, strict=True))
            fits = erode(usable, size)[corners]
            self._fits[key] = fits, cell_sums(fits, self._step)
        return self._fits[key]

    def _shrink(self, values: Tensor) -> Tensor:
        return block_sums(values, self._step) / math.prod(self._step)
