"""The terms of the patch-level energy, tabulated for a pool of `P` patches.

    inverse term     how well the patches cover the source's neighborhoods and regions
    forward term     the error where patches overlap; inside a patch it is 0
    duplicates       the area of the source that two patches share
    distribution     how far their appearances are from the source's proportions

Every table has a leading `B`, and a shape that is the same for any grid of patches.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.patch_features import Overlaps, Regions, spread_offsets
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.constants import uploaded
from torchtex._ops.search.nearest import group_distances, squared_distances

# For this many patches of the pool, the source is sampled at one window and at one region. Larger
# samples estimate the inverse term more exactly, and take longer.
_PATCHES_PER_WINDOW, _PATCHES_PER_REGION = 6, 12
_WINDOWS_PER_SIDE = 4  # of a patch, with the same trade
_POWER = 0.8  # of the errors; less gives plain regions more room, and more gives it to busy ones
# Under a detailed control, small neighborhoods count this much more. More rebuilds the original
# more exactly, and less keeps the regions' proportions.
_DETAIL_WEIGHT = 5.0
_CONTROL_WEIGHT = 5.0  # more keeps the control's range, and less keeps the texture's variety
_DISTRIBUTION_WEIGHT = 10.0  # more gives common appearances more room, and less keeps rare ones
_ROUGHNESS_GAIN = 1.12  # on the wanted roughness; less drifts to smooth patches, more to noisy ones
_DUPLICATE_WEIGHT = 8.0  # more keeps patches from sharing pixels, and less lets them fit better


class PatchCosts(NamedTuple):
    """The tables.

    Attributes:
        errors: `(B, P, K)`: the error of the source's sample `k` if the compaction held only that
            patch. The inverse term is the sum over the samples of their least error.
        singles: `(B, P)`: what each chosen patch adds to the energy.
        pairs: `(B, P, P)`: what each pair of chosen patches adds, wherever they lie.
        strips: `(B, P, 4, D)`: the overlaps at the top, bottom, left and right. Two that fit well
            have a squared distance of about 1.
    """

    errors: Tensor
    singles: Tensor
    pairs: Tensor
    strips: Tensor


def tabulate(
    analysis: Analysis,
    grids: list[PatchGrid],
    pool: Tensor,
    overlaps: Overlaps,
    control_weight: float,
) -> PatchCosts:
    """The costs of the patches at the corners `pool` `(B, P)`, for each item's grid."""
    size, device = pool.shape[1], pool.device
    sampled = _evenly(analysis.windows.corners, max(size // _PATCHES_PER_REGION, 16))
    regions = Regions(analysis, grids)
    quarters, around = regions.of_patches(pool), regions.around(sampled)
    coarse = _region_errors(quarters, around, regions.controls, control_weight)
    weights = tuple(1.0 if each else _DETAIL_WEIGHT for each in analysis.element_sizes)
    fine = _neighborhood_errors(analysis, grids, pool)
    fine *= uploaded(weights, torch.float32, device).view(-1, 1, 1)
    cells = uploaded(tuple(each.cells for each in grids), torch.float32, device).view(-1, 1, 1)
    singles, pairs = _energy_distance(quarters.mean(2), regions.roughness, cells)
    pairs += _duplicates(pool, grids, analysis.atlas.width).mul_(_DUPLICATE_WEIGHT / cells)
    strips = overlaps.of(pool)
    strips /= _typical_error(strips).sqrt()
    return PatchCosts(torch.cat([coarse, fine], 2), singles, pairs, strips)


def _evenly(values: Tensor, count: int) -> Tensor:
    """About `count` evenly spaced rows of `(B, N, ...)`."""
    step = max(values.shape[1] // count, 1)
    return values[:, step // 2 :: step]


def _neighborhood_errors(analysis: Analysis, grids: list[PatchGrid], pool: Tensor) -> Tensor:
    """Errors `(B, P, K)` of small neighborhoods, scaled so that 16 arbitrary patches total 1."""
    windows, size = analysis.windows, analysis.windows.size
    spans = [
        [
            (min(grid.margin, patch - size), max(cell - size, 0) + 1, _WINDOWS_PER_SIDE)
            for cell, patch in zip(grid.cell, grid.patch, strict=True)
        ]
        for grid in grids
    ]
    offsets = tuple(spread_offsets(rows, columns, windows.atlas.width) for rows, columns in spans)
    corners = pool[..., None] + uploaded(offsets, torch.int64, pool.device)[:, None]
    groups = windows.describe(windows.atlas, corners.flatten(1)).view(*corners.shape, -1)
    samples = _evenly(windows.keys, max(pool.shape[1] // _PATCHES_PER_WINDOW, 32))
    errors = group_distances(groups, samples).pow_(_POWER)
    return errors.div_(_evenly(errors, 16).amin(1, True).sum(2, True) + 1e-6)


def _region_errors(quarters: Tensor, regions: Tensor, controls: int, weight: float) -> Tensor:
    """Errors `(B, P, K)` of regions. Appearance and control are each scaled by their variance.

    The last `controls` channels of `quarters` `(B, P, 4, F)` and `regions` `(B, K, F)` are control.
    """
    variances = regions.var(1, correction=0, keepdim=True)
    appearance, control = variances.tensor_split([regions.shape[2] - controls], 2)
    weights = [
        (share / (each.sum(2, True) + 1e-6)).expand_as(each)
        for each, share in ((appearance, 1.0), (control, _CONTROL_WEIGHT * weight))
    ]
    scale = torch.cat(weights, 2).sqrt()
    return group_distances(quarters * scale[:, None], regions * scale).div_(regions.shape[1])


def _energy_distance(descriptors: Tensor, roughness: slice, cells: Tensor) -> tuple[Tensor, Tensor]:
    """The energy distance (Szekely and Rizzo 2013) from chosen patches to all the source's.

    The inverse term is satisfied by one patch of each appearance, even one that fills half the
    source. This term asks for each appearance in proportion. It is a sum over single patches
    `(B, P)` and over pairs `(B, P, P)`.
    """
    descriptors = _DISTRIBUTION_WEIGHT * descriptors
    target = _evenly(descriptors, 256).clone()
    target[..., roughness] *= _ROUGHNESS_GAIN
    to_target = squared_distances(descriptors, target).sqrt_().mean(2, True)
    within_target = squared_distances(target, target).sqrt_().mean(2, True).mean(1, True)
    pairs = squared_distances(descriptors, descriptors).sqrt_().mul_(-2 / cells**2)
    return ((2 * to_target - within_target) / cells)[..., 0], pairs


def _duplicates(pool: Tensor, grids: list[PatchGrid], width: int) -> Tensor:
    """`(B, P, P)`: the share of a cell's source pixels that two patches have in common."""
    sides = uploaded(tuple(each.cell for each in grids), torch.float32, pool.device)
    places = torch.stack([pool // width, pool % width], 1) / sides[..., None]
    rows, columns = (
        (x[:, None] - x[..., None]).abs_().sub_(1).clamp_(max=0) for x in places.unbind(1)
    )
    return rows.mul_(columns)


def _typical_error(strips: Tensor) -> Tensor:
    """`(B, 1, 1, 1)`: the typical squared distance from a strip to one of its best matches.

    It is small in a regular pattern, where a misalignment then has a high cost.
    """
    sides = strips[:, :, ::2].transpose(1, 2).flatten(0, 1)
    errors = squared_distances(_evenly(sides, 32), sides).view(len(strips), -1, strips.shape[1])
    good = errors.kthvalue(min(strips.shape[1] // 100 + 2, strips.shape[1]), 2).values
    # The second term keeps it above 0 for a source that repeats exactly.
    return (good.mean(1) + 0.02 * errors.mean(2).mean(1) + 1e-6).view(-1, 1, 1, 1)
