"""The search tables: all that is computed once for a source, so that each output is fast.

The `B` items of a batch are in the same tables, one after another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import cluster
from torchtex._ops.search.projection import Projection
from torchtex._parallel.frames import QUARTERS, STEPS, longest_step
from torchtex._parallel.padded_grid import PaddedGrid
from torchtex._parallel.points import sent

_UNIT = 32  # quantization steps in one standard deviation of the source
ERROR_UNIT = 4 * _UNIT**2  # the squared distance between keys that differ by one such deviation
LIMIT = 255  # of a quantized value; it keeps sums of squares below 2^24, where float32 is exact
_FIXED = 256  # fixed-point units for box sums and for projections, which are then exact
_SAMPLED = 2**12  # neighborhoods from which statistics are estimated
_ROUGHNESS_GAIN = 1.07  # on a query's roughness; less drifts to smooth patches, and more to noisy
_OVERLAP = 0.7  # the coarsest neighborhoods' radius over the spacing; more fits better, varies less
CODE = 12  # random signs for each neighborhood of a pool, which give the jitter
_LEAST_MARGIN = 16  # around a source, so that no step of a local search leaves the padded grid


class _Effort(NamedTuple):
    """How hard a level tries. More of each matches better, and takes longer.

    Attributes:
        cells, components: A quarter's key has that many components of that many cells a side.
        pool: The neighborhoods that a search compares; 0 if the level does not search.
        settling: Further subpasses, which do not search. Each lets a change spread further.
    """

    cells: int
    components: int
    pool: int
    settling: int


# Coarse levels have the fewest points, and decide where the elements lie, so they get the most.
_COARSEST = _Effort(8, 16, 768, 2)
_COARSE = _Effort(4, 5, 256, 2)
_FINE = {4: _Effort(4, 5, 0, 2), 2: _Effort(2, 3, 0, 0)}


class Pool(NamedTuple):
    """The `P` neighborhoods that a level searches, in place of the paper's similarity sets.

    Attributes:
        numbers: `(B, P)`: their numbers.
        keys: `(B, P, 4 * D + CODE + 1)`: their keys, random signs, and the root of their usage
            penalty. The distance from those signs to a point's own is the search's jitter.
        steps: `(9, 1)` each: shrinking steps of a local search, which reaches those in between.
    """

    numbers: Tensor
    keys: Tensor
    steps: Sequence[Tensor]


@dataclass
class Level:
    """The source's `M` neighborhoods of one size.

    Attributes:
        spacings: Pixels between the output's points. Only the coarsest level has one for each item.
        searches: For each subpass of correction, whether it searches.
        numbers: For each place of the padded grid, the neighborhood that is centred there.
        keys: `(B * M, D * 4)`: the quarters' principal components of colour, roughness and mean
            control.
        sample: `(B, S)`: neighborhoods that are spread evenly over the source.
        shares: `(D * 4,)` each: the weight of each neighbor's key in a point's query.
        pool: What a search compares; `None` at a level that does not search.
    """

    spacings: Sequence[int]
    searches: Sequence[bool]
    numbers: Tensor
    keys: Tensor
    sample: Tensor
    shares: Sequence[Tensor]
    pool: Pool | None


@dataclass
class Tables:
    """The levels from coarse to fine, and what they share.

    Attributes:
        width: The padded grid's.
        pixels: The usable pixel at each of one item's places.
        centres: `(B * M,)`: the place of each neighborhood.
        penalties: `(B * M,)`: its usage penalty, as a factor on squared distances.
    """

    levels: list[Level]
    width: int
    pixels: Tensor
    centres: Tensor
    penalties: Tensor


def coarsest_radius(spacing: int) -> int:
    """Half the side of the coarsest windows."""
    return max(round(spacing * _OVERLAP), 2)


def has_level(coarsest: int, spacing: int) -> bool:
    """Whether an item with that `coarsest` spacing is refined at `spacing`, a power of two."""
    return spacing <= coarsest_radius(coarsest)


def padded_grid(feature_maps: Sequence[FeatureMap], atlas: Atlas, coarsest: int) -> PaddedGrid:
    """A grid with room for a step to a coarsest point's child, and on to that one's neighbor."""
    margin = longest_step(coarsest) * 2 // 3 + longest_step(coarsest_radius(coarsest))
    return PaddedGrid(feature_maps, atlas, max(margin + 4, _LEAST_MARGIN))


def tabulate(
    grid: PaddedGrid, atlas: Atlas, roughness: slice, coarsest: Sequence[int], iterations: int
) -> Tables:
    """A level with each item's `coarsest` spacing, and then those of the powers of two below."""
    sums = SummedAreas((atlas.pixels * _FIXED).round_().int().movedim(3, 1))
    finer = [2**n for n in range(max(coarsest).bit_length(), 0, -1)]
    plans = [(coarsest, _COARSEST)]
    plans += [([n], _FINE.get(n, _COARSE)) for n in finer if has_level(max(coarsest), n)]
    levels: list[Level] = []
    for spacings, effort in plans:
        radii = spacings if levels else list(map(coarsest_radius, spacings))
        subpasses = range(2 * iterations + effort.settling)
        searches = [effort.pool > 0 and n < 2 * iterations for n in subpasses]
        numbers, keys, sample = _neighborhoods(grid, atlas, sums, roughness, radii, effort)
        rough = 0 if effort is _FINE[2] else roughness.stop - roughness.start
        shares = _shares(keys, rough, atlas.channels - roughness.stop)
        farthest = spacings[0] if levels else 2 * _LEAST_MARGIN
        pool = _pool(keys, sample, effort.pool, farthest, grid.width) if effort.pool else None
        levels.append(Level(spacings, searches, numbers, keys, sample, shares, pool))
    centres = joint_index(grid.centres[None], len(coarsest), grid.length).flatten()
    return Tables(levels, grid.width, grid.pixels(), centres, torch.ones_like(centres).float())


def quantize(features: Tensor) -> Tensor:
    """Features as small whole numbers, whose sums are exact in any order.

    That makes a window of the output equal to the same part of the whole, bit for bit.
    """
    return (features * _UNIT).round_().clamp_(-LIMIT, LIMIT)


class SummedAreas:
    """Summed-area tables of whole numbers `(B, F, H, W)`, for squares of each item's own size."""

    def __init__(self, planes: Tensor) -> None:
        height, self.width = planes.shape[2:]
        self._starts = torch.arange(height * self.width, device=planes.device)
        table = F.pad(planes.flatten(2), (self.width + 1, self.width - 1))
        table = table.cumsum(2, dtype=planes.dtype).unflatten(2, (-1, self.width))
        self._table = table.cumsum(2, dtype=planes.dtype).flatten(2)

    def means(self, channels: slice, side: Tensor) -> Tensor:
        """`(B, f, H * W)`: the mean of the square of `side` `(B or 1, 1)` at each corner.

        It is arbitrary where the square does not fit.
        """
        first, right, below, last = (
            _read(self._table[:, channels], self._starts + side * (down * self.width + across))
            for down, across in QUARTERS
        )
        return last.sub_(below).sub_(right).add_(first).float().div_(side[..., None] ** 2 * _FIXED)


def _read(planes: Tensor, index: Tensor) -> Tensor:
    """`(B, F, ...)`: the `planes` `(B, F, N)` at an `index` `(B or 1, ...)`, which is clamped."""
    flat = index.clamp_(max=planes.shape[2] - 1).view(len(index), 1, -1)
    return planes.gather(2, flat.expand(*planes.shape[:2], -1)).unflatten(2, index.shape[1:])


def _neighborhoods(
    grid: PaddedGrid,
    atlas: Atlas,
    sums: SummedAreas,
    roughness: slice,
    radii: Sequence[int],
    effort: _Effort,
) -> tuple[Tensor, Tensor, Tensor]:
    """The `numbers`, `keys` and `sample` of a level whose windows have those `radii`."""
    batch, device = len(atlas.pixels), atlas.pixels.device
    radius = sent(radii, device)[:, None]
    corners = grid.corners(radius).expand(batch, -1)
    fits = torch.stack([atlas.fits((2 * each, 2 * each)) for each in radii])
    valid = fits.expand(batch, -1).gather(1, corners)
    ranks, count = valid.cumsum(1), min(_SAMPLED, valid.shape[1])
    shares = RandomStream.fixed(device).uniform(count) + torch.arange(count, device=device)
    wanted = (shares / count * ranks[:, -1:]).long().minimum(ranks[:, -1:] - 1)
    sample = torch.searchsorted(ranks, wanted, right=True)
    colours = _components(sums, roughness.start, radius, corners.gather(1, sample), effort)
    # The finest neighborhoods are smaller than the area over which roughness is measured.
    rest = slice(roughness.stop if effort is _FINE[2] else roughness.start, None)
    quarters = quantize(torch.cat([colours, sums.means(rest, radius)], 1))
    steps = radius * sent([down * atlas.width + across for down, across in QUARTERS], device)
    keys = _read(quarters, corners[:, :, None] + steps[:, None]).transpose(1, 2)
    keys = keys.reshape(valid.numel(), -1)
    return grid.numbers(valid, sample), keys, joint_index(sample, *valid.shape)


def _components(
    sums: SummedAreas, colours: int, side: Tensor, sample: Tensor, effort: _Effort
) -> Tensor:
    """`(B, d, H * W)`: the principal components of the square of `side` at each corner.

    They are fitted to the squares at the corners `sample` `(B, S)`.
    """
    count, device = effort.cells, sample.device
    cell = (side + count - 1) // count
    cells = quantize(sums.means(slice(colours), cell))
    steps = torch.arange(count, device=device) * (side - cell) // (count - 1)
    steps = (steps[:, :, None] * sums.width + steps[:, None]).view(len(steps), -1, 1)

    def squares(corners: Tensor) -> Tensor:
        return _read(cells, corners[:, None] + steps).flatten(1, 2)

    fitted = Projection.fit(squares(sample).mT, effort.components, RandomStream.fixed(device))
    basis = (fitted.basis.mT * _FIXED).round_()

    def project(corners: Tensor) -> Tensor:
        return torch.bmm(basis, squares(corners[0]))

    corners = torch.arange(cells.shape[2], device=device)
    values_each = len(basis) * basis.shape[2]
    projected = in_chunks(project, values_each, corners[None, None], dim=2)
    return projected.div_(_FIXED * _UNIT * count)


def _shares(keys: Tensor, rough: int, controls: int) -> Sequence[Tensor]:
    """`Level.shares`. A quarter is predicted by the neighbors that also touch it."""
    holds = [
        [int(down in (0, 2 * y - 1) and across in (0, 2 * x - 1)) for y, x in QUARTERS]
        for down, across in STEPS[1:]
    ]
    gains = keys.new_ones(keys.shape[1] // 4, 1)
    gains[len(gains) - rough - controls : len(gains) - controls] = _ROUGHNESS_GAIN
    shares = sent(holds, keys.device)[:, None] * gains / sum(each[0] for each in holds)
    # In steps of 1/1024, whose products with the keys are exact.
    return ((shares * 1024).round_().flatten(1) / 1024).unbind()


def _pool(keys: Tensor, sample: Tensor, size: int, farthest: int, width: int) -> Pool:
    """A pool with one neighborhood from each cluster, so that it includes rare classes too."""
    rng = RandomStream.of_seeds([0] * len(sample), keys.device)
    if sample.shape[1] > size:
        sample = sample.gather(1, cluster(take(keys, sample), size, rng).centres)
    lengths = [max(round(min((len(keys) / sample.numel()) ** 0.5, farthest) / 3), 1)]
    while lengths[-1] > 1:
        lengths.append(round(lengths[-1] / 3))
    steps = sent([[[n * (y * width + x)] for y, x in STEPS] for n in lengths], keys.device)
    codes = F.pad(rng.integers(2, sample.shape[1], CODE).float() * 2 - 1, (0, 1))
    return Pool(sample, torch.cat([take(keys, sample), codes], 2), steps.unbind())
