"""A constraint of our own: the look that the sources usually have under each part of the target.

Seams are cheapest in pale, smooth patches, so the paper's energy alone fills a picture with the
dullest patches that its constraints allow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.features import roughness
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest

_CELL = 4
_PEERS = 24
_COLOUR = 0.15  # its weight beside roughness


class AppearancePrior(NamedTuple):
    """How much the usual look counts, a factor on its roughness, and a turned pixel's cost."""

    weight: float
    gain: float
    turned: float = 0.05  # water and shadows stay upright unless a turn is clearly better


# Against the seams' pull, asking for more roughness than is usual leaves about the usual.
COPIED = AppearancePrior(1, 1.4)
DETAILED = AppearancePrior(1, 1.7)
ADDED = AppearancePrior(1, 1)  # added detail must spare flat areas
TRANSFERRED = AppearancePrior(0, 1, 0.3)


def expected_appearance(
    colours: Sequence[FeatureMap],
    guides: Sequence[Tensor],
    target: Tensor,
    look: AppearancePrior,
    element: int,
    broad: float,
    rng: RandomStream,
) -> tuple[list[Tensor], Tensor]:
    """Each source's local colour and roughness, and their mean at places like the target's.

    `broad` is 1 if the guides leave the elements to the texture, and 0 if they draw them.
    """
    looks = [_look(sheet, element, broad).mul_(look.weight**0.5) for sheet in colours]
    usable = torch.cat([_cells(sheet.usable[None].float())[0].flatten() for sheet in colours])
    chosen = rng.sample((usable == usable.max()).nonzero()[:, 0], 4096)
    keys = torch.cat([_describe(each) for each in guides])[chosen]
    values = torch.cat([_cells(each).flatten(1).T for each in looks])[chosen]
    # Among equal keys, take a fair sample and not the first ones.
    keys = keys + 1e-2 * rng.normal(*keys.shape)
    mean = values[nearest(_describe(target), keys, min(_PEERS, len(keys)))].mean(1)
    mean[:, -1] *= look.gain ** (1 - broad)
    cells = mean.T.reshape(1, -1, *(-(-side // _CELL) for side in target.shape[1:]))
    wanted = F.interpolate(cells, scale_factor=_CELL, mode="bilinear")[0]
    return looks, wanted[:, : target.shape[1], : target.shape[2]]


def _look(sheet: FeatureMap, element: int, broad: float) -> Tensor:
    """A `broad` look is a mean over an element, so that none of its parts counts as unusual."""
    sigma = broad * element / 4
    colour = blur_within(sheet.features, max(sigma, 3), sheet.usable)
    rough = roughness(sheet.features, sheet.usable).mean(0, keepdim=True)
    rough = blur_within(rough, sigma, sheet.usable)
    return torch.cat([colour * _COLOUR ** ((1 - broad) / 2), rough])


def _cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, _CELL, ceil_mode=True)


def _describe(guide: Tensor) -> Tensor:
    """`(cells, 9 G)`: the guide at each cell and around it."""
    return F.unfold(F.pad(_cells(guide), (1, 1, 1, 1), "replicate"), 3).T
