"""What is worked out once for a source, so that a frame needs only lookups and comparisons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.blur import box_sums
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import cluster
from torchtex._ops.search.projection import Projection
from torchtex._parallel.frames import QUARTERS, STEPS, longest_step
from torchtex._parallel.layout import PaddedGrid

_UNIT = 32  # quantized features count in these parts of the source's spread
ERROR_UNIT = 4 * _UNIT**2  # a squared distance between keys, for a variance of 1 at each pixel
LIMIT = 255  # keeps the sums of squares below 2^24
_SUMMED = 256  # box sums count in these parts, as whole numbers that long rows do not round
SAMPLED = 2**12  # windows that stand for all, where something is fitted to them
_ROUGHNESS_GAIN = 1.07  # a mean of predictions would otherwise favour smooth windows
_SEARCHED = 6  # the least spacing at which a point may jump to an unrelated window
_OVERLAP = 0.7  # the coarsest windows reach this share of the way to the next point
_CODE = 12  # random signs for each window of a pool


class _Precision(NamedTuple):
    """A quarter's `cells` a side and their `components`, and the windows in the `pool`."""

    cells: int
    components: int
    pool: int


_COARSEST = _Precision(8, 16, 768)  # it has few points, and decides where the elements lie
_FINER = _Precision(4, 5, 256)
_FINEST = _Precision(2, 3, 0)


class Pool(NamedTuple):
    """The `P` windows of a level that a search compares.

    Attributes:
        numbers: `(P,)`: which they are, and `keys` theirs.
        codes: `(P, n)`: random signs, whose product with a point's own is the search's jitter.
        steps: `(rounds, 9, 1)`: ever smaller steps, which reach the windows in between.
        penalties: `(M,)`: factors on all windows' distances, against the overuse of favourites.
    """

    numbers: Tensor
    keys: Tensor
    codes: Tensor
    steps: Tensor
    penalties: Tensor


@dataclass
class Level:
    """The source's `M` windows of one size, each named by its number.

    Attributes:
        spacing: Pixels between the points of the output, which take one window each.
        centres: `(M,)`: the place of each window's centre in the padded grid.
        numbers: The window at each place of that grid.
        keys: `(M, 4 * D)`: for each quarter its colours' components, roughness and mean control.
        shares: `(9, 4 * D)`: how much each neighbor's prediction of a key counts.
        pool: What is searched, at the levels that search.
    """

    spacing: int
    centres: Tensor
    numbers: Tensor
    keys: Tensor
    shares: Tensor
    pool: Pool | None


@dataclass
class Tables:
    """The levels from coarse to fine, the padded grid's `width`, and its `pixels` in the atlas."""

    levels: list[Level]
    width: int
    pixels: Tensor


def coarsest_reach(spacing: int) -> int:
    """Half the side of the coarsest windows."""
    return max(round(spacing * _OVERLAP), 2)


def tabulate(
    feature_maps: Sequence[FeatureMap],
    atlas: Atlas,
    roughness: slice,
    coarsest: int,
    rng: RandomStream,
) -> Tables:
    """Levels whose spacings fall by about half each, from `coarsest` to 2."""
    grid = PaddedGrid(feature_maps, atlas, longest_step(coarsest))
    features = (atlas.pixels * _SUMMED).round_().int()
    levels: list[Level] = []
    guides, halvings = atlas.channels - roughness.stop, round(math.log2(coarsest / 2))
    for left in range(halvings, -1, -1):
        spacing = round(2 * (coarsest / 2) ** (left / max(halvings, 1)))
        reach = spacing if levels else coarsest_reach(spacing)
        precision = _COARSEST if not levels else _FINER if left else _FINEST
        # The finest windows are smaller than the area over which roughness is measured.
        means = features[..., roughness.start if left else roughness.stop :]
        corners = atlas.corners((2 * reach, 2 * reach))
        keys = _keys(features[..., : roughness.start], means, corners, reach, precision, rng)
        shares = _shares(keys, means.shape[2], guides)
        pool = None
        if spacing >= _SEARCHED or not levels:
            pool = _pool(keys, precision.pool, spacing, grid.width, rng)
        levels.append(Level(spacing, *grid.windows(corners, reach), keys, shares, pool))
    return Tables(levels, grid.width, grid.pixels())


def quantize(features: Tensor) -> Tensor:
    """Small whole numbers. Their sums are exact in any order, so windows agree to the bit."""
    return (features * _UNIT).round_().clamp_(-LIMIT, LIMIT)


def _square_means(features: Tensor, side: int) -> Tensor:
    """`(H, W, F)`: the mean of the square that starts at each pixel, with zeros past the edges."""
    if side > 1:
        planes = F.pad(features.permute(2, 0, 1), (0, side - 1) * 2)
        features = box_sums(planes, (side, side)).permute(1, 2, 0).contiguous()
    return features.float() / (_SUMMED * side**2)


def _keys(
    colours: Tensor,
    means: Tensor,
    corners: Tensor,
    reach: int,
    precision: _Precision,
    rng: RandomStream,
) -> Tensor:
    """Each quarter's principal components of `colours` `(H, W, C)`, and its mean of `means`."""
    width, cell = colours.shape[1], -(-reach // precision.cells)
    cells, count = _square_means(colours, cell), reach // cell
    steps = torch.arange(count, device=corners.device) * cell
    inside = rng.sample(corners, SAMPLED)[:, None] + (steps[:, None] * width + steps).flatten()
    sample = take(cells.flatten(0, 1), inside).flatten(1) / count
    project = Projection.fit(sample, precision.components, rng)
    filters = project.basis.T.unflatten(1, (count, count, -1)).permute(0, 3, 1, 2) / count
    planes = F.pad(cells[None], (0, 0) + (0, cell * (count - 1)) * 2).permute(0, 3, 1, 2)
    looks = F.conv2d(planes, filters, -project.mean, dilation=cell)[0].permute(1, 2, 0)
    parts = [looks, _square_means(means, reach)] if means.shape[2] else [looks]
    offsets = corners.new_tensor([reach * (down * width + across) for down, across in QUARTERS])
    return take(quantize(torch.cat(parts, 2)).flatten(0, 1), corners[:, None] + offsets).flatten(1)


def _shares(keys: Tensor, means: int, guides: int) -> Tensor:
    """A quarter is predicted by the three neighbors whose windows hold it too."""
    holds = [
        [
            (down, across) != (0, 0) and down in (0, 2 * y - 1) and across in (0, 2 * x - 1)
            for y, x in QUARTERS
        ]
        for down, across in STEPS
    ]
    gains = keys.new_ones(keys.shape[1] // 4)
    gains[len(gains) - means : len(gains) - guides] = _ROUGHNESS_GAIN
    # In steps of 1/1024, whose products with the keys are exact.
    return (keys.new_tensor(holds)[:, :, None] * gains / 3 * 1024).round_().flatten(1) / 1024


def _pool(keys: Tensor, size: int, spacing: int, width: int, rng: RandomStream) -> Pool:
    """One window of each cluster, so that rare looks and classes are among them."""
    sample = rng.sample(torch.arange(len(keys), device=keys.device).int(), SAMPLED)
    if len(sample) > size:
        sample = take(sample, cluster(take(keys, sample), size, rng).centres)
    lengths = [max(round(min((len(keys) / len(sample)) ** 0.5, spacing) / 3), 1)]
    while lengths[-1] > 1:
        lengths.append(round(lengths[-1] / 3))
    steps = sample.new_tensor([[[n * (y * width + x)] for y, x in STEPS] for n in lengths])
    codes = rng.integers(2, len(sample), _CODE).float() * 2 - 1
    return Pool(sample, take(keys, sample), codes, steps, torch.ones_like(keys[:, 0]))
