"""Rectangles of points on an unbounded grid, and random numbers that belong to those points."""

from typing import NamedTuple

import torch
from torch import Tensor

_MIXERS = (0x3C79AC492BA7B653, 0x1C69B3F74AC4AE35)  # odd, with well-spread bits


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    def grown(self, margin: int) -> "Window":
        top, left, height, width = self
        return Window(top - margin, left - margin, height + 2 * margin, width + 2 * margin)

    def parents(self) -> "Window":
        """The points of a grid of twice the spacing between which these lie."""
        top, left = self.top // 2, self.left // 2
        bottom, right = (self.top + self.height) // 2, (self.left + self.width) // 2
        return Window(top, left, bottom - top + 1, right - left + 1)

    def cells(self, spacing: int) -> "Window":
        """The pixels within `spacing` of these points, which lie that far apart."""
        top, left, height, width = self
        return Window._make(spacing * n for n in (top - 1, left - 1, height + 1, width + 1))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def tiles(self, side: int) -> list["Window"]:
        """Row by row; those at the bottom and right may be smaller."""
        return [
            Window(
                self.top + y, self.left + x, min(side, self.height - y), min(side, self.width - x)
            )
            for y in range(0, self.height, side)
            for x in range(0, self.width, side)
        ]

    def axes(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rows `(H,)` and the columns `(W,)`."""
        return (
            torch.arange(self.top, self.top + self.height, device=device),
            torch.arange(self.left, self.left + self.width, device=device),
        )


def hashed(window: Window, device: torch.device, *seeds: int) -> Tensor:
    """int64 `(H, W)` of 63 random bits, which depend on the seeds and the position alone."""
    key = 0
    for seed in seeds:
        key = (key + seed + 1) * _MIXERS[0] % 2**61
        key ^= key >> 29
    rows, columns = window.axes(device)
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
