"""The pictures that patches are cut from, and what a seam between two of their pixels costs."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtex._ops.cuts.seam_cost import colour_distance, matching_cost
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.packing import Packing

SEAM_COSTS = ("gradient", "difference")
_STEEPEST = 1.2  # a stronger gradient hides no more, and would let glaring seams through
_FLAT = 0.1  # added to the gradients, in units of the data's spread: flat areas stay finite


# From the colour gaps at an edge's two ends, and each patch's index at its start.
SeamCost = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


class SourceTable:
    """Sheets `(C, *grid)` of any dimension in one table, so that an int32 names any pixel.

    Each sheet's border is repeated once, so every pixel has neighbors. That is how old seams are
    remembered: the two indices at a seam tell what both patches hold on its other side.

    Attributes:
        own_cost: If set, it takes the place of the paper's seam costs.
    """

    def __init__(self, sheets: Sequence[Tensor], seam_cost: str, time_weight: float = 1) -> None:
        """`time_weight` scales the cost of seams across the first axis."""
        self._time_weight = time_weight
        self.shapes = [tuple(sheet.shape[1:]) for sheet in sheets]
        self.device = sheets[0].device
        self._packing = Packing(self.shapes, 1, self.device)
        grid, self.strides, self._corners = (
            self._packing.grid,
            self._packing.strides,
            self._packing.corners,
        )
        if math.prod(grid) >= 2**31:
            raise ValueError(
                f"the sources and their transformed copies take {math.prod(grid):,} pixels, past "
                "the limit of 2^31; use smaller sources or fewer transforms"
            )
        self._values = sheets[0].new_zeros(len(sheets[0]), *grid)
        for sheet, corner, shape in zip(sheets, self._corners, self.shapes, strict=True):
            Box(corner, shape).view(self._values).copy_(sheet)
            rimmed = Box(corner, shape).grown(1).view(self._values)
            for axis in range(1, sheet.ndim):
                rimmed.select(axis, 0).copy_(rimmed.select(axis, 1))
                rimmed.select(axis, -1).copy_(rimmed.select(axis, -2))
        self.own_cost: SeamCost | None = None
        self._gradient_magnitudes = None
        if seam_cost == "gradient":
            self._gradient_magnitudes = [
                self._gradient_magnitude(stride) for stride in self.strides
            ]

    def sheet(self, number: int) -> Tensor:
        return Box(self._corners[number], self.shapes[number]).view(self._values)

    def indices(self, number: int, box: Box) -> Tensor:
        """The index of each pixel in a box of a sheet; -1 outside the sheet."""
        inside = box.clipped(self.shapes[number])
        found = inside.moved(self._corners[number]).flat(self.strides, self.device)
        return found if inside == box else box.moved(inside.start, -1).read(found, outside=-1)

    def windows(self, sheets: Tensor, corners: Tensor, side: int) -> Tensor:
        """Indices `(N, side, side)` of squares at `corners` `(N, 2)` of sheets; -1 outside."""
        shapes, origins = (
            torch.tensor(each, device=self.device)[sheets, :, None]
            for each in (self.shapes, self._corners)
        )
        places = corners[:, :, None] + torch.arange(side, device=self.device)
        inside, (rows, columns) = (
            (places >= 0) & (places < shapes),
            (places + origins).int().unbind(1),
        )
        index = rows[:, :, None] * self.strides[0] + columns[:, None]
        return index.masked_fill_(~(inside[:, 0, :, None] & inside[:, 1, None]), -1)

    def locate(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The sheet `(*grid)` of each index, and its place `(D, *grid)` there."""
        number, places = self._packing.locate(index)
        return number, torch.stack(places)

    def read(self, index: Tensor) -> Tensor:
        """The values `(C, *grid)` of pixels; arbitrary where the index is -1."""
        return take_columns(self._values.flatten(1), index.clamp(min=0))

    def seam(self, s: Tensor, t: Tensor, axis: int) -> Tensor:
        """What it costs for pixel `t` of patch `B` to follow pixel `s` of `A`; 0 if either is -1.

        That is `M = |A(s) - B(s)| + |A(t) - B(t)|` (Kwatra et al. 2003, Equation 1), or with
        gradients Equation 5: `M / (|G_A(s)| + |G_A(t)| + |G_B(s)| + |G_B(t)| + 0.1)`,
        where each patch's two gradients count for at most 1.2.
        """
        stride, first = self.strides[axis], self.strides[0]
        a, b = s.clamp(min=first), t.clamp(min=first) - stride
        table = self._values.flatten(1)
        ends = (take_columns(table, torch.stack([each, each + stride])) for each in (a, b))
        near, far = colour_distance(*ends)
        return self.edge_cost(near, far, a, b, axis).mul_((s >= 0) & (t >= 0))

    def edge_cost(self, near: Tensor, far: Tensor, a: Tensor, b: Tensor, axis: int) -> Tensor:
        """`seam` from the gaps at the edge's two ends, and both patches' indices at its start."""
        if self.own_cost is not None:
            return self.own_cost(near, far, a, b)
        return matching_cost(near, far, self._divisor(a, axis) + self._divisor(b, axis))

    def _divisor(self, index: Tensor, axis: int) -> Tensor:
        """One patch's half of the divisor in `seam`, for the edges that start at pixels."""
        weight = self._time_weight if axis == 0 else 1
        if self._gradient_magnitudes is None:
            return torch.full_like(index, 0.5 / weight, dtype=torch.float32)
        return take_columns(self._gradient_magnitudes[axis][None], index.clamp(min=0))[0].div_(
            weight
        )

    def _gradient_magnitude(self, stride: int) -> Tensor:
        """`|G(s)| + |G(t)|` for the edge from each pixel; `|G|` is the mean of its two steps."""
        table = self._values.flatten(1)
        steps = torch.zeros_like(table[0])
        for channel in table:
            steps[:-stride] += (channel[stride:] - channel[:-stride]).square_()
        steps.sqrt_()
        return (
            steps.add((steps.roll(stride) + steps.roll(-stride)).div_(2))
            .clamp_(max=_STEEPEST)
            .add_(_FLAT / 2)
        )


def take_columns(table: Tensor, index: Tensor) -> Tensor:
    """`table[:, index]`; gathering is two to three times faster than indexing."""
    taken = table.gather(1, index.flatten().long().expand(len(table), -1))
    return taken.view(len(table), *index.shape)
