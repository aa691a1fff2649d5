"""Strokes, bucket fills and gradients on a layer `(K, H, W)`."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import from_amount, to_amount
from torchtex._ops.images.morphology import run_numbers

Region = tuple[slice, slice]  # rows and columns
Point = Sequence[float]  # x and y, where pixels' centres lie at halves

_SMALLEST_RADIUS = 0.75  # A dab then covers the nearest pixel's centre, wherever it lies.


class Dab(NamedTuple):
    x: float
    y: float
    radius: float


class Stroke:
    """How fully a brush has covered each pixel. Passing over a pixel again adds nothing.

    So the coverage does not depend on how the points are divided among calls of `extend`.
    """

    def __init__(self, shape: Sequence[int], wraps: bool) -> None:
        self.coverage, self._wraps = torch.zeros(*shape), wraps
        self._last: list[Dab] = []

    def extend(self, points: Sequence[Point], size: float, softness: float) -> Region | None:
        """Continue through points, which may have a pressure too, and return the region touched."""
        dabs = [Dab(x, y, max(size / 2 * min([1, *p]), _SMALLEST_RADIUS)) for x, y, *p in points]
        path, self._last = (self._last or dabs[:1]) + dabs, dabs[-1:]
        segments = [copy for pair in pairwise(path) for copy in self._copies(*pair)]
        touched = [region for pair in segments if (region := self._draw(*pair, softness))]
        if not touched:
            return None
        rows, columns = zip(*touched, strict=True)
        return _hull(rows), _hull(columns)

    def lift(self) -> None:
        """Do not join the next point to the last."""
        self._last = []

    def _copies(self, a: Dab, b: Dab) -> list[tuple[Dab, Dab]]:
        """The segment, and on a tile also its repeats in the neighboring tiles."""
        if not self._wraps:
            return [(a, b)]
        height, width = self.coverage.shape
        lefts = [(n - b.x // width) * width for n in (-1, 0, 1)]
        tops = [(n - b.y // height) * height for n in (-1, 0, 1)]
        return [
            (Dab(a.x + x, a.y + y, a.radius), Dab(b.x + x, b.y + y, b.radius))
            for x, y in product(lefts, tops)
        ]

    def _draw(self, a: Dab, b: Dab, softness: float) -> Region | None:
        reach, (height, width) = max(a.radius, b.radius) + 1, self.coverage.shape
        rows, columns = _span(a.y, b.y, reach, height), _span(a.x, b.x, reach, width)
        if rows.start >= rows.stop or columns.start >= columns.stop:
            return None
        x, y = _centres((rows, columns))
        along = _along(x, y, a, b)
        distance = torch.hypot(x - a.x - along * (b.x - a.x), y - a.y - along * (b.y - a.y))
        radius = a.radius + along * (b.radius - a.radius)
        # Even a hard brush fades over one pixel, so that its outline is smooth.
        depth = ((radius + 0.5 - distance) / (radius * softness).clamp(min=1)).clamp(0, 1)
        self.coverage[rows, columns].clamp_(min=depth * depth * (3 - 2 * depth))
        return rows, columns


def whole(shape: Sequence[int]) -> Region:
    return slice(0, shape[0]), slice(0, shape[1])


def blended(under: Tensor, ink: Tensor, coverage: Tensor, *, hard: bool = False) -> Tensor:
    """`ink` laid over `under`, both of one dtype. A hard edge leaves no values in between."""
    share = (coverage >= 0.5).float() if hard else coverage
    return from_amount(to_amount(under) * (1 - share) + to_amount(ink) * share, under.dtype)


def ramp(shape: Sequence[int], start: Point, end: Point) -> Tensor:
    """`(H, W)`: 0 up to `start`, rising to 1 at `end`."""
    return _along(*_centres(whole(shape)), start, end)


def connected_area(layer: Tensor, point: Point, tolerance: int) -> Tensor:
    """Bool `(H, W)`: the pixels joined to `point` by values within `tolerance` of its own."""
    column, row = int(point[0] // 1), int(point[1] // 1)
    reached = torch.zeros(layer.shape[1:], dtype=torch.bool)
    if not (0 <= row < layer.shape[1] and 0 <= column < layer.shape[2]):
        return reached
    alike = ((layer.short() - layer[:, row, column, None, None]).abs() <= tolerance).all(0)
    runs = run_numbers(alike), run_numbers(alike.T).T
    reached[row, column], count = True, 0
    # Spreading along whole rows and columns takes a round for each bend, not for each pixel.
    while count < (count := int(reached.sum())):
        for numbers in runs:
            met = torch.zeros(alike.numel() + 1, dtype=torch.bool)
            met[numbers[reached]] = True
            reached = met[numbers] & alike
    return reached


def _centres(region: Region) -> tuple[Tensor, Tensor]:
    y, x = (torch.arange(each.start, each.stop) + 0.5 for each in region)
    return x, y[:, None]


def _along(x: Tensor, y: Tensor, a: Point, b: Point) -> Tensor:
    """Where the nearest point of a segment lies, from 0 at `a` to 1 at `b`."""
    across, down = b[0] - a[0], b[1] - a[1]
    return (((x - a[0]) * across + (y - a[1]) * down) / max(across**2 + down**2, 1e-9)).clamp(0, 1)


def _span(a: float, b: float, reach: float, side: int) -> slice:
    return slice(max(int(min(a, b) - reach), 0), min(int(max(a, b) + reach) + 1, side))


def _hull(spans: Sequence[slice]) -> slice:
    return slice(min(each.start for each in spans), max(each.stop for each in spans))
