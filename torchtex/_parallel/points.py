"""Rectangles of points on an unbounded grid, and random numbers hashed from their positions."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

_MIXERS = (0x3C79AC492BA7B653, 0x1C69B3F74AC4AE35)  # odd, with well-spread bits

Number = TypeVar("Number", int, Tensor)


class Window(NamedTuple):
    """A rectangle of the output, in pixels or in one level's points."""

    top: int
    left: int
    height: int
    width: int

    def grown(self, margin: int) -> "Window":
        top, left, height, width = self
        return Window(top - margin, left - margin, height + 2 * margin, width + 2 * margin)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The slices that cut this window out of an array that covers `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def tiles(self, side: int) -> list["Window"]:
        """Squares of `side` that cover it, row by row. The last ones may be smaller."""
        top, left, height, width = self
        return [
            Window(top + y, left + x, min(side, height - y), min(side, width - x))
            for y in range(0, height, side)
            for x in range(0, width, side)
        ]

    def axes(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rows `(H,)` and the columns `(W,)`."""
        return (
            torch.arange(self.top, self.top + self.height, device=device),
            torch.arange(self.left, self.left + self.width, device=device),
        )


class Axis(NamedTuple):
    """Evenly spread points on an unbounded line: `points` of them in every `length` pixels."""

    length: int
    points: int
    wraps: bool

    @classmethod
    def of(cls, spacing: int, period: int | None) -> "Axis":
        """Points about `spacing` apart. A `period` gets an even number, for the subpasses."""
        if period is None:
            return cls(spacing, 1, False)
        if spacing == 1:
            return cls(period, period, True)
        return cls(period, 2 * -(-period // (2 * spacing)), True)

    def pixel(self, point: Number) -> Number:
        return point * self.length // self.points

    def before(self, pixel: Number) -> Number:
        """The last point at or before that pixel."""
        return ((pixel + 1) * self.points - 1) // self.length


class Points:
    """A window of one level's points, which lie `spacing` pixels apart, or a little closer.

    Attributes:
        pixels: The output's rows `(H,)` and columns `(W,)` on which the points lie.
    """

    def __init__(self, window: Window, axes: Sequence[Axis], device: torch.device) -> None:
        self.window, self.axes, self.device = window, axes, device
        self._numbers = window.axes(device)
        self.pixels = [axis.pixel(n) for axis, n in zip(axes, self._numbers, strict=True)]

    def grown(self, margin: int) -> "Points":
        return Points(self.window.grown(margin), self.axes, self.device)

    def parents(self, axes: Sequence[Axis]) -> "Points":
        """The points of the coarser `axes` that surround these."""
        spans = []
        for n, (coarse, own) in enumerate(zip(axes, self.axes, strict=True)):
            start, side = self.window[n], self.window[2 + n]
            first, last = (coarse.before(own.pixel(point)) for point in (start, start + side - 1))
            spans.append((first, last - first + 2))
        (top, height), (left, width) = spans
        return Points(Window(top, left, height, width), axes, self.device)

    def hashed(self, *seeds: int) -> Tensor:
        """int64 `(H, W)` of 63 random bits, which depend on the seeds and the position alone."""
        key = 0
        for seed in seeds:
            key = (key + seed + 1) * _MIXERS[0] % 2**61
            key ^= key >> 29
        rows, columns = (
            n % axis.points if axis.wraps else n
            for axis, n in zip(self.axes, self._numbers, strict=True)
        )
        return _mix(_mix(rows + key)[:, None] + _mix(columns - key))


def bits(hashes: Tensor, count: int, width: int) -> Tensor:
    """`(count, *hashes.shape)`: numbers below `2 ** width`, from different bits of each hash."""
    shifts = torch.arange(0, count * width, width, device=hashes.device)
    return (hashes >> shifts.view(-1, *[1] * hashes.ndim)).bitwise_and_(2**width - 1)


def _mix(values: Tensor) -> Tensor:
    for mixer in _MIXERS:
        values = (values * mixer).bitwise_and_(2**63 - 1)
        values ^= values >> 31
    return values
