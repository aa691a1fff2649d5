"""An added constraint: the colour and roughness that the sources have under a like constraint.

Seams are cheapest in pale, smooth patches, so the paper's energy alone fills a picture with the
dullest patches that its constraints allow. This term, which is not in the paper, prevents that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.weighting import AgreementTerm, cut_weight
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.features import roughness
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest

_CELL = 4  # the side of the cells that are predicted; smaller is slower, and follows finer shapes
_NEIGHBORS = 24  # source cells that each prediction averages; more is steadier, and less specific
_COLOUR = 0.15  # its weight beside roughness; higher holds the palette, and evens out its variety


class AppearancePrior(NamedTuple):
    """What a job prefers beyond its constraints.

    Attributes:
        weight: The weight of the expected appearance.
        roughness_gain: A factor on the expected roughness. Seams pull towards smooth patches, so it
            takes more than 1 to match the sources. Too much makes flat areas grainy.
        rotation_cost: The cost of each rotated pixel. Higher keeps water and shadows upright, and
            leaves fewer patches to choose from.
    """

    weight: float
    roughness_gain: float
    rotation_cost: float = 0.05


ANALOGY_PRIOR = AppearancePrior(1, 1.4)
DETAIL_PRIOR = AppearancePrior(1, 1.7)
RESIDUAL_PRIOR = AppearancePrior(1, 1)  # for detail that is added to the target's own tones
TRANSFER_PRIOR = AppearancePrior(0, 1, 0.3)


def expected_appearance(
    colours: Sequence[FeatureMap],
    terms: Sequence[AgreementTerm],
    prior: AppearancePrior,
    element_size: int,
    rng: RandomStream,
) -> AgreementTerm:
    """The term that compares each source's local colour and roughness with a prediction.

    The prediction for a cell of the output is a nearest-neighbor regression: the mean appearance of
    the source cells whose mapped values are most like the other `terms`' target there.
    """
    (mapped, target), smooth = joined(terms), min(each.piecewise_smooth for each in terms)
    own = [_appearance(each, element_size, smooth).mul_(prior.weight**0.5) for each in colours]
    usable = torch.cat([_cells(each.usable[None].float())[0].flatten() for each in colours])
    sample = rng.sample((usable == usable.max()).nonzero()[:, 0], 4096)
    keys = torch.cat([_describe(each) for each in mapped])[sample]
    values = torch.cat([_cells(each).flatten(1).T for each in own])[sample]
    keys = keys + 1e-2 * rng.normal(*keys.shape)  # so that equal keys are sampled fairly
    mean = values[nearest(_describe(target), keys, min(_NEIGHBORS, len(keys)))].mean(1)
    mean[:, -1] *= prior.roughness_gain ** (1 - smooth)
    height, width = target.shape[1:]
    cells = mean.T.reshape(1, -1, -(-height // _CELL), -(-width // _CELL))
    expected = F.interpolate(cells, scale_factor=_CELL, mode="bilinear")[0, :, :height, :width]
    in_cuts = torch.full_like(expected[0], cut_weight(element_size, smooth))
    return AgreementTerm(own, expected, in_cuts, 1, smooth)


def joined(terms: Sequence[AgreementTerm]) -> tuple[list[Tensor], Tensor]:
    """The mapped sources and the target, with the channels of all the terms."""
    mapped = zip(*(each.mapped for each in terms), strict=True)
    return [torch.cat(each) for each in mapped], torch.cat([each.target for each in terms])


def _appearance(source: FeatureMap, element_size: int, smooth: float) -> Tensor:
    """`(C + 1, h, w)`: the local colour and roughness.

    Under a `smooth` constraint they are means over an element, so that none of its parts is odd.
    """
    sigma = smooth * element_size / 4
    colour = blur_within(source.features, max(sigma, 3), source.usable)
    rough = roughness(source.features, source.usable).mean(0, keepdim=True)
    rough = blur_within(rough, sigma, source.usable)
    return torch.cat([colour * _COLOUR ** ((1 - smooth) / 2), rough])


def _cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, _CELL, ceil_mode=True)


def _describe(values: Tensor) -> Tensor:
    """`(cells, 9 G)`: the means of a map `(G, H, W)` in each cell and in the eight around it."""
    return F.unfold(F.pad(_cells(values), (1, 1, 1, 1), "replicate"), 3).T
