"""Choosing patches for a hole that continue its border and look like its surroundings."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.cells import cell_means, upsample_cells
from torchtex._graphcut.placement import PatchMatcher
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.images.blur import blur_within, box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.features import roughness
from torchtex._ops.random import RandomStream
from torchtex._ops.search.offset_costs import PreparedImage

# Kept pixels within this share of a box from the hole count up to this much more. Higher continues
# the lines that enter the hole more exactly, and the larger structure less.
_BORDER, _BORDER_WEIGHT = 0.08, 20
_CELLS = 8  # across a box, for the statistics; more is slower, and follows finer changes
# The weights of the statistics. Higher looks more like the surroundings, and joins them worse.
_COLOUR, _ROUGHNESS = 1.2, 3.5


class HoleMatcher(PatchMatcher):
    """Matches a patch's overlap, and also the colour and roughness of its part inside the hole.

    The overlap alone favours dull patches, which are near to everything. What the inside should
    look like is interpolated from the hole's surroundings.
    """

    def __init__(
        self, canvas: PatchCanvas, hole: Tensor, box: Box, size: Sequence[int], rng: RandomStream
    ) -> None:
        """The canvas is that `box` of its one source, which has the `hole` `(H, W)`."""
        super().__init__(canvas, [0], size, rng)
        self.extendable, self._hole = False, hole[box.slices]
        cell = max(min(*hole.shape, max(self.size) // _CELLS), 1)
        colours = canvas.sources.source(0)
        features = torch.cat([_COLOUR * colours, _ROUGHNESS * roughness(colours, ~hole)])
        means, known = cell_means(features, ~hole, cell)
        means -= means.sum((1, 2), keepdim=True) / known.sum()  # deep in a hole, 0 means the mean
        statistics = upsample_cells(blur_within(means, _CELLS / 3, known), cell, hole.shape)
        self._statistics = PreparedImage(self._shrink(statistics))
        self._expected = box.view(statistics).clone()

    def weights(self, box: Box, filled: Tensor) -> Tensor:
        # The seam cannot leave the hole's border, so the match matters most there.
        reach = math.ceil(min(box.size) * _BORDER)
        hole, window = box.grown(reach).read(self._hole).float(), 2 * reach + 1
        near = box_sums(hole, (window, window)) / window**2
        return filled * (1 + _BORDER_WEIGHT * near * ~box.read(self._hole))

    def costs(self, box: Box, values: Tensor, weights: Tensor) -> dict[int, Tensor]:
        costs = super().costs(box, values, weights)[0]
        empty = self._shrink((box.read(self._hole) & (weights == 0)).float())
        expected = self._shrink(box.read(self._expected))
        unlike = self._statistics(expected, empty / empty.sum().clamp(min=1))
        return {0: costs + unlike[tuple(map(slice, costs.shape))]}
