"""What is worked out once for a source, so that a frame needs only lookups and comparisons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas, Sheet
from torchtex._ops.clusters import cluster
from torchtex._ops.draws import Draws
from torchtex._ops.search import Projection, nearest
from torchtex._ops.tensors import take
from torchtex._parallel.frames import QUARTERS, STEPS

_UNIT = 32
ERROR_UNIT = 4 * _UNIT**2  # a squared distance between keys, for a variance of 1 at each pixel
_LIMIT = 255
_COMPONENTS = 5  # of a quarter's colours
_TOP_COMPONENTS = 16
_CELLS = 4
_TOP_CELLS = 8
_SAMPLED = 2**13
_PEERS = 64
_ROUGHNESS_GAIN = 1.07  # a mean of predictions would otherwise favour smooth windows
_SEARCHED = 6  # the least spacing at which a point may jump to an unrelated window
_RHO = 1.0
_POOL = 4
CODE = 12


@dataclass
class Level:
    """The source's `M` windows of about twice the `spacing` a side, each named by its number."""

    spacing: int
    centres: Tensor
    numbers: Tensor
    keys: Tensor
    shares: Tensor
    pool: "Pool | None"
    prices: Tensor | None = None


class Pool(NamedTuple):
    numbers: Tensor
    keys: Tensor
    codes: Tensor
    gap: int


@dataclass
class Detail:
    """The control's usual `twists` and `spreads` within a window, near some `means`; `(P, G)`."""

    means: Tensor
    twists: Tensor
    spreads: Tensor


@dataclass
class Tables:
    """The levels from coarse to fine, and where single pixels lie."""

    levels: list[Level]
    stride: int
    pixels: Tensor
    detail: Detail | None = None


def tabulate(
    sheets: Sequence[Sheet], atlas: Atlas, roughness: slice, top: int, draws: Draws
) -> Tables:
    """Levels from a spacing of `top` down to 2."""
    grid = _padded_grid(sheets, atlas, math.ceil(1.5 * top) + 2)
    sums = (atlas.pixels * 256).round_().int()
    count = round(math.log2(top / 2))
    spacings = [round(2 * (top / 2) ** (n / max(count, 1))) for n in range(count, -1, -1)]
    levels = []
    for spacing in spacings:
        coarsest = spacing == top
        cells, components = (_TOP_CELLS, _TOP_COMPONENTS) if coarsest else (_CELLS, _COMPONENTS)
        side = round(spacing * _RHO) if coarsest else spacing
        corners, centres, numbers = _windows(atlas, grid, side)
        quarters = _quarters(sums, corners, side, cells, components, roughness, draws)
        offsets = [side * (down * atlas.width + across) for down, across in QUARTERS]
        keys = take(quarters, corners[:, None] + corners.new_tensor(offsets)).flatten(1)
        pool = _pool(keys, spacing, coarsest, draws) if coarsest or spacing >= _SEARCHED else None
        shares = _shares(keys, atlas.channels - roughness.stop)
        levels.append(Level(spacing, centres, numbers, keys, shares, pool))
    # A turned step can leave the source by a pixel, and then takes the one at its edge.
    pixels = grid.index.where(take(atlas.usable.flatten(), grid.index), -1)
    for axis in (0, 1):
        pixels = pixels.where(pixels >= 0, pixels.roll(1, axis).maximum(pixels.roll(-1, axis)))
    pixels = pixels.where(pixels >= 0, corners[0].int())
    return Tables(levels, grid.index.shape[1], pixels.flatten())


def quantize(features: Tensor) -> Tensor:
    """Small whole numbers. Their sums are exact in any order, so windows agree to the bit."""
    return (features * _UNIT).round_().clamp_(-_LIMIT, _LIMIT)


def twist(quarters: Tensor) -> Tensor:
    """`(..., G)`: what no plane explains of a window's quarters `(..., 4, G)`."""
    first, second, third, fourth = quarters.unbind(-2)
    return (first - second + third - fourth).abs_()


def usual_detail(level: Level, guides: int, tolerance: float, draws: Draws) -> Detail:
    quarters = draws.sample(level.keys, _SAMPLED).unflatten(1, (4, -1))[..., -guides:]
    means = quarters.mean(1).round()
    chosen = draws.sample(means, _PEERS)
    peers = quarters[nearest(chosen, means, max(len(means) // 16, 1))]
    return Detail(chosen, twist(peers).mean(1), peers.std(2).mean(1) * tolerance)


class _Grid(NamedTuple):
    """The sheets with a margin, so that a step from any pixel is one addition.

    Attributes:
        index: `(H, W)`: the atlas index of each place; an unusable one beyond a sheet's edges.
        home: The flat place here of each of the atlas's pixels.
    """

    index: Tensor
    home: Tensor


def _padded_grid(sheets: Sequence[Sheet], atlas: Atlas, margin: int) -> _Grid:
    device, outside = atlas.usable.device, atlas.usable.numel() - 1
    width = max(sheet.usable.shape[1] for sheet in sheets) + 2 * margin
    parts, tops = [], [margin]
    for number, sheet in enumerate(sheets):
        axes = [torch.arange(-margin, n, device=device) for n in (len(sheet.usable) + margin, width - margin)]
        first = atlas.index(axes[0].new_tensor(number), axes[0].new_zeros(2))
        rows, columns = (x % side for x, side in zip(axes, sheet.usable.shape, strict=True))
        inside = [(x == y) | wraps for x, y, wraps in zip(axes, (rows, columns), sheet.wrap, strict=True)]
        index = first + rows[:, None] * atlas.width + columns
        parts.append(index.where(inside[0][:, None] & inside[1], outside).int())
        tops.append(tops[-1] + len(index))
    source, place = atlas.locate(torch.arange(outside + 1, device=device))
    home = (take(source.new_tensor(tops), source) + place[:, 0]) * width + place[:, 1] + margin
    return _Grid(torch.cat(parts), home.int())


def _windows(atlas: Atlas, grid: _Grid, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """The usable windows' corners in the atlas and centres in the grid, and each place's window."""
    corners = atlas.corners((2 * reach, 2 * reach))
    centres = take(grid.home, corners + reach * (atlas.width + 1))
    numbers = torch.full_like(grid.home, -1)
    numbers[take(grid.index.flatten(), centres)] = torch.arange(len(corners), device=corners.device, dtype=torch.int32)
    numbers = take(numbers, grid.index.flatten())
    # A patch that would leave the source lands far away; staying put would stutter.
    far = torch.arange(len(numbers), device=numbers.device) * 7919 % len(corners)
    return corners, centres, numbers.where(numbers >= 0, far.int())


def _box_means(sums: Tensor, side: int) -> Tensor:
    """`(H * W, F)`: the mean of the square that starts at each pixel."""
    shape = sums.shape
    for axis in (0, 1) if side > 1 else ():
        total = F.pad(sums, (0, 0) * (2 - axis) + (1, side - 1)).cumsum(axis, dtype=torch.int32)
        sums = total.narrow(axis, side, shape[axis]) - total.narrow(axis, 0, shape[axis])
    return sums.flatten(0, 1).float() / (256 * side**2)


def _quarters(
    sums: Tensor, corners: Tensor, side: int, cells: int, components: int, roughness: slice, draws: Draws
) -> Tensor:
    """`(H * W, D)`: the key of the square that starts at each pixel."""
    height, width = sums.shape[:2]
    cell = -(-side // cells)
    colours = _box_means(sums[..., : roughness.start], cell)
    steps = torch.arange(0, side - cell + 1, cell, device=corners.device)
    inside = (steps[:, None] * width + steps).flatten()
    sample = take(colours, draws.sample(corners, 4096)[:, None] + inside).flatten(1) / len(steps)
    project = Projection.fit(sample, components, draws)
    filters = project.basis.T.unflatten(1, (len(steps), len(steps), -1)).permute(0, 3, 1, 2)
    planes = F.pad(colours.view(1, height, width, -1), (0, 0) + (0, cell * (len(steps) - 1)) * 2)
    looks = F.conv2d(planes.permute(0, 3, 1, 2), filters / len(steps), -project.mean, dilation=cell)
    others = _box_means(sums[..., roughness.start :], side)
    return quantize(torch.cat([looks[0].permute(1, 2, 0).flatten(0, 1), others], 1))


def _shares(keys: Tensor, guides: int) -> Tensor:
    """A quarter is predicted by the three neighbors whose windows hold it too."""
    holds = [
        [
            (down, across) != (0, 0) and down in (0, 2 * y - 1) and across in (0, 2 * x - 1)
            for y, x in QUARTERS
        ]
        for down, across in STEPS
    ]
    gains = keys.new_ones(keys.shape[1] // 4)
    gains[len(gains) - guides - 2 : len(gains) - guides] = _ROUGHNESS_GAIN
    # In steps of 1/1024, whose products with the keys are exact.
    return (keys.new_tensor(holds)[:, :, None] * gains / 3 * 1024).round_().flatten(1) / 1024


def _pool(keys: Tensor, spacing: int, coarsest: bool, draws: Draws) -> Pool:
    size = min(max(_POOL * spacing**2, 512), 4096) if coarsest else 512
    numbers = torch.arange(len(keys), device=keys.device, dtype=torch.int32)
    if coarsest:
        numbers = draws.sample(numbers, size)
    else:
        numbers = draws.sample(numbers, _SAMPLED // 2)
        numbers = numbers[cluster(keys[numbers], min(size, len(numbers)), draws).centres]
    codes = draws.integers(2, len(numbers), CODE).float() * 2 - 1
    return Pool(numbers, keys[numbers], codes, round((len(keys) / len(numbers)) ** 0.5))
