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

_RANDOMNESS = 0.002
_EDGE, _EDGE_WEIGHT = 0.08, 20  # pixels within this share of a box from the hole count more
_CELLS = 8  # across a box, for the statistics; more is slower, and follows finer changes
# The weights of the statistics. Higher looks more like the surroundings, and joins them worse.
_COLOUR, _FINE, _COARSE = 1.2, 3.5, 3.5


class HoleMatcher(PatchMatcher):
    """Matches a patch's overlap, and also the colour and roughness of its part inside the hole.

    The overlap alone favours dull patches, which are near to everything. What the inside should
    look like is interpolated from the hole's surroundings.
    """

    def __init__(
        self, canvas: PatchCanvas, hole: Tensor, box: Box, size: Sequence[int], rng: RandomStream
    ) -> None:
        """The canvas is that `box` of its one source, which has the `hole` `(H, W)`."""
        super().__init__(canvas, [0], size, rng, randomness=_RANDOMNESS)
        self.extendable, self._hole = False, hole[box.slices]
        cell = max(min(*hole.shape, max(self.size) // _CELLS), 1)
        statistics, known = _statistics(canvas.sources.source(0), ~hole, cell)

        def spread(cells: float) -> Tensor:
            return upsample_cells(blur_within(statistics, cells, known), cell, hole.shape)

        self._statistics = PreparedImage(self._shrink(spread(_CELLS / 4.5)))
        self._expected = box.view(spread(_CELLS / 3)).clone()

    def weights(self, box: Box, filled: Tensor) -> Tensor:
        # The seam cannot leave the hole's border, so the match matters most there.
        reach = math.ceil(min(box.size) * _EDGE)
        hole, window = box.grown(reach).read(self._hole).float(), 2 * reach + 1
        near = box_sums(hole, (window, window)) / window**2
        return filled * (1 + _EDGE_WEIGHT * near * ~box.read(self._hole))

    def costs(self, box: Box, values: Tensor, weights: Tensor) -> dict[int, Tensor]:
        costs = super().costs(box, values, weights)[0]
        empty = self._shrink((box.read(self._hole) & (weights == 0)).float())
        expected = self._shrink(box.read(self._expected))
        unlike = self._statistics(expected, empty / empty.sum().clamp(min=1))
        return {0: costs + unlike[tuple(map(slice, costs.shape))]}


def _statistics(colours: Tensor, known: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """Each cell's colour and roughness `(C + 4, h, w)`, and which cells have known pixels."""
    step = min(4, *known.shape)
    coarse = upsample_cells(roughness(*cell_means(colours, known, step)), step, known.shape)
    parts = _COLOUR * colours, _FINE * roughness(colours, known), _COARSE * coarse
    means, present = cell_means(torch.cat(parts), known, cell)
    # They are centred, since a blur leaves 0 deep inside a large hole.
    return means - means.sum((1, 2), keepdim=True) / present.sum(), present
