"""The inverse term of Equation 1 for single pieces, at the scale of pixels and of elements.

Each function gives `(P, K)`: the error of each of `K` samples of the source, if the compaction
held only that one of the `P` pieces. The inverse term of several pieces is the sum of their minima.
"""

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.grid import Grid
from torchtex._inverse.looks import contrasts
from torchtex._ops.draws import Draws
from torchtex._ops.neighborhoods import corner_grid
from torchtex._ops.pooling import box_means, sample_steps
from torchtex._ops.search import group_distances
from torchtex._ops.tensors import take

_NEIGHBORHOODS = 384
_PER_SIDE = 5  # neighboring windows are much alike, so a few of them speak for a piece
_POWER = 0.8  # below 1, it gives plain regions, whose errors are small, their share of the room
_REGIONS = 128
_CONTROL = 2.0  # beside the look; more keeps the control's range, and less the texture's variety


def neighborhood_errors(source: Analysis, grid: Grid, pieces: Tensor, draws: Draws) -> Tensor:
    """For small neighborhoods, compared pixel by pixel. A few random pieces leave a sum of 1."""
    windows, size = source.windows, source.windows.size
    rows, columns = (
        min(grid.margin, piece - size)
        + sample_steps(max(cell - size, 0) + 1, _PER_SIDE, pieces.device)
        for cell, piece in zip(grid.cell, grid.piece, strict=True)
    )
    corners = pieces[:, None] + corner_grid(rows, columns, windows.atlas.width)
    groups = windows.describe(windows.atlas, corners.flatten()).view(*corners.shape, -1)
    errors = group_distances(groups, draws.sample(windows.keys, _NEIGHBORHOODS)).pow_(_POWER)
    return errors / (draws.sample(errors, 16).amin(0).sum() + 1e-6)


def region_errors(
    source: Analysis, grid: Grid, pieces: Tensor, control_weight: float, draws: Draws
) -> Tensor:
    """For regions of several elements, compared by their mean look and control, over its variance.

    A piece will be repeated to fill a region larger than itself, so it should be typical of one.
    """
    atlas, side, looks = source.windows.atlas, min(grid.cell), source.roughness.stop
    part = max(3 * side // 4, 1)
    rows, columns = (
        grid.margin + part // 2 + torch.arange(2, device=pieces.device) * (cell - part)
        for cell in grid.cell
    )
    parts = pieces[:, None] + corner_grid(rows, columns, atlas.width)
    regions = draws.sample(source.windows.corners, _REGIONS)
    regions = regions + source.windows.size // 2 * (atlas.width + 1)

    def means(planes: Tensor) -> Tensor:
        places = ((part, parts.flatten()), (3 * side // 2, regions))
        return torch.cat(
            [take(box_means(planes, n, atlas.usable).flatten(0, 1), at) for n, at in places]
        )

    own = means(atlas.pixels)
    colour = atlas.pixels[..., : source.roughness.start]
    look = torch.cat([own[:, :looks], *map(means, contrasts(colour, atlas.usable, side))], 1)
    described = [
        each * (weight / (each[-len(regions) :].var(0, correction=0).sum() + 1e-6)).sqrt()
        for each, weight in ((look, 1.0), (own[:, looks:], _CONTROL * control_weight))
        if each.numel()
    ]
    of_parts, of_regions = torch.cat(described, 1).split([parts.numel(), len(regions)])
    return group_distances(of_parts.view(*parts.shape, -1), of_regions) / len(regions)
