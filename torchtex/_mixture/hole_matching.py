"""Which patches to lay in a hole: those that continue its edge and look like its surroundings."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.cells import cell_means, enlarged
from torchtex._graphcut.placement import PatchMatcher
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.blur import blur_within, box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.features import roughness
from torchtex._ops.random import RandomStream
from torchtex._ops.search.offset_costs import PreparedImage

_RANDOMNESS = 0.002
_EDGE, _EDGE_WEIGHT = 0.08, 20  # pixels within this share of a box from the hole count more
_CELLS = 8  # across a box, for the statistics
_COLOUR, _FINE, _COARSE = 1.2, 3.5, 3.5  # weights of the mean colour and of two roughnesses


class HoleMatcher(PatchMatcher):
    """Matches the overlap, and also the statistics that the surroundings suggest for the rest.

    The overlap alone favours dull patches, which are near to everything.
    """

    def __init__(
        self,
        work: PatchCanvas,
        variants: TransformedSources,
        hole: Tensor,
        canvas: Box,
        size: Sequence[int],
        rng: RandomStream,
    ) -> None:
        """`work` is the `canvas` of the one sheet, in which `hole` `(H, W)` is to be filled."""
        super().__init__(work, variants, [0], size, "sub-patch", _RANDOMNESS, rng, False)
        self._hole, cell = hole[canvas.slices], max(min(*hole.shape, max(size) // _CELLS), 1)
        statistics, known = _statistics(work.source_table.sheet(0), ~hole, cell)

        def spread(cells: float) -> Tensor:
            return enlarged(blur_within(statistics, cells, known), cell, hole.shape)

        self._statistics_costs = PreparedImage(self._shrink(spread(_CELLS / 4.5)))
        self._expected = canvas.view(spread(_CELLS / 3)).clone()

    def weights(self, box: Box, known: Tensor) -> Tensor:
        # The seam cannot leave the hole's edge, so the match matters most there.
        reach = math.ceil(min(box.size) * _EDGE)
        hole, window = box.grown(reach).read(self._hole).float(), 2 * reach + 1
        near = box_sums(hole, (window, window)) / window**2
        return known * (1 + _EDGE_WEIGHT * near * ~box.read(self._hole))

    def costs(self, box: Box, values: Tensor, known: Tensor) -> dict[int, Tensor]:
        costs = super().costs(box, values, known)[0]
        empty = self._shrink((box.read(self._hole) & (known == 0)).float())
        expected = self._shrink(box.read(self._expected))
        unlike = self._statistics_costs(expected, empty / empty.sum().clamp(min=1))
        return {0: costs + unlike[tuple(map(slice, costs.shape))]}


def _statistics(colours: Tensor, known: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """Each cell's colour and roughness `(C + 4, h, w)`, and which cells have known pixels."""
    step = min(4, *known.shape)
    coarse = enlarged(roughness(*cell_means(colours, known, step)), step, known.shape)
    parts = _COLOUR * colours, _FINE * roughness(colours, known), _COARSE * coarse
    means, present = cell_means(torch.cat(parts), known, cell)
    # Out of a blur's reach the statistics are 0, which must then mean the usual.
    return means - means.sum((1, 2), keepdim=True) / present.sum(), present
