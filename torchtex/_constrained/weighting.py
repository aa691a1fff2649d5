"""The weight `K` and the neighborhood `N` of a constraint, derived from how well it can be met."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.smooth import attainable, near_edges, smoothness
from torchtex._ops.checks.tensors import is_label, take
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import fit_control
from torchtex._ops.images.windows import take_windows
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

WINDOW = 8  # the side of the smallest blocks, and of the windows that measure a typical match
_WEIGHT = 0.3  # scales the derived K; higher follows the constraint closer, with more seams
_AT_EDGES = 0.5  # a smooth constraint's cut weight at its steps; higher makes seams follow them
_ERRORS = (0.01, 0.1, 0.2)  # N grows by 2 past each; a wider N averages noise out, but blurs lines
_QUERIES, _KEYS = 128, 4096  # windows that measure a typical match; more is steadier, and slower


class Constraint(NamedTuple):
    """One constraint of a call.

    Attributes:
        mapped: Each mapped source `Q` `(K, h, w)`.
        target: `C` `(K, H, W)`.
        weight: The user's multiple of the derived `K`.
        tolerance: An error that is accepted even where the constraint could be met exactly.
        is_picture: Follow it pixel by pixel even if it is blurred. A user's map is not a picture,
            and is tested for smoothness.
        lost: If above 0, it is the output itself without the detail below that many pixels. It then
            draws all larger shapes, so the patches need not hold whole elements.
    """

    mapped: list[Tensor]
    target: Tensor
    weight: float
    tolerance: float = 0.02
    is_picture: bool = True
    lost: float = 0


class AgreementTerm(NamedTuple):
    """A constraint as features, scaled so that their squared difference includes its weight.

    Attributes:
        mapped: Each source's features `(G, h, w)`.
        target: The constraint's features `(G, H, W)`.
        cut_weight: `(H, W)`: a further factor for the agreement cost in cuts, but not in searches.
        neighborhood: `N`.
        piecewise_smooth: From 0 if the constraint draws the texture's elements, to 1 if not.
        smooth: From 0 if it is followed pixel by pixel, to 1 if it only chooses patches.
    """

    mapped: list[Tensor]
    target: Tensor
    cut_weight: Tensor
    neighborhood: int
    piecewise_smooth: float
    smooth: float = 0


def agreement_term(
    looks: Sequence[FeatureMap],
    constraint: Constraint,
    element_size: int,
    parts: Parts,
    rng: RandomStream,
) -> AgreementTerm:
    """Encode a constraint, and weigh it against the seams between patches of these sources."""
    masks = [each.usable for each in looks]
    encode = fit_control(constraint.mapped, [*masks])
    mapped = [encode(q).masked_fill_(~m, 0) for q, m in zip(constraint.mapped, masks, strict=True)]
    target = encode(constraint.target)
    error, seam = _typical_costs(looks, mapped, target, parts, rng)
    smooth, piecewise = (0, 0) if constraint.is_picture else smoothness(mapped, masks, element_size)
    if is_label(constraint.target):
        error = smooth = 0.0  # the sources have every label, so single pixels can meet it exactly
    # A patch is worth its seam if it removes a few times the error that even a good match has.
    # A smooth constraint counts as much as the colours do, however closely it could be met.
    derived = _WEIGHT * (seam + 0.05) / (error + constraint.tolerance)
    weight = constraint.weight * derived ** (1 - smooth)
    in_cuts = target.new_full((), cut_weight(element_size, smooth)).expand_as(target[0])
    if smooth:
        in_cuts = in_cuts.masked_fill(near_edges(target, element_size), _AT_EDGES**smooth)
        target = attainable(mapped, masks, target, weight, parts, rng)
    neighborhood = 1 + 2 * sum(error * (1 - smooth) > limit for limit in _ERRORS)
    *mapped, target = (each.mul_(weight**0.5) for each in (*mapped, target))
    return AgreementTerm(mapped, target, in_cuts, neighborhood, piecewise, smooth)


def cut_weight(element_size: int, smooth: float) -> float:
    """The factor by which a smooth constraint chooses patches, but hardly moves their seams.

    An element's area is about `element_size` times the length of a seam across it. Dividing by that
    makes the agreement over a whole element count as much as such a seam, at any resolution.
    """
    return element_size**-smooth


def _typical_costs(
    looks: Sequence[FeatureMap],
    mapped: Sequence[Tensor],
    target: Tensor,
    parts: Parts,
    rng: RandomStream,
) -> list[float]:
    """The median agreement cost of a window's best match, and the cost of a typical seam."""
    guides = Atlas([s._replace(features=q) for s, q in zip(looks, mapped, strict=True)], WINDOW)
    colours = Atlas([each._replace(features=each.features[:-1]) for each in looks], WINDOW)
    missing = [max(WINDOW - side, 0) for side in target.shape[1:]]
    picture = F.pad(target, (0, missing[1], 0, missing[0]), "replicate").permute(1, 2, 0)
    rows, columns = (side - WINDOW + 1 for side in picture.shape[:2])
    places = rng.places(rows * columns, _QUERIES)
    queries = take_windows(picture, places + places // columns * (WINDOW - 1), (WINDOW, WINDOW))
    corners = rng.sample(guides.corners((WINDOW, WINDOW)), _KEYS)
    errors, found = parts.search(queries, guides.windows(corners, WINDOW), min(4, len(corners)))
    best, other = (colours.windows(take(corners, found[:, n]), WINDOW) for n in (0, -1))
    seam = 2 * (best - other).view(-1, colours.channels).square_().sum(1).sqrt_().mean()
    return torch.stack([errors[:, 0].median() / WINDOW**2, seam]).tolist()
