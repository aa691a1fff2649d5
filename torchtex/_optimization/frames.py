"""The output's windows, and how they map to the source: along its axes, or along a field.

Each item of a batch has its own size of window. The lattice has room for the item with the most
windows, and the other items use its middle.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.constants import uploaded
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.fields import rotate
from torchtex._ops.search.pooling import PooledWindows, box_side, local_means, spaced_steps

_ENERGY_UNIT = 2.0**-20  # Sums of whole units are exact, so they do not depend on unused windows.


class Spacing(NamedTuple):
    """One item's windows along an axis. Window `i` starts at `i * span // gaps - margin`."""

    size: int
    windows: int
    span: int
    gaps: int
    margin: int

    @classmethod
    def of(cls, side: int, wraps: bool, size: int, margin: int) -> "Spacing":
        """Windows at most half their size apart. A ring of them has an even count."""
        if wraps:
            count = 2 * math.ceil(side / size)
            return cls(size, count, side, count, 0)
        span = max(side + 2 * margin - size, 0)
        gaps = math.ceil(span / (size // 2))
        return cls(size, gaps + 1, max(span, 1), max(gaps, 1), margin)


class Axis:
    """The windows along one axis of the output. An earlier and a later one cover each pixel.

    Attributes:
        length: `n`, the most windows that an item has.
        count, first: `(B, 1)`: how many windows each item has, and the number of its first.
        used, starts: `(B, n)`: whether the item has each window, and the pixel where it starts.
    """

    def __init__(self, side: int, wraps: bool, spacings: Sequence[Spacing], table: Tensor) -> None:
        """`table` `(B, 5, 1)` holds the `spacings` on the device."""
        self.side, self.wraps, self.length = side, wraps, max(each.windows for each in spacings)
        self.size, self.count, self._span, self._gaps, self._margin = table.unbind(1)
        self.first, self._last = self.length // 2 - self.count // 2, self.count - 1
        numbers = torch.arange(self.length, device=table.device) - self.first
        nearest = numbers.clamp(min=0).minimum(self._last)
        self.used, self.starts = numbers == nearest, self._start(nearest) - self._margin

    @cached_property
    def cover(self) -> tuple[Tensor, Tensor]:
        """`(B, 2, side)`: each pixel's two windows, which may be one, and its place in them."""
        pixels = torch.arange(self.side, device=self.size.device) + self._margin
        later = (((pixels + 1) * self._gaps - 1) // self._span).minimum(self._last)
        earlier = later - 1 if self.wraps else (later - 1).clamp_(min=0)
        pair = torch.stack([earlier.where(pixels - self._start(earlier) < self.size, later), later])
        windows = (pair % self.count if self.wraps else pair) + self.first
        return windows.transpose(0, 1), (pixels - self._start(pair)).transpose(0, 1)

    def place(self, pixels: Tensor) -> Tensor:
        """The `pixels` inside the output, by wrapping or else by clamping."""
        return pixels % self.side if self.wraps else pixels.clamp(0, self.side - 1)

    def depths(self) -> Tensor:
        """`(B, 2, side)`: how far each pixel is from the nearer end of its windows."""
        offsets = self.cover[1]
        return offsets.minimum((self.size - 1)[:, None] - offsets)

    def deepest(self) -> list[Tensor]:
        """`(B, 1, side)`: of the `cover`, the window that each pixel lies deepest in."""
        deeper = self.depths().argmax(1, keepdim=True)
        return [each.gather(1, deeper) for each in self.cover]

    def _start(self, numbers: Tensor) -> Tensor:
        return numbers * self._span // self._gaps


class AxisAlignedFrame:
    """A lattice of `N` output windows, in row-major order, which copy the atlas without rotation.

    Attributes:
        sizes, size: Each item's side of window, as numbers and as a tensor `(B, 1)`.
        used: Bool `(B, N)`: the windows that each item has.
        origins: `(B, N, 2)`: the first row and column of each window.
    """

    def __init__(
        self,
        atlas: Atlas,
        shape: Sequence[int],
        wrap: Sequence[bool],
        sizes: Sequence[int],
        samples: int,
        overhang: float = 0.0,
    ) -> None:
        """The outermost windows reach past the output by the share `overhang` of their side."""
        self.atlas, self.sizes, self.samples = atlas, sizes, samples
        axes = list(zip(shape, wrap, strict=True))
        spacings = [tuple(Spacing.of(*x, n, int(n * overhang)) for n in sizes) for x in axes]
        tables = uploaded(tuple(spacings), torch.int64, atlas.pixels.device)[..., None].unbind()
        self.rows, self.columns = map(Axis, shape, wrap, spacings, tables)
        self.size = self.rows.size
        self.used = (self.rows.used[..., None] & self.columns.used[:, None]).flatten(1)
        starts = torch.broadcast_tensors(self.rows.starts[..., None], self.columns.starts[:, None])
        self.origins = torch.stack(starts, 3).flatten(1, 2)

    def windows_of(self, atlas: Atlas) -> PooledWindows:
        """The source's windows of this frame's size. `atlas` has the indices of the frame's own."""
        return PooledWindows(atlas, self.size, self._border(), self.samples)

    @cached_property
    def points(self) -> tuple[Tensor, Tensor]:
        """The output's rows and columns where samples land. They broadcast to `(B, N, S, S)`."""
        steps, batch = spaced_steps(self.size, self.samples), len(self.sizes)
        down, across = self._to_output(steps.view(batch, 1, -1, 1), steps.view(batch, 1, 1, -1))
        tops, lefts = self.origins.view(batch, -1, 1, 1, 2).unbind(4)
        return tops + down, lefts + across

    @cached_property
    def places(self) -> Tensor:
        """`(B, N, S * S)`: the `points` as flat pixels inside the output."""
        rows, columns = self.rows.place(self.points[0]), self.columns.place(self.points[1])
        return columns.add(rows, alpha=self.columns.side).flatten(2)

    @cached_property
    def deepest(self) -> tuple[Tensor, Tensor]:
        """`(B, H, W)`: the window that each pixel lies deepest in, and its `offsets` there."""
        (rows, down), (columns, across) = self.rows.deepest(), self.columns.deepest()
        windows = self.number(rows.mT, columns)
        return windows, self.offsets(windows, down.mT, across)

    def sampled(self, values: Tensor) -> Tensor:
        """`(B, N, S * S, G)`: a map `(B, H, W, G)` at the `places`."""
        places = self.places.view(len(values), -1, 1).expand(-1, -1, values.shape[3])
        return values.flatten(1, 2).gather(1, places).view(*self.places.shape, -1)

    def pooled(self, values: Tensor) -> Tensor:
        """The same for its local means, as the source's windows are described."""
        return self.sampled(local_means(values, box_side(self.size, self.samples)))

    def number(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The windows in those rows and columns of the lattice."""
        return columns.add(rows, alpha=self.columns.length)

    def offsets(self, windows: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """From a match's corner, the atlas index that a pixel of one of the `windows` copies.

        The pixel is `down` and `across` from the window's origin. All three broadcast.
        """
        return across.add(down, alpha=self.atlas.width)

    def per_window(self, table: Tensor) -> Tensor:
        """`(B, N, ...)`: a row of random numbers `(B, T, ...)` for each window.

        An item gets the same rows whatever the lattice's size. `T` should be a prime.
        """
        rows, columns = from_middle(self.rows.length, self.columns.length, table.device)
        return table.index_select(1, (rows * (rows + 37) + columns).flatten() % table.shape[1])

    def mean(self, errors: Tensor, windows: Tensor) -> Tensor:
        """`(B,)`: the mean of `errors` `(B, N)` where the bool `windows` are true."""
        units = (errors / _ENERGY_UNIT).long().mul_(windows).sum(1)
        return units.float() / windows.sum(1).clamp_(min=1) * _ENERGY_UNIT

    def _border(self) -> Tensor:
        return torch.zeros_like(self.size)

    def _to_output(self, down: Tensor, across: Tensor) -> Sequence[Tensor]:
        return down, across


class OrientedFrame(AxisAlignedFrame):
    """The same, with each window rotated so that the source's rows follow a field `(B, H, W)`.

    Indices name the nearest source pixel. `subpixel` gives the remainder of that rounding.
    """

    def follow(self, field: Tensor) -> "OrientedFrame":
        """Give each window the angle at its centre."""
        rows, columns = (self.origins + self.size[..., None] // 2).unbind(2)
        centres = self.rows.place(rows) * self.columns.side + self.columns.place(columns)
        self._angles = field.flatten(1).gather(1, centres)
        return self

    def offsets(self, windows: Tensor, down: Tensor, across: Tensor) -> Tensor:
        steps = self._rotated(down, across, -take_each(self._angles, windows)).round_().long()
        rows, columns = (steps + _for_each_item(self._border(), steps)).unbind(-1)
        return super().offsets(windows, rows, columns)

    def subpixel(self, windows: Tensor, down: Tensor, across: Tensor) -> Tensor:
        """`(..., 3)`: the sub-pixel row and column that `offsets` leaves out, and the angle."""
        angles = take_each(self._angles, windows)
        steps = self._rotated(down, across, -angles)
        return torch.cat([steps - steps.round(), angles[..., None]], -1)

    def _border(self) -> Tensor:
        borders = tuple((room_to_rotate(size),) for size in self.sizes)
        return uploaded(borders, torch.int64, self.size.device)

    def _to_output(self, down: Tensor, across: Tensor) -> Sequence[Tensor]:
        return self._rotated(down, across, self._angles[..., None, None]).round_().long().unbind(-1)

    def _rotated(self, down: Tensor, across: Tensor, angles: Tensor) -> Tensor:
        steps = torch.stack(torch.broadcast_tensors(down, across), -1)
        middle = _for_each_item((self.size.float() - 1) / 2, steps)
        return rotate(steps - middle, angles) + middle


def room_to_rotate(size: int) -> int:
    """The border around a window that holds it at any angle, with the taps that resample it."""
    return math.ceil(size * (math.sqrt(2) - 1) / 2) + 2


def from_middle(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows `(height, 1)` and columns `(width,)` of a lattice, counted from its middle."""
    rows, columns = (torch.arange(-(n // 2), n - n // 2, device=device) for n in (height, width))
    return rows[:, None], columns


def _for_each_item(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.ndim - 1))
