"""The discrete E-step: joins overlapping windows along their minimum-error boundaries."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.tensors import in_chunks
from torchtex._ops.constants import multiples, uploaded
from torchtex._ops.images.atlas import Atlas
from torchtex._optimization.frames import Axis, AxisAlignedFrame

_TARGET_WEIGHT = 0.5  # higher bends seams to the target's edges, and lower to the texture's
_RUN = 3  # windows that one seam spans; longer has fewer breaks, and needs more sequential steps

Copied = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def quilt(
    frame: AxisAlignedFrame, copied: Copied, features: Atlas, target: Tensor | None = None
) -> Tensor:
    """Join the frame's windows into an image (Efros and Freeman 2001).

    Windows are joined into strips, and then the strips into the image, with all seams found at once
    by dynamic programming. A seam costs the difference between the two windows along it.

    Args:
        frame: Where the windows lie.
        copied: Gives the atlas indices that windows copy along whole rows of the output. It takes
            the windows, the offsets `down` and `across` in them, and the output's `rows`.
        features: The atlas on whose features seams are measured.
        target: `(B, H, W, G)`: values for the last `G` features. A seam then also costs the
            distance from the target of the pixels that it leaves visible.

    Returns:
        `(B, H, W)`: four times each pixel's atlas index, plus 2 if it comes from the later of its
        two columns of windows, plus 1 if from the later of its two rows.
    """
    strips = _strips(frame, copied, features, target)
    width, device = frame.columns.side, strips.device
    halves = [math.ceil(width / math.ceil(width / (_RUN * size)) / 2) for size in frame.sizes]
    half, longest = uploaded(tuple(halves), torch.int64, device).view(-1, 1, 1), max(halves)
    along, is_real = _centred(half, longest)
    runs = multiples(math.ceil(width / min(halves) / 2), 2, 2, device)
    columns = runs * half + along
    is_real, columns = is_real & (columns < width), columns.clamp_(max=width - 1)
    rows = _position(*frame.rows.cover, frame.size[:, None] // 2, strips)
    starts, flat = (rows * width)[:, :, None, None], strips.flatten(1)
    seams = _Seams(frame.rows, max(frame.sizes), features)

    def join(columns: Tensor, is_real: Tensor) -> Tensor:
        pair = take_each(flat, starts + columns[:, None, ..., None])
        wanted = None if target is None else take_each(target.transpose(1, 2), columns)
        return seams.join(pair, pair >> 1, is_real, wanted)

    values_each = 8 * len(half) * 2 * longest * frame.rows.side
    bands = in_chunks(join, values_each, columns, is_real, dim=1)
    pixels, length = multiples(width, 1, 1, device), 2 * half
    where = _position(pixels // length, pixels % length, half, bands)
    return take_each(bands.flatten(1, 2), where[:, 0]).mT


def _strips(
    frame: AxisAlignedFrame, copied: Copied, features: Atlas, target: Tensor | None
) -> Tensor:
    """`(B, rows of windows, size, W)`: each row of windows joined, as `_Seams.join` gives it."""
    largest, batch = max(frame.sizes), len(frame.sizes)
    down, is_real = _centred(frame.size[:, None] // 2, largest // 2)
    columns, across = (x[:, :, None, None] for x in frame.columns.cover)
    seams = _Seams(frame.columns, largest, features)

    def join(numbers: Tensor, rows: Tensor) -> Tensor:
        windows = frame.number(numbers.view(-1, 1, 1), columns)
        pair = copied(windows, down.view(batch, 1, 1, -1, 1), across, rows[:, None])
        return seams.join(pair, pair, is_real, None if target is None else take_each(target, rows))

    rows = frame.rows.place(frame.rows.starts[..., None] + down)
    numbers = multiples(frame.rows.length, 1, 1, rows.device)[None]
    return in_chunks(join, 8 * batch * largest * frame.columns.side, numbers, rows, dim=1)


def _centred(half: Tensor, longest: int) -> tuple[Tensor, Tensor]:
    """Runs of twice `half` `(B, 1, 1)` pixels, each in the middle of twice `longest` places.

    Returns:
        The pixel `(B, 1, 2 * longest)` at each place, and whether the place is part of the run.
    """
    along = torch.arange(-longest, longest, device=half.device) + half
    nearest = along.clamp(min=0).minimum(2 * half - 1)
    return nearest, nearest == along


def _position(runs: Tensor, along: Tensor, half: Tensor, joined: Tensor) -> Tensor:
    """Where pixels lie in the axes 1 and 2 of `joined`, whose runs are `_centred`."""
    return along.add(runs, alpha=joined.shape[2]) + (joined.shape[2] // 2 - half)


class _Seams:
    """Joins the windows along an `axis` of `X` pixels, by one seam in each of their overlaps."""

    def __init__(self, axis: Axis, largest: int, features: Atlas) -> None:
        self._features, device = features, axis.size.device
        later, offsets = (each.select(1, 1) for each in axis.cover)
        self._windows = later.view(-1, 1, 1, axis.side)
        self._offsets = offsets.view_as(self._windows)
        # The pixels of each overlap, between two barriers. Pixel `X` stands for a barrier.
        across = torch.arange(-1, largest // 2 + 1, device=device)[:, None]
        pixels = axis.place(axis.starts[:, None] + across)
        expected = across.add(multiples(axis.length, 1, 1, device), alpha=largest + 2)
        inside = take_each(offsets.add(later, alpha=largest + 2), pixels) == expected
        inside &= across < axis.size[:, None] // 2
        self._overlaps = pixels.where(inside, axis.side).view(len(later), 1, 1, -1)
        self._count = axis.length

    def join(self, pair: Tensor, index: Tensor, is_real: Tensor, target: Tensor | None) -> Tensor:
        """`(B, runs, along, X)`: twice the value of `pair` that shows, plus 1 if it is the later.

        Args:
            pair: `(B, 2, runs, along, X)`: integers for the earlier and the later window.
            index: The atlas indices that those stand for.
            is_real: `(B, runs, along)`: false where a seam is free, because its run has ended.
            target: `(B, runs, along, X, G)`, as for `quilt`.
        """
        costs = _seam_costs(self._features.read(index), target).mul_(is_real[..., None])
        lead = costs.shape[:3]
        costs = F.pad(costs, (0, 1), value=torch.inf).gather(3, self._overlaps.expand(*lead, -1))
        seams = cheapest_seams(costs.view(-1, lead[2], costs.shape[3] // self._count, self._count))
        is_later = self._offsets >= seams.view(*lead, -1).gather(3, self._windows.expand(*lead, -1))
        earlier, later = pair.unbind(1)
        return later.where(is_later, earlier).mul_(2).add_(is_later)


def _seam_costs(pair: Tensor, target: Tensor | None) -> Tensor:
    """The cost `(B, ..., X)` of changing between `pair` `(B, 2, ..., X, F)` before each pixel."""
    costs = torch.linalg.vector_norm(torch.sub(*pair.unbind(1)), dim=-1)
    if target is None:
        return costs
    gaps = pair[..., -target.shape[-1] :] - target[:, None]
    errors = gaps[..., 0].abs_() if gaps.shape[-1] == 1 else torch.linalg.vector_norm(gaps, dim=-1)
    # Moving the seam past a pixel shows the earlier window there instead of the later.
    extra = torch.sub(*errors.unbind(1))
    return costs.add_(extra.cumsum(-1).sub_(extra), alpha=_TARGET_WEIGHT)


def cheapest_seams(costs: Tensor) -> Tensor:
    """The cheapest connected paths `(runs, along, n)` through `(runs, along, across + 2, n)`.

    `along` is even. The first and last places across are barriers, which cost infinity and are not
    counted in the answer. Paths grow from both ends and meet, which halves the sequential steps.
    """
    runs, along, places, count = costs.shape
    head, tail = costs.permute(1, 2, 0, 3).chunk(2)
    totals = torch.stack([head, tail.flip(0)], 2).contiguous().view(along // 2, places, -1)
    threes = totals.unfold(1, 3, 1)
    inner, befores = totals[:, 1:-1].unbind(), threes.unbind()
    for total, before in zip(inner[1:], befores, strict=False):
        total.add_(before.amin(2))
    left, middle, right = threes.unbind(3)
    least = left.minimum(middle)
    moves = (right < least).char().sub_(((left < middle) & (left <= right)).char())
    origins = (moves + multiples(places - 2, 1, 2, costs.device)).unbind()
    lanes = runs * count
    met = (inner[-1][:, :lanes] + befores[-1][:, lanes:].amin(2)).argmin(0, keepdim=True)
    path = [torch.cat([met, origins[-1][:, lanes:].gather(0, met)], 1)]
    for origin in origins[-2::-1]:
        path.append(origin.gather(0, path[-1]))
    head, tail = torch.cat(path).view(-1, 2, runs, count).permute(1, 2, 0, 3).unbind()
    return torch.cat([head.flip(1), tail], 1).contiguous()
