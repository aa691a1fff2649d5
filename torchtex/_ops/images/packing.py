"""Several sources laid out in one array, so that a single integer names any of their pixels."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torchtex._ops.constants import uploaded


class Packing:
    """Grids of any `shapes`, one after another along the first axis, each with a `border` round it.

    Attributes:
        grid: The array's shape.
        strides: A pixel's index is the sum of its coordinates in the array times these.
        corners: Each source's first pixel in the array.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], border: int, device: torch.device) -> None:
        depths, *sides = zip(*([n + 2 * border for n in shape] for shape in shapes), strict=True)
        self.grid = [sum(depths), *map(max, sides)]
        self.strides = [math.prod(self.grid[axis + 1 :]) for axis in range(len(self.grid))]
        tops = list(accumulate(depths[:-1], initial=border))
        self.corners = [(top, *[border] * len(sides)) for top in tops]
        self.tops, self._border = uploaded(tuple(tops), torch.int64, device), border

    def locate(self, index: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The source of each index, and its int64 coordinates there, axis by axis."""
        places, rest = [], index
        for stride in self.strides[:-1]:
            places.append(rest // stride)
            rest = rest - places[-1] * stride
        depth, *others = (each.long() for each in (*places, rest))
        source = torch.bucketize(depth, self.tops[1:], right=True)
        return source, [depth - self.tops[source], *(each - self._border for each in others)]
