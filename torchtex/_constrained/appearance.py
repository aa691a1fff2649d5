"""An added constraint: the colour and roughness that the sources have under a like constraint.

Seams are cheapest in pale, smooth patches, so the paper's energy alone fills a picture with the
dullest patches that its constraints allow. This term, which is not in the paper, prevents that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.smooth import wide_blur
from torchtex._constrained.weighting import AgreementTerm, cut_weight
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.cells import upsample_cells
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_CELL = 4  # the side of the cells that are predicted; smaller is slower, and follows finer shapes
_NEIGHBORS = 16  # source cells that each prediction averages; more is steadier, and less specific
# The source cells that are compared, and the output's cells that get a prediction of their own. The
# others share the most similar one's. More is slower, and more specific.
_SAMPLED, _PREDICTED = 2560, 768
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
DETAIL_PRIOR = AppearancePrior(1, 1.6)
RESIDUAL_PRIOR = AppearancePrior(1, 1)  # for detail that is added to the target's own tones
TRANSFER_PRIOR = AppearancePrior(0, 1, 0.3)


def expected_appearance(
    looks: Sequence[FeatureMap],
    terms: Sequence[AgreementTerm],
    prior: AppearancePrior,
    element_size: int,
    parts: Parts,
    rng: RandomStream,
) -> AgreementTerm:
    """The term that compares each source's local colour and roughness with a prediction.

    The prediction for a cell of the output is a nearest-neighbor regression: the mean appearance of
    the source cells whose mapped values are most like the other `terms`' target there.
    """
    smooth, (height, width) = min(x.piecewise_smooth for x in terms), terms[0].target.shape[1:]
    own = [_appearance(each, element_size, smooth).mul_(prior.weight**0.5) for each in looks]
    usable = torch.cat([_cells(each.usable[None].float()).flatten() for each in looks])
    sample = rng.sample((usable == usable.max()).nonzero()[:, 0], _SAMPLED)
    mapped = zip(*(each.mapped for each in terms), strict=True)
    keys = take(torch.cat([_describe(each) for each in mapped]), sample)
    keys.add_(rng.normal(*keys.shape), alpha=1e-2)  # so that equal keys are sampled fairly
    values = take(torch.cat([_cells(each).flatten(1).T for each in own]), sample)
    wanted = _describe([each.target for each in terms])
    predicted = rng.sample(wanted, _PREDICTED)
    mean = take(values, parts.nearest(predicted, keys, min(_NEIGHBORS, len(keys)))).mean(1)
    mean[:, -1] *= prior.roughness_gain ** (1 - smooth)
    if len(predicted) < len(wanted):
        mean = take(mean, parts.nearest(wanted, predicted)[:, 0])
    cells = mean.T.reshape(-1, -(-height // _CELL), -(-width // _CELL))
    expected = upsample_cells(cells, _CELL, (height, width))
    in_cuts = expected.new_full((), cut_weight(element_size, smooth)).expand(height, width)
    return AgreementTerm(own, expected, in_cuts, 1, smooth)


def _appearance(look: FeatureMap, element_size: int, smooth: float) -> Tensor:
    """`(C + 1, h, w)`: the local colour and roughness.

    Under a `smooth` constraint they are means over an element, so that none of its parts is odd.
    """
    sigma = smooth * element_size / 4
    colour = wide_blur(look.features[:-1], max(sigma, 3), look.usable)
    rough = wide_blur(look.features[-1:], sigma, look.usable)
    return torch.cat([colour.mul_(_COLOUR ** ((1 - smooth) / 2)), rough])


def _cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, _CELL, ceil_mode=True)


def _describe(maps: Sequence[Tensor]) -> Tensor:
    """`(cells, 9 G)`: the means of maps `(G, H, W)` in each cell and in the eight around it."""
    cells = torch.cat([_cells(each) for each in maps])
    return F.unfold(F.pad(cells, (1, 1, 1, 1), "replicate"), 3).T.contiguous()
