"""The search tables: all that is computed once for a source, so that each output is fast."""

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
from torchtex._parallel.padded_grid import PaddedGrid

_UNIT = 32  # quantization steps in one standard deviation of the source
ERROR_UNIT = 4 * _UNIT**2  # the squared distance between keys that differ by one such deviation
LIMIT = 255  # of a quantized value; it keeps sums of squares below 2^24, where float32 is exact
_SUMMED = 256  # fixed-point units for box sums, which would lose precision in floats
SAMPLED = 2**12  # neighborhoods from which statistics are estimated
_ROUGHNESS_GAIN = 1.07  # on a query's roughness; less drifts to smooth patches, and more to noisy
_SEARCHED = 6  # the least spacing that searches; less follows finer detail, and takes longer
_OVERLAP = 0.7  # the coarsest neighborhoods' radius over the spacing; more fits better, varies less
_CODE = 12  # random signs for each neighborhood of a pool, which give the jitter


class _Precision(NamedTuple):
    """The `cells` a side and the `components` of a quarter's key, and the size of the `pool`."""

    cells: int
    components: int
    pool: int


# Higher precision matches better, and takes longer. The coarsest level has the fewest points, and
# decides where the elements lie, so it gets the most.
_COARSEST = _Precision(8, 16, 768)
_FINER = _Precision(4, 5, 256)
_FINEST = _Precision(2, 3, 0)


class Pool(NamedTuple):
    """The `P` neighborhoods that a level searches, in place of the paper's similarity sets.

    Attributes:
        numbers: `(P,)`: their numbers in the level.
        keys: `(P, 4 * D)`: their keys.
        codes: `(P, n)`: random signs. Their product with a point's own signs is the search's
            jitter.
        steps: `(rounds, 9, 1)`: shrinking steps of a local search, which reaches those in between.
        penalties: `(M,)`: the usage penalty of every neighborhood, as a factor on its distances.
    """

    numbers: Tensor
    keys: Tensor
    codes: Tensor
    steps: Tensor
    penalties: Tensor


@dataclass
class Level:
    """The source's `M` neighborhoods of one size, which are numbered.

    Attributes:
        spacing: Pixels between the output's points at this level.
        centres: `(M,)`: the place of each neighborhood's centre in the padded grid.
        numbers: For each place of that grid, the number of the neighborhood that is centred there.
        keys: `(M, 4 * D)`: each quarter's principal components of colour, roughness and mean
            control.
        shares: `(9, 4 * D)`: the weight of each neighbor's key in a point's query.
        pool: What a search compares; `None` at a level that does not search.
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


def coarsest_radius(spacing: int) -> int:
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
    controls, halvings = atlas.channels - roughness.stop, round(math.log2(coarsest / 2))
    for level in range(halvings, -1, -1):
        spacing = round(2 * (coarsest / 2) ** (level / max(halvings, 1)))
        radius = spacing if levels else coarsest_radius(spacing)
        precision = _COARSEST if not levels else _FINER if level else _FINEST
        # The finest neighborhoods are smaller than the area over which roughness is measured.
        means = features[..., roughness.start if level else roughness.stop :]
        corners = atlas.corners((2 * radius, 2 * radius))
        keys = _keys(features[..., : roughness.start], means, corners, radius, precision, rng)
        shares = _shares(keys, means.shape[2], controls)
        pool = None
        if spacing >= _SEARCHED or not levels:
            pool = _pool(keys, precision.pool, spacing, grid.width, rng)
        levels.append(Level(spacing, *grid.neighborhoods(corners, radius), keys, shares, pool))
    return Tables(levels, grid.width, grid.pixels())


def quantize(features: Tensor) -> Tensor:
    """Features as small whole numbers, whose sums are exact in any order.

    That makes a window of the output equal to the same part of the whole, bit for bit.
    """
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
    radius: int,
    precision: _Precision,
    rng: RandomStream,
) -> Tensor:
    """Each quarter's principal components of `colours` `(H, W, C)`, and its mean of `means`."""
    width, cell = colours.shape[1], -(-radius // precision.cells)
    cells, count = _square_means(colours, cell), radius // cell
    steps = torch.arange(count, device=corners.device) * cell
    inside = rng.sample(corners, SAMPLED)[:, None] + (steps[:, None] * width + steps).flatten()
    sample = take(cells.flatten(0, 1), inside).flatten(1) / count
    project = Projection.fit(sample, precision.components, rng)
    filters = project.basis.T.unflatten(1, (count, count, -1)).permute(0, 3, 1, 2) / count
    planes = F.pad(cells[None], (0, 0) + (0, cell * (count - 1)) * 2).permute(0, 3, 1, 2)
    components = F.conv2d(planes, filters, -project.mean, dilation=cell)[0].permute(1, 2, 0)
    parts = [components, _square_means(means, radius)] if means.shape[2] else [components]
    offsets = corners.new_tensor([radius * (down * width + across) for down, across in QUARTERS])
    return take(quantize(torch.cat(parts, 2)).flatten(0, 1), corners[:, None] + offsets).flatten(1)


def _shares(keys: Tensor, means: int, controls: int) -> Tensor:
    """`Level.shares`. A quarter is predicted by the three neighbors that also touch it."""
    holds = [
        [
            (down, across) != (0, 0) and down in (0, 2 * y - 1) and across in (0, 2 * x - 1)
            for y, x in QUARTERS
        ]
        for down, across in STEPS
    ]
    gains = keys.new_ones(keys.shape[1] // 4)
    gains[len(gains) - means : len(gains) - controls] = _ROUGHNESS_GAIN
    # In steps of 1/1024, whose products with the keys are exact.
    return (keys.new_tensor(holds)[:, :, None] * gains / 3 * 1024).round_().flatten(1) / 1024


def _pool(keys: Tensor, size: int, spacing: int, width: int, rng: RandomStream) -> Pool:
    """A pool with one neighborhood from each cluster, so that it includes rare classes too."""
    sample = rng.sample(torch.arange(len(keys), device=keys.device).int(), SAMPLED)
    if len(sample) > size:
        sample = take(sample, cluster(take(keys, sample), size, rng).centres)
    lengths = [max(round(min((len(keys) / len(sample)) ** 0.5, spacing) / 3), 1)]
    while lengths[-1] > 1:
        lengths.append(round(lengths[-1] / 3))
    steps = sample.new_tensor([[[n * (y * width + x)] for y, x in STEPS] for n in lengths])
    codes = rng.integers(2, len(sample), _CODE).float() * 2 - 1
    return Pool(sample, take(keys, sample), codes, steps, torch.ones_like(keys[:, 0]))
