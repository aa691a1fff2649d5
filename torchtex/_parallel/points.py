"""Rectangles of points on an unbounded grid, and random numbers hashed from their positions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MIXERS = (0x3C79AC492BA7B653, 0x1C69B3F74AC4AE35)  # odd, with well-spread bits

Span = tuple[int, int]  # the first and the last of a run of pixels or points


class Window(NamedTuple):
    """A rectangle of the output, in pixels."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def spanning(cls, rows: Span, columns: Span) -> "Window":
        return cls(rows[0], columns[0], rows[1] - rows[0] + 1, columns[1] - columns[0] + 1)

    def spans(self) -> tuple[Span, Span]:
        return (self.top, self.top + self.height - 1), (self.left, self.left + self.width - 1)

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

    def axes(self, device: torch.device, stride: int = 1) -> list[Tensor]:
        """Every `stride`-th of its rows `(1, H)` and of its columns `(1, W)`."""
        return [torch.arange(a, b + 1, stride, device=device)[None] for a, b in self.spans()]


def sent(values: Sequence[Any], device: torch.device) -> Tensor:
    """Whole numbers as a tensor on the device. The host does not wait for them to arrive."""
    return torch.tensor(values, device="cpu").to(device, non_blocking=device.type == "cuda")


def per_item(values: Sequence[int], device: torch.device, ndim: int = 2) -> Any:
    """Each item's value as a tensor `(B, 1, ...)` with `ndim` axes, or one int if all are equal."""
    if len(set(values)) == 1:
        return values[0]
    return sent(values, device).view(-1, *[1] * (ndim - 1))


class Axis(NamedTuple):
    """Evenly spread points on an unbounded line: `points` of them in every `length` pixels.

    Its numbers, and those that its methods take, are ints or tensors.
    """

    length: Any
    points: Any
    wraps: bool

    @classmethod
    def of(cls, spacing: int, period: int | None) -> "Axis":
        """Points about `spacing` apart. A `period` gets an even number, for the subpasses."""
        if period is None:
            return cls(spacing, 1, False)
        return cls(period, 2 * -(-period // (2 * spacing)), True)

    def pixel(self, point: Any) -> Any:
        return point * self.length // self.points if self.wraps else point * self.length

    def before(self, pixel: Any) -> Any:
        """The last point at or before that pixel."""
        return ((pixel + 1) * self.points - 1 if self.wraps else pixel) // self.length


class Line:
    """One axis of a level's points: those around some pixels, and `margin` more at both ends.

    Items of a batch may have different `spacings`. All then get as many points as the finest needs.

    Attributes:
        axis, start: The items' axes and their first points, as `per_item` gives them.
        count: The number of points.
        parity: Whether the first point is odd. It is the same for all items.
        span: The first and the last pixel that any point lies on.
        pixels: `(B or 1, count)`: the pixels that the points lie on.
    """

    def __init__(
        self,
        spacings: Sequence[int],
        period: int | None,
        around: Span,
        margin: int,
        device: torch.device,
    ) -> None:
        axes = [Axis.of(spacing, period) for spacing in spacings]
        starts = [axis.before(around[0]) - margin for axis in axes]
        self.parity = starts[0] % 2
        starts = [start - (start - self.parity) % 2 for start in starts]
        pairs = list(zip(axes, starts, strict=True))
        self.count = max(axis.before(around[1]) + 2 + margin - start for axis, start in pairs)
        self.span = (
            min(axis.pixel(start) for axis, start in pairs),
            max(axis.pixel(start + self.count - 1) for axis, start in pairs),
        )
        lengths, points, wraps = zip(*axes, strict=True)
        self.axis = Axis(per_item(lengths, device), per_item(points, device), wraps[0])
        self.start, self._device = per_item(starts, device), device
        self._numbers = self.numbers(0)
        self.pixels: Tensor = self.axis.pixel(self._numbers)

    def numbers(self, margin: int) -> Tensor:
        """`(B or 1, count + 2 * margin)`: the points' numbers on the unbounded line."""
        return torch.arange(-margin, self.count + margin, device=self._device)[None] + self.start

    def repeating(self) -> Tensor:
        """The points' numbers within their period, if there is one."""
        return self._numbers % self.axis.points if self.axis.wraps else self._numbers


def hashed(lines: Sequence[Line], seeds: Sequence[int], level: int) -> Tensor:
    """int64 `(B or 1, H, W)`: 63 random bits for each point, from its seed, level and position."""
    rows, columns = (line.repeating() for line in lines)
    keys = [(seed + 1) * _MIXERS[0] % 2**61 for seed in seeds]
    key = per_item([((x ^ x >> 29) + level) * _MIXERS[1] % 2**61 for x in keys], rows.device)
    return _mix(_mix(rows + key)[:, :, None] + _mix(columns - key)[:, None])


def bits(hashes: Tensor, start: int, count: int) -> Tensor:
    """Numbers below `2 ** count`, from the bits of each hash that begin at `start`."""
    return (hashes >> start).bitwise_and_(2**count - 1)


def _mix(values: Tensor) -> Tensor:
    for mixer in _MIXERS:
        values.mul_(mixer).bitwise_and_(2**63 - 1).bitwise_xor_(values >> 31)
    return values
