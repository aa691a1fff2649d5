"""Descriptions of whole patches of the source: their regions' appearance, and their overlaps."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._inverse.analysis import ROUGHNESS_WEIGHT, Analysis
from torchtex._inverse.contrast import CONTRAST_WEIGHT
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.batches import group_by, in_order, pick, take_each
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.constants import uploaded
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.features import slant

# Patches are described by means over blocks, of which this many span the compaction. More see finer
# structure, and take longer.
_BLOCKS = 32
_STRIP_SAMPLES = 4, 10  # across and along an overlap, with the same trade

Span = tuple[int, int, int]  # the first pixel, the length, and the number of samples


def spread_offsets(rows: Span, columns: Span, width: int) -> tuple[int, ...]:
    """The offsets, in an atlas of `width`, of samples that are spread evenly over a box."""
    down, across = (
        [start + (2 * n + 1) * length // (2 * count) for n in range(count)]
        for start, length, count in (rows, columns)
    )
    return tuple(row * width + column for row in down for column in across)


def _block(grids: Sequence[PatchGrid]) -> int:
    return max(min(grids[0].shape) // _BLOCKS, 1)


class Regions:
    """Describes regions by their mean colour, roughness, contrast and control, in that order.

    A synthesizer repeats a patch to fill a region of several elements, so a patch should be typical
    of such a region. Contrast tells apart regions that have the same mean colour.

    Attributes:
        roughness: The channels of roughness and contrast.
        controls: The number of channels of control.
    """

    def __init__(self, analysis: Analysis, grids: Sequence[PatchGrid]) -> None:
        atlas, first, stop = analysis.atlas, analysis.roughness.start, analysis.roughness.stop
        self._grids, self._width, self._middle = grids, atlas.width, analysis.windows.size // 2
        self._block = min(_block(grids), *atlas.usable.shape)
        shares = self._pooled(atlas.usable[None, ..., None].float())
        self._usable, shares = shares[0, ..., 0] > 0, shares.clamp(min=1e-6)
        means = self._pooled(atlas.pixels) / shares
        squares = torch.linalg.vector_norm(analysis.colours, dim=3, keepdim=True).square_()
        finer = means[..., :first]
        within = self._pooled(squares) / shares - finer.square().sum(3, True)
        contrasts = [within.clamp_(min=0).sqrt_()]
        for side in (3, 7):
            coarser = box_means(means[..., :first], side, self._usable)
            contrasts.append(torch.linalg.vector_norm(finer - coarser, dim=3, keepdim=True))
            finer = coarser
        contrast = CONTRAST_WEIGHT * torch.cat(contrasts, 3)
        self._blocks = torch.cat([means[..., :stop], contrast, means[..., stop:]], 3)
        self.roughness, self.controls = slice(first, stop + len(contrasts)), atlas.channels - stop

    def of_patches(self, corners: Tensor) -> Tensor:
        """`(B, P, 4, F)`: four overlapping quarters of the patches at `corners` `(B, P)`."""
        sides, offsets = [max(3 * min(each.cell) // 4, 1) for each in self._grids], []
        for grid, side in zip(self._grids, sides, strict=True):
            first = grid.margin + side // 2
            rows, columns = ((first, first + cell - side) for cell in grid.cell)
            offsets.append(tuple(row * self._width + column for row in rows for column in columns))
        centres = uploaded(tuple(offsets), torch.int64, corners.device)[:, None]
        return self._means(corners[..., None] + centres, sides)

    def around(self, corners: Tensor) -> Tensor:
        """`(B, K, F)`: regions that are larger than a cell, around the windows at `corners`."""
        sides = [3 * min(each.cell) // 2 for each in self._grids]
        return self._means(corners + self._middle * (self._width + 1), sides)

    def _means(self, centres: Tensor, sides: Sequence[int]) -> Tensor:
        groups = group_by(round(side / self._block) for side in sides)
        means = [
            box_means(pick(self._blocks, items), n, self._usable) for n, items in groups.items()
        ]
        rows, columns = centres // (self._width * self._block), centres % self._width // self._block
        blocks = columns.add_(rows, alpha=self._usable.shape[1])
        return take_each(in_order(groups.values(), means).flatten(1, 2), blocks)

    def _pooled(self, pixels: Tensor) -> Tensor:
        return F.avg_pool2d(pixels.movedim(3, 1), self._block, ceil_mode=True).movedim(1, 3)


class Overlaps:
    """Describes the four strips in which a patch overlaps its neighbors, by local means."""

    def __init__(self, analysis: Analysis, grids: Sequence[PatchGrid]) -> None:
        atlas = analysis.atlas
        slants = slant(analysis.colours.movedim(3, 1), atlas.usable).movedim(1, 3)
        slants *= ROUGHNESS_WEIGHT
        appearance = torch.cat([atlas.pixels[..., : analysis.roughness.stop], slants], 3)
        # A large source is filtered a few channels at a time, and in place, to bound the memory.
        for planes in appearance.split(chunk_length(slants.numel() // 8, slants.device), 3):
            planes.copy_(box_means(planes, _block(grids), atlas.usable))
        self._means = atlas.with_pixels(appearance)
        offsets = tuple(self._strips(each) for each in grids)
        self._offsets = uploaded(offsets, torch.int64, appearance.device)[:, None]

    def of(self, corners: Tensor) -> Tensor:
        """`(B, N, 4, D)`: the top, bottom, left and right of the patches at `corners` `(B, N)`."""
        return self._means.read(corners[..., None, None] + self._offsets).flatten(3)

    def _strips(self, grid: PatchGrid) -> tuple[tuple[int, ...], ...]:
        overlap, (across, along) = max(2 * grid.margin, 1), _STRIP_SAMPLES
        rows, columns = ((grid.margin, cell, along) for cell in grid.cell)
        first = 0, overlap, across
        below, beyond = ((patch - overlap, overlap, across) for patch in grid.patch)
        strips = (first, columns), (below, columns), (rows, first), (rows, beyond)
        return tuple(spread_offsets(*each, self._means.width) for each in strips)
