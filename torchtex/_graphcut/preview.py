"""Clips at a low resolution, on which the video solvers choose patches and find their seams."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box, cell_sums
from torchtex._ops.images.features import Features, Weights

_PREVIEW_PIXELS = 2**12  # of a frame; more is slower, takes more memory, and sees finer motion
_FEWEST_CELLS = 8  # across a frame; fewer would leave a thin clip no room for a patch
# A cell's face in time has more pixels than its faces in space, by a factor of its side. Seams in
# time weigh that factor to these powers; Equation 5's steeper gradients already make up most of it.
# Higher makes jumps fainter, and leaves more seams across the frame.
_TIME_POWERS = {"difference": 1.0, "gradient": 0.25}


def cell_side(sides: Sequence[int]) -> int:
    """The side of the square cells that make a preview of frames with these sides."""
    side = round(math.sqrt(math.prod(sides) / _PREVIEW_PIXELS))
    return max(min(side, min(sides) // _FEWEST_CELLS), 1)


class ClipColours:
    """One item's clips, as colours with a total variance of 1.

    A clip is never converted whole, since its floats would take more memory than the result.

    Attributes:
        usable: For each clip, bool `(T, H, W)`: the pixels that may be copied.
    """

    def __init__(self, sources: Sequence[Source], shapes: Sequence[Sequence[int]]) -> None:
        """Each of the `sources` has one row for each frame of a clip of its shape `(T, H, W)`."""
        self._features = Features([each.unguided() for each in sources], Weights(0, 0))
        self._masked, self._clips, self.usable = sources[0].mask is not None, [], []
        for each, shape in zip(sources, shapes, strict=True):
            self._clips.append(each.image.unflatten(2, shape[1:]))
            self.usable.append(each.usable().unflatten(1, shape[1:]))

    def crop(self, number: int, box: Box) -> FeatureMap:
        """The colours `(C, *box.size)` in a box of one clip."""
        usable = self.usable[number][box.slices]
        mask = usable.flatten(1) if self._masked else None
        source = Source(box.view(self._clips[number]).flatten(2), None, mask)
        return FeatureMap(self._features.of_source(source).view(-1, *box.size), usable, ())

    def preview(self, cell: int, seam_cost: str, in_place: bool) -> TransformedSources:
        """The clips' mean colours in cells of that side, with every frame.

        A cell that the frame's border cuts short is usable only if cells are copied `in_place`.
        """
        previews = []
        for number, usable in enumerate(self.usable):
            cells = ~cell_sums(~usable, (1, cell, cell))
            if not in_place:
                cells[:, usable.shape[1] // cell :] = cells[:, :, usable.shape[2] // cell :] = False
            previews.append(FeatureMap(self._means(number, cell), cells, (False,) * 3))
        table = TransformedSources(previews, (), seam_cost)
        table.time_weight = cell ** _TIME_POWERS[seam_cost]
        return table

    def _means(self, number: int, cell: int) -> Tensor:
        clip, shape = self._clips[number], self.usable[number].shape
        step = chunk_length(clip[:, 0].numel(), clip.device)
        boxes = (Box((n, 0, 0), (step, *shape[1:])) for n in range(0, shape[0], step))
        crops = (self.crop(number, box.clipped(shape)).features for box in boxes)
        return torch.cat([F.avg_pool2d(each, cell, ceil_mode=True) for each in crops], 1)
