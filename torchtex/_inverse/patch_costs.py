"""The terms of the patch-level energy that measure how well patches represent the source.

The inverse term of Equation 1 is tabulated as errors `(P, K)`. Entry `[i, k]` is the error of the
source's sample `k` if the compaction held only patch `i`. For a set of patches, the inverse term is
then the sum over the samples of the least error among those patches.
"""

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.contrast import contrasts
from torchtex._inverse.patch_grid import PatchGrid
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import group_distances
from torchtex._ops.search.pooling import sample_steps

# Larger samples estimate the inverse term more exactly, and take longer.
_SAMPLED_WINDOWS, _SAMPLED_REGIONS = 384, 128
_WINDOWS_PER_SIDE = 5  # of a patch, with the same trade
_POWER = 0.8  # of the errors; less gives plain regions more room, and more gives it to busy ones
_DISTRIBUTION_WEIGHT = 10.0  # more gives common appearances more room, and less keeps rare ones
_ROUGHNESS_GAIN = 1.12  # on the wanted roughness; less drifts to smooth patches, more to noisy ones
_CONTROL_WEIGHT = 5.0  # more keeps the control's range, and less keeps the texture's variety


def neighborhood_errors(
    analysis: Analysis, grid: PatchGrid, patches: Tensor, rng: RandomStream
) -> Tensor:
    """Errors `(P, K)` of small neighborhoods, scaled so that 16 random patches total 1."""
    windows, size = analysis.windows, analysis.windows.size
    rows, columns = (
        min(grid.margin, patch - size)
        + sample_steps(max(cell - size, 0) + 1, _WINDOWS_PER_SIDE, patches.device)
        for cell, patch in zip(grid.cell, grid.patch, strict=True)
    )
    corners = patches[:, None] + corner_grid(rows, columns, windows.atlas.width)
    groups = windows.describe(windows.atlas, corners.flatten()).view(*corners.shape, -1)
    errors = group_distances(groups, rng.sample(windows.keys, _SAMPLED_WINDOWS)).pow_(_POWER)
    return errors / (rng.sample(errors, 16).amin(0).sum() + 1e-6)


def describe_regions(
    analysis: Analysis, grid: PatchGrid, patches: Tensor, rng: RandomStream
) -> tuple[Tensor, Tensor]:
    """The mean features of each patch's quarters `(P, 4, F)`, and of sampled regions `(K, F)`.

    The channels are colour, roughness, contrast and control. A synthesizer repeats a patch to fill
    a region of several elements, so a patch should be typical of such a region.
    """
    atlas, side = analysis.atlas, min(grid.cell)
    quarter = max(3 * side // 4, 1)
    rows, columns = (
        grid.margin + quarter // 2 + torch.arange(2, device=patches.device) * (cell - quarter)
        for cell in grid.cell
    )
    quarters = patches[:, None] + corner_grid(rows, columns, atlas.width)
    regions = rng.sample(analysis.windows.corners, _SAMPLED_REGIONS)
    regions = regions + analysis.windows.size // 2 * (atlas.width + 1)

    def means(planes: Tensor) -> Tensor:
        places = ((quarter, quarters.flatten()), (3 * side // 2, regions))
        return torch.cat(
            [take(box_means(planes, n, atlas.usable).flatten(0, 1), at) for n, at in places]
        )

    appearance, control = means(atlas.pixels).tensor_split([analysis.roughness.stop], 1)
    octaves = map(means, contrasts(analysis.colours, atlas.usable, side))
    described = torch.cat([appearance, *octaves, control], 1)
    of_quarters, of_regions = described.split([quarters.numel(), len(regions)])
    return of_quarters.view(*quarters.shape, -1), of_regions


class EnergyDistance:
    """The energy distance (Szekely and Rizzo 2013) from chosen patches to all the source's.

    The inverse term is satisfied by one patch of each appearance, even one that fills half the
    source. This term asks for each appearance in proportion. It is a sum over single patches and
    over pairs, so the effect of exchanging one patch is cheap to compute.
    """

    def __init__(
        self, descriptors: Tensor, roughness: slice, cells: int, rng: RandomStream
    ) -> None:
        self._descriptors, self._cells = _DISTRIBUTION_WEIGHT * descriptors, cells
        target = rng.sample(self._descriptors, 2 * _SAMPLED_REGIONS).clone()
        target[:, roughness] *= _ROUGHNESS_GAIN
        within_target = torch.cdist(target, target).mean()
        self._singles = (2 * torch.cdist(self._descriptors, target).mean(1) - within_target) / cells

    def distance(self, patches: Tensor) -> Tensor:
        """The distance `(R,)` for `R` sets of patches `(R, cells)`."""
        descriptors = self._descriptors[patches]
        return self._singles[patches].sum(1) - torch.cdist(descriptors, descriptors).mean((1, 2))

    def added(self, others: Tensor) -> Tensor:
        """`(R, P)`: what each patch of the pool would add to the `others` `(R, cells - 1)`."""
        pairs = torch.cdist(self._descriptors[others], self._descriptors[None]).sum(1)
        return self._singles - 2 * pairs / self._cells**2


def region_errors(
    quarters: Tensor, regions: Tensor, controls: int, control_weight: float
) -> Tensor:
    """Errors `(P, K)` of regions. Appearance and control are each scaled by their variance.

    The last `controls` channels of `quarters` and `regions` are the control.
    """
    appearance, control = regions.var(0, correction=0).tensor_split([regions.shape[1] - controls])
    weights = [
        (weight / (each.sum() + 1e-6)).expand_as(each)
        for each, weight in ((appearance, 1.0), (control, _CONTROL_WEIGHT * control_weight))
    ]
    scale = torch.cat(weights).sqrt()
    return group_distances(quarters * scale, regions * scale) / len(regions)
