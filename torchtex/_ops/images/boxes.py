"""Boxes on a grid of any dimension, which may extend past the grid's borders."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

Slices = tuple[slice, ...]


class Box(NamedTuple):
    """An axis-aligned box: its first position and its length along each axis."""

    start: tuple[int, ...]
    size: tuple[int, ...]

    @classmethod
    def of(cls, start: Iterable[int], size: Iterable[int]) -> "Box":
        return cls(tuple(map(int, start)), tuple(map(int, size)))

    @property
    def slices(self) -> Slices:
        return tuple(slice(a, a + n) for a, n in zip(self.start, self.size, strict=True))

    @property
    def centre(self) -> tuple[int, ...]:
        return tuple(a + n // 2 for a, n in zip(self.start, self.size, strict=True))

    def moved(self, by: Sequence[int], sign: int = 1) -> "Box":
        return Box.of([a + sign * b for a, b in zip(self.start, by, strict=True)], self.size)

    def grown(self, margin: int) -> "Box":
        return Box.of([a - margin for a in self.start], [n + 2 * margin for n in self.size])

    def union(self, other: "Box") -> "Box":
        """The smallest box that holds both."""
        start = list(map(min, self.start, other.start))
        ends = [max(a.stop, b.stop) for a, b in zip(self.slices, other.slices, strict=True)]
        return Box.of(start, [end - first for end, first in zip(ends, start, strict=True)])

    def within(self, other: "Box") -> "Box":
        """The intersection with `other`."""
        return self.moved(other.start, -1).clipped(other.size).moved(other.start)

    def clipped(self, shape: Sequence[int], wrap: Sequence[bool] | None = None) -> "Box":
        """The part inside a grid of `shape`. Axes that wrap are not clipped."""
        spans = [
            (a, a + n) if wraps else (max(a, 0), min(a + n, side))
            for a, n, side, wraps in zip(*self, shape, wrap or [False] * len(shape), strict=True)
        ]
        return Box.of([a for a, _ in spans], [max(b - a, 0) for a, b in spans])

    def pieces(self, shape: Sequence[int], wrap: Sequence[bool]) -> Iterator[tuple[Slices, Slices]]:
        """The parts of the box that lie on the grid, each as slices of the grid and of the box."""
        axes = []
        for start, size, side, wraps in zip(*self, shape, wrap, strict=True):
            periods = range(start // side * side, start + size, side) if wraps else [0]
            spans = [(max(start, at), min(start + size, at + side), at) for at in periods]
            axes.append(
                [
                    (slice(a - at, b - at), slice(a - start, b - start))
                    for a, b, at in spans
                    if a < b
                ]
            )
        for parts in product(*axes):
            yield tuple(part[0] for part in parts), tuple(part[1] for part in parts)

    def view(self, values: Tensor) -> Tensor:
        """A view of this box in `values` `(C, *grid)`. The box must lie inside the grid."""
        return values[(slice(None), *self.slices)]

    def read(self, grid: Tensor, wrap: Sequence[bool] | None = None, outside: float = 0) -> Tensor:
        """A copy of this box in the last axes of `grid`, with `outside` beyond the borders."""
        dims = len(self.size)
        lead = (slice(None),) * (grid.ndim - dims)
        part = grid.new_full((*grid.shape[:-dims], *self.size), outside)
        for there, here in self.pieces(grid.shape[-dims:], wrap or [False] * dims):
            part[lead + here] = grid[lead + there]
        return part

    def write(self, grid: Tensor, wrap: Sequence[bool], part: Tensor) -> None:
        """Copy `part` `(*size)` into this box of `grid`, dropping what lies beyond the borders."""
        for there, here in self.pieces(grid.shape, wrap):
            grid[there] = part[here]

    def flat(self, strides: Sequence[int], device: torch.device) -> Tensor:
        """int32 `(*size)`: the flat index `sum_d position[d] * strides[d]` of each position."""
        total = torch.zeros((), dtype=torch.int32, device=device)
        for start, size, stride in zip(*self, strides, strict=True):
            steps = torch.arange(start, start + size, dtype=torch.int32, device=device)
            total = total[..., None] + steps * stride
        return total


def bounding_box(mask: Tensor) -> Box:
    """The smallest box that holds the true pixels, of which there must be some."""
    rows, columns = (mask.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    return Box((rows[0], columns[0]), (rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]))


def block_sums(values: Tensor, block: Sequence[int]) -> Tensor:
    """Sums over the whole blocks of the last axes; a remainder is dropped."""
    for axis, side in enumerate(block, values.ndim - len(block)):
        if side > 1:
            whole = values.narrow(axis, 0, values.shape[axis] // side * side)
            parts = whole.unflatten(axis, (-1, side)).unbind(axis + 1)
            values = sum(parts[1:], parts[0])
    return values


def cell_sums(grid: Tensor, cell: Sequence[int]) -> Tensor:
    """Like `block_sums`, but keeps a remainder as a smaller cell. Bools are summed by "or"."""
    padded = [-(-side // step) * step for side, step in zip(grid.shape, cell, strict=True)]
    return block_sums(Box.of([0] * grid.ndim, padded).read(grid), cell)


def shifted(boxes: Tensor, axis: int, shift: int) -> Tensor:
    """Boxes `(N, h, w)` moved down or right by `shift`; arbitrary values enter at the rim."""
    # Without an axis the tensor rolls as one row, which is several times faster.
    return boxes.roll(shift if axis else shift * boxes.shape[-1])
