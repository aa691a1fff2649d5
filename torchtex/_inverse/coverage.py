"""The inverse term of Equation 1 for single pieces, at the scale of pixels and of elements.

Errors are `(P, K)`: the error of each of `K` samples of the source, if the compaction
held only that one of the `P` pieces. The inverse term of several pieces is the sum of their minima.
"""

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.grid import Grid
from torchtex._inverse.looks import contrasts
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import group_distances
from torchtex._ops.search.pooling import sample_steps

_NEIGHBORHOODS = 384
_PER_SIDE = 5  # neighboring windows are much alike, so a few of them speak for a piece
_POWER = 0.8  # below 1, it gives plain regions, whose errors are small, their share of the room
_REGIONS = 128
_SHARES = 10.0  # more gives common looks their room, and less keeps the rare ones
_ROUGHNESS_GAIN = 1.12  # smooth pieces fit best, and each later step smooths
_CONTROL = 5.0  # beside the look; more keeps the control's range, and less the texture's variety


def neighborhood_errors(source: Analysis, grid: Grid, pieces: Tensor, rng: RandomStream) -> Tensor:
    """For small neighborhoods, compared pixel by pixel. A few random pieces leave a sum of 1."""
    windows, size = source.windows, source.windows.size
    rows, columns = (
        min(grid.margin, piece - size)
        + sample_steps(max(cell - size, 0) + 1, _PER_SIDE, pieces.device)
        for cell, piece in zip(grid.cell, grid.piece, strict=True)
    )
    corners = pieces[:, None] + corner_grid(rows, columns, windows.atlas.width)
    groups = windows.describe(windows.atlas, corners.flatten()).view(*corners.shape, -1)
    errors = group_distances(groups, rng.sample(windows.keys, _NEIGHBORHOODS)).pow_(_POWER)
    return errors / (rng.sample(errors, 16).amin(0).sum() + 1e-6)


def describe_regions(
    source: Analysis, grid: Grid, pieces: Tensor, rng: RandomStream
) -> tuple[Tensor, Tensor]:
    """The mean features of each piece's quarters `(P, 4, F)`, and of regions `(K, F)`.

    The features are the atlas's, with the contrasts after the roughness. A piece will be repeated
    to fill a region of several elements, so it should be typical of one.
    """
    atlas, side = source.windows.atlas, min(grid.cell)
    part = max(3 * side // 4, 1)
    rows, columns = (
        grid.margin + part // 2 + torch.arange(2, device=pieces.device) * (cell - part)
        for cell in grid.cell
    )
    parts = pieces[:, None] + corner_grid(rows, columns, atlas.width)
    regions = rng.sample(source.windows.corners, _REGIONS)
    regions = regions + source.windows.size // 2 * (atlas.width + 1)

    def means(planes: Tensor) -> Tensor:
        places = ((part, parts.flatten()), (3 * side // 2, regions))
        return torch.cat(
            [take(box_means(planes, n, atlas.usable).flatten(0, 1), at) for n, at in places]
        )

    colour = atlas.pixels[..., : source.roughness.start]
    look, control = means(atlas.pixels).tensor_split([source.roughness.stop], 1)
    described = torch.cat([look, *map(means, contrasts(colour, atlas.usable, side)), control], 1)
    of_parts, of_regions = described.split([parts.numel(), len(regions)])
    return of_parts.view(*parts.shape, -1), of_regions


class Shares:
    """How far the looks of some pieces are from having the shares that they have in the source.

    The inverse term is content with one piece of each look, which a synthesizer then has to repeat
    over half a picture. This is the energy distance between the two distributions (Szekely and
    Rizzo 2013), so it is a sum over single pieces and pairs.
    """

    def __init__(self, looks: Tensor, roughness: slice, cells: int, rng: RandomStream) -> None:
        self._looks, self._cells = _SHARES * looks, cells
        wanted = rng.sample(self._looks, 2 * _REGIONS).clone()
        wanted[:, roughness] *= _ROUGHNESS_GAIN
        spread = torch.cdist(wanted, wanted).mean()
        self._singles = (2 * torch.cdist(self._looks, wanted).mean(1) - spread) / cells

    def distance(self, pieces: Tensor) -> Tensor:
        """`(R,)` for the pieces `(R, cells)`."""
        looks = self._looks[pieces]
        return self._singles[pieces].sum(1) - torch.cdist(looks, looks).mean((1, 2))

    def added(self, others: Tensor) -> Tensor:
        """`(R, P)`: what each piece adds to it, beside the `others` `(R, cells - 1)`."""
        pairs = torch.cdist(self._looks[others], self._looks[None]).sum(1)
        return self._singles - 2 * pairs / self._cells**2


def region_errors(parts: Tensor, regions: Tensor, controls: int, control_weight: float) -> Tensor:
    """For regions, compared by their look and by their last channels, each over its variance."""
    look, control = regions.var(0, correction=0).tensor_split([regions.shape[1] - controls])
    weights = [
        (weight / (each.sum() + 1e-6)).expand_as(each)
        for each, weight in ((look, 1.0), (control, _CONTROL * control_weight))
    ]
    scale = torch.cat(weights).sqrt()
    return group_distances(parts * scale, regions * scale) / len(regions)
