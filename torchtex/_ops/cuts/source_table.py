"""The pictures that patches are copied from, packed so that one integer names any pixel."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtex._ops.cuts.seam_cost import colour_distance, gradient_magnitudes, matching_cost
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.packing import Packing


class SourceTable:
    """Sources `(C, *grid)` of any dimension in one array, with the cost of seams between them.

    A pixel's int32 *index* is its flat place in that array, so its neighbor in the source is a
    stride away. The two indices at a seam thus tell what both patches hold on its other side, which
    the paper stores in seam nodes (Kwatra et al. 2003, Section 3.1). Each source's border is
    repeated once, so that every pixel has neighbors.

    Attributes:
        values: The array `(C, *packed)`.
        shapes, corners: Each source's `grid`, and its first pixel in the array.
        strides: The step in index to the next pixel on each axis.
        time_weight: A multiplier of the cost of seams across the first axis, a video's time.
        custom_cost: If set, it replaces the paper's seam costs. It is called as `cost_from_gaps`
            is, without the axis.
    """

    def __init__(self, sources: Sequence[Tensor], seam_cost: str = "difference") -> None:
        self.shapes = [tuple(source.shape[1:]) for source in sources]
        self.device, self.time_weight = sources[0].device, 1.0
        self._packing = packing = Packing(self.shapes, 1, self.device)
        self.strides, self.corners = packing.strides, packing.corners
        if math.prod(packing.grid) >= 2**31:
            raise ValueError(
                f"the sources and their transformed copies take {math.prod(packing.grid):,} "
                "pixels, past the limit of 2^31; use smaller sources or fewer transforms"
            )
        self.values = sources[0].new_zeros(len(sources[0]), *packing.grid)
        for source, box in zip(sources, map(Box, self.corners, self.shapes), strict=True):
            box.view(self.values).copy_(source)
            padded = box.grown(1).view(self.values)
            for axis in range(1, source.ndim):
                padded.select(axis, 0).copy_(padded.select(axis, 1))
                padded.select(axis, -1).copy_(padded.select(axis, -2))
        self.custom_cost: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor] | None = None
        strides = self.strides if seam_cost == "gradient" else []
        self._gradients = [gradient_magnitudes(self.values.flatten(1), each) for each in strides]

    def source(self, number: int) -> Tensor:
        """A view `(C, *grid)` of one source."""
        return Box(self.corners[number], self.shapes[number]).view(self.values)

    def indices(self, number: int, box: Box) -> Tensor:
        """`(*box.size)`: the index of each pixel in a box of a source; -1 outside the source."""
        inside = box.clipped(self.shapes[number])
        found = inside.moved(self.corners[number]).flat(self.strides, self.device)
        return found if inside == box else box.moved(inside.start, -1).read(found, outside=-1)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The source `(*grid)` of each index, and its coordinates `(D, *grid)` there."""
        number, places = self._packing.locate(index)
        return number, torch.stack(places)

    def read(self, index: Tensor) -> Tensor:
        """The values `(C, *grid)` of pixels; arbitrary where the index is -1."""
        return take_columns(self.values, index.clamp(min=0))

    def seam_cost(self, s: Tensor, t: Tensor, axis: int) -> Tensor:
        """The cost of placing pixel `t` after pixel `s` along an axis; 0 if either index is -1."""
        stride, first = self.strides[axis], self.strides[0]
        a, b = s.clamp(min=first), t.clamp(min=first) - stride
        ends = (take_columns(self.values, torch.stack([each, each + stride])) for each in (a, b))
        gap_at_s, gap_at_t = colour_distance(*ends)
        return self.cost_from_gaps(gap_at_s, gap_at_t, a, b, axis).mul_((s >= 0) & (t >= 0))

    def cost_from_gaps(
        self, gap_at_s: Tensor, gap_at_t: Tensor, a: Tensor, b: Tensor, axis: int
    ) -> Tensor:
        """`seam_cost` where the gaps are known. `a` and `b` are the two patches' indices at `s`."""
        if self.custom_cost is not None:
            return self.custom_cost(gap_at_s, gap_at_t, a, b)
        gradients = None
        if self._gradients:
            of_a, of_b = (take_columns(self._gradients[axis][None], x.clamp(min=0)) for x in (a, b))
            gradients = (of_a + of_b)[0]
        cost = matching_cost(gap_at_s, gap_at_t, gradients)
        return cost.mul_(self.time_weight) if axis == 0 else cost


def take_columns(table: Tensor, index: Tensor) -> Tensor:
    """`table.flatten(1)[:, index]`; gathering is two to three times faster than indexing."""
    taken = table.flatten(1).gather(1, index.flatten().long().expand(len(table), -1))
    return taken.view(len(table), *index.shape)
