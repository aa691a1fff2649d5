"""One level's points in a window: where they lie, and which coarser points they continue."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples
from torchtex._parallel.frames import QUARTERS, SHIFT, AxisAlignedFrame, Coords, OrientedFrame
from torchtex._parallel.points import Line, Span, Window, bits, hashed, per_item, sent
from torchtex._parallel.search_tables import CODE, Level, Tables
from torchtex._parallel.target import Reader

# A point's hash gives its jitter, then its two shifts, and then its start or its parent.
_SHIFT_BITS = 12
_LAST_BITS = CODE + 2 * _SHIFT_BITS


class OutputSpec(NamedTuple):
    """What a batch of outputs should be.

    Attributes:
        periods: The height and the width after which they repeat; `None` for an axis that does not.
        target: Reads the target control's quantized features.
        field: Reads the angles that the source's rows should take.
        seeds: For each item, the seed of the hashes that give all the jitter.
    """

    periods: Sequence[int | None]
    target: Reader | None
    field: Reader | None
    seeds: Sequence[int]


class Grid:
    """The points that a level needs `around` some rows and columns. No target affects them.

    Attributes:
        lines: Their rows and their columns.
        hashes: `(B or 1, H, W)`: their random bits.
        shifted: Whether they are moved off the regular grid.
    """

    def __init__(
        self, tables: Tables, level: Level, around: Sequence[Span], origin: Window, spec: OutputSpec
    ) -> None:
        """`origin` is any window nearby, from which positions are counted."""
        device, margin, sources = level.keys.device, len(level.searches), len(level.sample)
        self.level, self.coarsest = level, level is tables.levels[0]
        pairs = zip(spec.periods, around, strict=True)
        self.lines = [Line(level.spacings, period, span, margin, device) for period, span in pairs]
        self.hashes = hashed(self.lines, spec.seeds, 0 if self.coarsest else level.spacings[0])
        self.shifted = level.pool is not None
        shifts = _shifts(self.hashes, level.spacings) if self.shifted else None
        first = multiples(sources, len(tables.pixels), 3, device) if sources > 1 else 0
        pixels = [line.pixels for line in self.lines]
        self.frame = frame_of(pixels, shifts, origin, tables.width, first, spec)

    def jitter(self) -> Tensor:
        """`(N,)`: `CODE` random bits for each point."""
        return self.frame.flat(bits(self.hashes, 0, CODE))

    def random_start(self, centres: Tensor) -> Tensor:
        """`(N,)`: what the points store if each takes a random neighborhood."""
        sample, frame = self.level.sample, self.frame
        draws = frame.flat((self.hashes >> _LAST_BITS) % sample.shape[1]).view(len(sample), -1)
        places = take(centres, sample.gather(1, draws).flatten())
        return frame.pack(Coords(places), frame.origins(None))

    def parents_of(self, children: "Grid") -> Tensor:
        """Upsampling: for each child `(N,)`, our point whose patch it continues.

        It is one of the four around the child. If they are shifted, it is the nearest. On a regular
        grid that would give straight seams, so there it is drawn with bilinear probabilities.
        """
        pairs, width = list(zip(self.lines, children.lines, strict=True)), self.frame.shape[2]
        before = [ours.axis.before(theirs.pixels) for ours, theirs in pairs]
        first = self._at(before)
        if self.shifted:
            return self._joint(children.frame, self._nearest(first, children.frame))
        down, across = (
            (theirs.pixels - x.axis.pixel(n)) * 256 // (x.axis.pixel(n + 1) - x.axis.pixel(n))
            for (x, theirs), n in zip(pairs, before, strict=True)
        )
        lower = bits(children.hashes, _LAST_BITS, 8) < down[..., None]
        right = bits(children.hashes, _LAST_BITS + 8, 8) < across[:, None]
        return self._joint(children.frame, first + lower * width + right)

    def covering(self, pixels: Sequence[Tensor], frame: AxisAlignedFrame) -> Tensor:
        """`(N,)`: the point that each pixel continues, in a `frame` with those rows and columns.

        A pixel between two points takes either at random. The nearest would give square seams.
        """
        pairs = list(zip(self.lines, pixels, strict=True))
        before = [line.axis.before(own) for line, own in pairs]
        below, beside = (
            x != line.axis.pixel(n) for (line, x), n in zip(pairs, before, strict=True)
        )
        below, beside = below[..., None].byte(), beside[:, None].byte()
        first, coins = self._at(before), bits(self.hashes, 0, 4).byte().flatten(1)
        batch = max(len(first), len(coins))
        coins = coins.expand(batch, -1).gather(1, first.flatten(1).expand(batch, -1))
        coins = coins.view(batch, *first.shape[1:])
        lower, right = (coins >> beside) & below, (coins >> below + 2) & beside
        return self._joint(frame, (first + right).add_(lower, alpha=self.frame.shape[2]))

    def covered(self, points: Tensor) -> list[Span]:
        """The rows and the columns of the pixels that the `points` `(n,)` may be `covering`."""
        _, height, width = self.frame.shape
        places = torch.stack([points // width % height, points % width])
        ends = torch.stack([places.amin(1) - 1, places.amax(1) + 1], 1).tolist()
        return [
            (line.axis.pixel(line.start + a) + 1, line.axis.pixel(line.start + b) - 1)
            for line, (a, b) in zip(self.lines, ends, strict=True)
        ]

    def _at(self, numbers: Sequence[Tensor]) -> Tensor:
        """`(B or 1, h, w)`: an item's points in those rows and columns of the unbounded grid."""
        rows, columns = (n - line.start for n, line in zip(numbers, self.lines, strict=True))
        return (rows * self.frame.shape[2])[..., None] + columns[:, None]

    def _joint(self, children: AxisAlignedFrame, parents: Tensor) -> Tensor:
        batch, height, width = self.frame.shape
        return children.flat(joint_index(parents, batch, height * width))

    def _nearest(self, first: Tensor, children: AxisAlignedFrame) -> Tensor:
        """Of the four points that begin at `first` `(B or 1, h, w)`, the nearest to each child."""
        steps = sent(
            [down * self.frame.shape[2] + across for down, across in QUARTERS], first.device
        )
        batch = max(map(len, (first, *self.frame.pixels)))
        around = (first[:, None] + steps[:, None, None]).expand(batch, -1, -1, -1)
        found = (
            x.flatten(1).expand(batch, -1).gather(1, around.flatten(1)) for x in self.frame.pixels
        )
        down, across = (
            ours.view(around.shape).sub_(theirs[:, None])
            for ours, theirs in zip(found, children.pixels, strict=True)
        )
        # The quarter's number is kept in the low bits of the distance, so one minimum picks it.
        scores = multiples(4, 1, 3, first.device).addcmul(down, down, value=4)
        least = reduce(torch.minimum, scores.addcmul_(across, across, value=4).unbind(1))
        return first + take(steps, least & 3)


def frame_of(
    pixels: Sequence[Tensor],
    shifts: Sequence[Tensor] | None,
    origin: Window,
    width: int,
    first: Tensor | int,
    spec: OutputSpec,
) -> AxisAlignedFrame:
    """The frame of the points at those rows `(B or 1, H)` and columns, which may be shifted."""
    rows, columns = (pixels[0] - origin.top)[..., None], (pixels[1] - origin.left)[:, None]
    moved = (rows, columns) if shifts is None else (rows + shifts[0], columns + shifts[1])
    if spec.field is None:
        return AxisAlignedFrame(moved, len(spec.seeds), width, first)
    return OrientedFrame(moved, len(spec.seeds), width, first, spec.field(pixels)[:, 0])


def _shifts(hashes: Tensor, spacings: Sequence[int]) -> list[Tensor]:
    """Random shifts `(B or 1, H, W)` of the points down and across, at the levels that search.

    Without them, one neighborhood that many points chose would show as a regular grid.
    """
    most = per_item([int(spacing * SHIFT) for spacing in spacings], hashes.device, 3)
    draws = (bits(hashes, CODE + axis * _SHIFT_BITS, _SHIFT_BITS) for axis in (0, 1))
    return [(each * (2 * most + 1) >> _SHIFT_BITS) - most for each in draws]
