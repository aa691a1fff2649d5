"""The weight `K` and the neighborhood `N` of a constraint, derived from how well it can be met."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.smooth import attainable, near_edges, smoothness
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import fit_control
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest

WINDOW = 8  # the side of the windows that searches compare; larger is slower, and more selective
_WEIGHT = 0.3  # scales the derived K; higher follows the constraint closer, with more seams
_AT_EDGES = 0.5  # a smooth constraint's cut weight at its steps; higher makes seams follow them
_ERRORS = (0.01, 0.1, 0.2)  # N grows by 2 past each; a wider N averages noise out, but blurs lines


class Constraint(NamedTuple):
    """One constraint of a call.

    Attributes:
        mapped: Each mapped source `Q` `(K, h, w)`.
        target: `C` `(K, H, W)`.
        weight: The user's multiple of the derived `K`.
        tolerance: An error that is accepted even where the constraint could be met exactly.
        is_picture: Follow it pixel by pixel even if it is blurred. A user's map is not a picture,
            and is tested for smoothness.
    """

    mapped: list[Tensor]
    target: Tensor
    weight: float
    tolerance: float = 0.02
    is_picture: bool = True


class AgreementTerm(NamedTuple):
    """A constraint as features, scaled so that their squared difference includes its weight.

    Attributes:
        mapped: Each source's features `(G, h, w)`.
        target: The constraint's features `(G, H, W)`.
        cut_weight: `(H, W)`: a further factor for the agreement cost in cuts, but not in searches.
        neighborhood: `N`.
        piecewise_smooth: From 0 if the constraint draws the texture's elements, to 1 if not.
    """

    mapped: list[Tensor]
    target: Tensor
    cut_weight: Tensor
    neighborhood: int
    piecewise_smooth: float


def agreement_term(
    colours: Sequence[FeatureMap], constraint: Constraint, element_size: int, rng: RandomStream
) -> AgreementTerm:
    """Encode a constraint, and weigh it against the seams between patches of these sources."""
    masks = [each.usable for each in colours]
    encode = fit_control(constraint.mapped, [*masks])
    mapped = [encode(q).masked_fill_(~m, 0) for q, m in zip(constraint.mapped, masks, strict=True)]
    target = encode(constraint.target)
    error, seam = _typical_costs(colours, mapped, target, rng)
    smooth, piecewise = (0, 0) if constraint.is_picture else smoothness(mapped, masks, element_size)
    if is_label(constraint.target):
        error = smooth = 0.0  # the sources have every label, so single pixels can meet it exactly
    # A patch is worth its seam if it removes a few times the error that even a good match has.
    # A smooth constraint counts as much as the colours do, however closely it could be met.
    derived = _WEIGHT * (seam + 0.05) / (error + constraint.tolerance)
    weight = constraint.weight * derived ** (1 - smooth)
    in_cuts = torch.full_like(target[0], cut_weight(element_size, smooth))
    if smooth:
        in_cuts.masked_fill_(near_edges(target, element_size), _AT_EDGES**smooth)
        target = attainable(mapped, masks, target, weight, rng)
    neighborhood = 1 + 2 * sum(error * (1 - smooth) > limit for limit in _ERRORS)
    *mapped, target = (each.mul_(weight**0.5) for each in (*mapped, target))
    return AgreementTerm(mapped, target, in_cuts, neighborhood, piecewise)


def cut_weight(element_size: int, smooth: float) -> float:
    """The factor by which a smooth constraint chooses patches, but hardly moves their seams.

    An element's area is about `element_size` times the length of a seam across it. Dividing by that
    makes the agreement over a whole element count as much as such a seam, at any resolution.
    """
    return element_size**-smooth


def _typical_costs(
    colours: Sequence[FeatureMap], mapped: Sequence[Tensor], target: Tensor, rng: RandomStream
) -> list[float]:
    """The median agreement cost of a window's best match, and the cost of a typical seam."""
    size, channels = (WINDOW, WINDOW), len(target)
    pairs = zip(colours, mapped, strict=True)
    source = Atlas([s._replace(features=torch.cat([q, s.features])) for s, q in pairs], WINDOW)
    missing = [max(WINDOW - side, 0) for side in target.shape[1:]]
    padded = F.pad(target, (0, missing[1], 0, missing[0]), "replicate")
    picture = Atlas.of_image(padded.permute(1, 2, 0), (False, False), 0)
    keys = source.windows(rng.sample(source.corners(size), 4096), WINDOW)
    keys = keys.unflatten(1, (WINDOW**2, -1))
    queries = picture.windows(rng.sample(picture.corners(size), 512), WINDOW)
    found = keys[nearest(queries, keys[..., :channels].flatten(1), min(4, len(keys)))]
    error = (found[:, 0, :, :channels].flatten(1) - queries).square().sum(1).median() / WINDOW**2
    seam = 2 * (found[:, 0] - found[:, -1])[..., channels:].norm(dim=2).mean()
    return torch.stack([error, seam]).tolist()
