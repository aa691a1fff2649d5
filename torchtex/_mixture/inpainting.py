"""Filling a hole from its surroundings: inward from the boundary, and then mending the joins."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._constrained.candidates import CandidateSearch
from torchtex._constrained.labelling import Labelling, Labels, search_features
from torchtex._constrained.problem import WINDOW, search_pyramid
from torchtex._constrained.solver import Refinement, Settings
from torchtex._graphcut.patch_size import TextureScale, fitted, largest_box
from torchtex._mixture.hole_matching import HoleMatcher
from torchtex._mixture.layers import cover, pin, room
from torchtex._ops.checks.tensors import take
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_REACH = 5  # side of the neighborhood in which a pixel must agree with those that stay
_NO_PIXEL = 2.0  # the error of a label that has nothing to compare
_MENDING = Settings(
    candidates=3, keep_best=False, placement="matched", iterations=3, tolerance=0.01
)
_LEVELS = 3
_BORDER = 2.0  # the join at the hole's edge cannot move, and shows more than other seams


class HoleLabelling(Labelling):
    """Constrained synthesis whose constraint is the picture around the hole."""

    def __init__(
        self, colours: SourceTable, usable: Tensor, picture: Tensor, hole: Tensor, parts: Parts
    ) -> None:
        mapped = SourceTable([torch.cat([colours.sheet(0), usable[None]])], "difference")
        super().__init__(colours, mapped, picture, _REACH, parts)
        self.domain = self._hole = hole

    def start(self, index: Tensor) -> None:
        """Take over a filled picture's labels."""
        self.work.index = index.masked_fill(~self._hole, -1)
        near = self._hole & dilate(~self._hole, _REACH // 2)
        pixels = near.nonzero()
        sheets, places = self.work.source_table.locate(index[near])
        self.make(pixels, self.proposal(pixels, 1, Labels(sheets, pixels - places.T)))

    def match_errors(self) -> Tensor:
        return self.agreement + self._seam_costs()

    def features(self) -> Tensor:
        colours = self.work.source_table.read(self.work.index).where(self._hole, self.constraint)
        return search_features(colours, colours[:0])

    def _agreement(self, errors: Tensor, valid: Tensor, places: Tensor, inside: Tensor) -> Tensor:
        # Unsquared like the seams, and counted once for each pixel that is near enough to see it.
        stays = inside & ~take(self._hole.flatten(), places)
        errors = errors.sqrt_().masked_fill_(~valid, _NO_PIXEL).mul_(stays)
        return box_sums(errors, [_REACH] * 2).clamp_(min=0).mul_(_BORDER / _REACH)


def fill(
    picture: FeatureMap, hole: Tensor, canvas: Box, parts: Parts, rng: RandomStream
) -> tuple[SamplingMap, Tensor]:
    """Where the pixels of `canvas` in `hole` read in the picture's usable part; and the energy."""
    variants, own = TransformedSources([picture], [Transform(0)], "difference"), hole[canvas.slices]
    thickness, sides = min(largest_box(own, [min(own.shape)] * 2) or [1]), room(picture.usable)
    work = PatchCanvas(variants.source_table, canvas.size, (False, False), parts)
    pin(work, 0, canvas, ~own)
    size = [min(max(round(thickness * 1.3), 32), round(side * 0.7)) for side in sides]
    size = fitted(size, work.shape, work.wrap)
    cover(work, HoleMatcher(work, variants, hole, canvas, size, rng))
    state = HoleLabelling(
        variants.source_table, picture.usable, canvas.view(picture.features), own, parts
    )
    state.start(work.index)
    if erode(picture.usable, (WINDOW, WINDOW)).any():
        _mend(state, search_pyramid(variants, None, [], _levels(picture, thickness)), rng)
    return variants.lookup(state.work.index), state.energy() * own.numel()


def _levels(picture: FeatureMap, thickness: int) -> int:
    """Enough for the largest windows to hold an element, if they then fit twice in the hole."""
    fitting = (thickness // (2 * WINDOW)).bit_length()
    if fitting <= _LEVELS:
        return _LEVELS
    element_size = TextureScale([picture]).element_size
    return min(max((2 * element_size // WINDOW).bit_length(), _LEVELS), fitting)


def _mend(state: HoleLabelling, atlases: Sequence[Atlas], rng: RandomStream) -> None:
    """Expansions with the largest windows, with the smallest, and with one size between."""
    top = len(atlases) - 1
    for level in sorted({top, (top + 1) // 2, 0}, reverse=True):
        rounds = Refinement(
            state, CandidateSearch(atlases, level, WINDOW, state.work.parts, rng), _MENDING
        ).improve()
        for _ in range(_MENDING.iterations):
            next(rounds, None)
