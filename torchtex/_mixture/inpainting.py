"""Filling a hole from its surroundings: by graphcut synthesis, and then by expansion moves."""

import torch
from torch import Tensor

from torchtex._constrained.candidates import CandidateSearch
from torchtex._constrained.labelling import Labelling, Labels, search_features
from torchtex._constrained.problem import Settings, search_pyramid
from torchtex._constrained.solver import refine
from torchtex._constrained.weighting import WINDOW
from torchtex._graphcut.patch_size import TextureScale, largest_box
from torchtex._graphcut.solver import synthesize
from torchtex._mixture.hole_matching import HoleMatcher
from torchtex._mixture.layers import largest_patch, pin_picture
from torchtex._ops.checks.tensors import take
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_NEIGHBORHOOD = 5  # compared with the kept pixels; wider continues more, but less exactly
_MISSING = 2.0  # the error of a label that has no pixel to compare; about that of a random one
_BORDER_WEIGHT = 2.0  # higher hides the hole's border better, and the seams inside it worse
_LEVELS = 3  # of the search pyramid, unless both the hole and the elements are large


class HoleLabelling(Labelling):
    """The labels of a hole's pixels, whose constraint is the picture around the hole."""

    def __init__(self, filled: PatchCanvas, picture: Tensor, hole: Tensor) -> None:
        """It starts from the labels of a `filled` canvas, over `picture` `(C, H, W)`."""
        table = filled.sources
        mapped = SourceTable([torch.cat([table.source(0), table.usable[0][None]])])
        super().__init__(table, mapped, picture, _NEIGHBORHOOD, filled.parts)
        self.domain = self._hole = hole
        self.canvas.index = filled.index.masked_fill(~hole, -1)
        # Only the pixels near the border have an agreement cost, which their own labels give.
        near = hole & dilate(~hole, _NEIGHBORHOOD // 2)
        pixels, (sources, places) = near.nonzero(), table.locate(filled.index[near])
        self.apply(pixels, self.proposal(pixels, 1, Labels(sources, pixels - places.T)))

    def match_errors(self) -> Tensor:
        return self.agreement + self._seam_costs()

    def features(self) -> Tensor:
        colours = self.canvas.sources.read(self.canvas.index).where(self._hole, self.constraint)
        return search_features(colours, colours[:0])

    def _agreement(self, errors: Tensor, valid: Tensor, places: Tensor, inside: Tensor) -> Tensor:
        """The summed distances to the kept pixels nearby. Like seam costs, they are unsquared."""
        kept = inside & ~take(self._hole.flatten(), places)
        errors = errors.sqrt_().masked_fill_(~valid, _MISSING).mul_(kept)
        sums = box_sums(errors, [_NEIGHBORHOOD] * 2).clamp_(min=0)
        return sums.mul_(_BORDER_WEIGHT / _NEIGHBORHOOD)


def inpaint(
    picture: FeatureMap, hole: Tensor, box: Box, parts: Parts, rng: RandomStream
) -> tuple[SamplingMap, Tensor]:
    """Fill the `hole` `(H, W)` within a box, from the picture's usable pixels.

    Returns where the box's pixels read, and the total cost of the joins.
    """
    table, own = TransformedSources([picture]), hole[box.slices]
    thickness = min(largest_box(own, [min(own.shape)] * 2) or [1])
    canvas = PatchCanvas(table, box.size, parts)
    pin_picture(canvas, 0, box, ~own)
    # One patch should span the hole, but must leave a choice of offsets.
    wanted = max(round(thickness * 1.3), 32)
    size = [min(wanted, round(side * 0.7)) for side in largest_patch(picture.usable)]
    synthesize([HoleMatcher(canvas, hole, box, size, rng)])
    labelling = HoleLabelling(canvas, box.view(picture.features), own)
    if erode(picture.usable, (WINDOW, WINDOW)).any():
        atlases = search_pyramid(table, None, [], _levels(picture, thickness))
        for level in sorted({len(atlases) - 1, len(atlases) // 2, 0}, reverse=True):
            search = CandidateSearch(labelling, atlases, level, WINDOW, rng)
            list(refine(search, Settings(parts, iterations=3)))
    return table.sampling_map(labelling.canvas.index), labelling.energy() * own.numel()


def _levels(picture: FeatureMap, thickness: int) -> int:
    """Enough levels for the largest windows to hold an element, if two of those fit in the hole."""
    fitting = (thickness // (2 * WINDOW)).bit_length()
    if fitting <= _LEVELS:
        return _LEVELS
    element_size = TextureScale([picture]).element_size
    return min(max((2 * element_size // WINDOW).bit_length(), _LEVELS), fitting)
