"""The paper's K and N, derived from how well each constraint can be met."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.smooth import Smoothness, attainable, near_edges, smoothness
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import fit_control
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest

_WINDOW = 8
_WEIGHT = 0.3
_AT_EDGES = 0.5  # the share of a smooth control near its target's edges: a seam may stray a little


class Constraint(NamedTuple):
    """The mapped sources `(K, h, w)`, what they should become `(K, H, W)`, and the user's weight.

    `slack` is the error that is put up with even where the constraint could be met exactly.
    A `picture` is followed pixel by pixel even if it is blurred; a user's map may be smooth.
    """

    mapped: list[Tensor]
    target: Tensor
    weight: float
    slack: float = 0.02
    picture: bool = True


class AgreementTerm(NamedTuple):
    """A constraint as features, and how much it counts.

    Attributes:
        guides: Each source's `(G, h, w)`, scaled by the root of their weight in Equation 8.
        target: The target's `(G, H, W)`, scaled alike.
        share: `K` over that weight, at each pixel `(H, W)`.
        neighborhood: `N`.
        broad: From 0 to 1: how far the constraint leaves the elements to the texture.
    """

    guides: list[Tensor]
    target: Tensor
    share: Tensor
    neighborhood: int
    broad: float


def balanced(
    colours: Sequence[FeatureMap], constraint: Constraint, element: int, rng: RandomStream
) -> AgreementTerm:
    mapped, target, weight, slack, picture = constraint
    encode = fit_control(mapped, [sheet.usable for sheet in colours], rng)
    guides = [
        encode(each).masked_fill_(~s.usable, 0) for each, s in zip(mapped, colours, strict=True)
    ]
    wanted = encode(target)
    error, seam = _probe(colours, guides, wanted, rng)
    smooth, broad = Smoothness() if picture else smoothness(colours, guides, element)
    if is_label(target):
        error = smooth = 0.0  # every label exists, so single pixels can meet it
    # A region is worth its seam when it undoes a few times the error that has to remain.
    # A smooth control counts as much as the colours do, however closely it could be met.
    weight *= (_WEIGHT * (seam + 0.05) / (error + slack)) ** (1 - smooth)
    share = torch.full_like(wanted[0], cut_share(element, smooth))
    if smooth:
        share.masked_fill_(near_edges(wanted, element), _AT_EDGES**smooth)
        wanted = attainable(colours, guides, wanted, weight, rng)
    # Where no match is exact, a wider neighborhood averages the noise out.
    neighborhood = 1 + 2 * sum(error * (1 - smooth) > limit for limit in (0.01, 0.1, 0.2))
    *guides, wanted = (each.mul_(weight**0.5) for each in (*guides, wanted))
    return AgreementTerm(guides, wanted, share, neighborhood, broad)


def cut_share(element: int, smooth: float) -> float:
    """`K` over the weight in Equation 8. A smooth control picks patches, but hardly moves seams.

    An element's area is about `element` times its seam, at any resolution.
    """
    return element**-smooth


def _probe(
    colours: Sequence[FeatureMap], guides: Sequence[Tensor], target: Tensor, rng: RandomStream
) -> list[float]:
    """The agreement cost of a typical best match, and what a seam between two matches costs."""
    size, channels = _WINDOW, len(target)
    source = Atlas(
        [
            s._replace(features=torch.cat([g, s.features]))
            for s, g in zip(colours, guides, strict=True)
        ],
        size,
    )
    padded = F.pad(
        target, (0, max(size - target.shape[2], 0), 0, max(size - target.shape[1], 0)), "replicate"
    )
    picture = Atlas.of_image(padded.permute(1, 2, 0), (False, False), 0)
    keys = source.windows(rng.sample(source.corners((size, size)), 4096), size).unflatten(
        1, (size**2, -1)
    )
    queries = picture.windows(rng.sample(picture.corners((size, size)), 512), size)
    found = keys[nearest(queries, keys[..., :channels].flatten(1), min(4, len(keys)))]
    error = (found[:, 0, :, :channels].flatten(1) - queries).square().sum(1).median() / size**2
    seam = 2 * (found[:, 0] - found[:, -1])[..., channels:].norm(dim=2).mean()
    return torch.stack([error, seam]).tolist()
