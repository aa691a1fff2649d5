"""Setting up the minimization: from sources and constraints to a labelling and a search pyramid."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F

from torchtex._constrained.appearance import AppearancePrior, expected_appearance, joined
from torchtex._constrained.labelling import CutWeight, Labelling, search_features
from torchtex._constrained.weighting import WINDOW, Constraint, agreement_term
from torchtex._ops.checks.sources import Source
from torchtex._ops.cuts.transformed import TransformedSources, all_transforms
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.pyramid import atlas_pyramid, colour_maps
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

# A factor on the cost of rotation where whole elements are copied, whose lighting would show it.
# Higher keeps more of them upright, and leaves fewer to choose from.
_ROTATED_ELEMENTS = 20
_SMALLEST_ELEMENT = 24  # pixels; smaller follows a smooth constraint closer, with more seams
_FEWEST_ELEMENTS = 5  # across a source; fewer keeps larger things whole, but leaves little choice


class Settings(NamedTuple):
    """The like-named arguments of `ConstrainedSynthesis`, and its parts."""

    parts: Parts
    iterations: int
    candidates: int = 3
    keep_best: bool = False
    placement: str = "matched"
    tolerance: float = 0.01
    element_size: int | None = None
    neighborhood: int | None = None
    rotations: Sequence[float] = (0,)
    mirror: bool = False


class Problem(NamedTuple):
    """An empty labelling, and the sources' features to search, finest level first.

    The first patches are blocks of side `block`, which overlap by the share `overlap` of it.
    """

    labelling: Labelling
    atlases: list[Atlas]
    block: int
    overlap: float


def build_problem(
    sources: Sequence[Source],
    constraints: Sequence[Constraint],
    prior: AppearancePrior,
    settings: Settings,
    rng: RandomStream,
) -> Problem:
    """One item's problem: its weighted constraints, the prior, and the transformed sources."""
    colours = colour_maps(sources)
    atlas_pyramid(colours, sources, WINDOW, 1)  # raises if the sources are too small
    room = min(max(min(x.usable.shape) for x in colours), max(constraints[0].target.shape[1:]))
    element = max(settings.element_size or estimate_element_size(sources), _SMALLEST_ELEMENT)
    element = max(min(element, room // _FEWEST_ELEMENTS), WINDOW // 2)
    terms = [agreement_term(colours, each, element, rng) for each in constraints]
    # The prior is predicted from the constraints, so it fades when their weights do.
    prior = prior._replace(weight=prior.weight * min(sum(each.weight for each in constraints), 1))
    terms.append(expected_appearance(colours, terms, prior, element, rng))
    (guides, target), smooth = joined(terms), terms[-1].piecewise_smooth
    transforms = all_transforms(len(sources), settings.mirror, settings.rotations)
    # Mapped sources get two more channels: one that marks rotated copies, and the usable mask.
    features = [
        each._replace(features=torch.cat([guide, each.usable[None], each.usable[None]]))
        for each, guide in zip(colours, guides, strict=True)
    ]
    table, mapped = (TransformedSources(each, transforms) for each in (colours, features))
    rotation_cost = prior.rotation_cost * _ROTATED_ELEMENTS**smooth
    for number, transform in enumerate(transforms):
        mapped.source(number)[-2] = rotation_cost**0.5 * (transform.degrees != 0)
    target = F.pad(target, (0, 0, 0, 0, 0, 1))  # it asks for no rotation, as part of the prior
    weights = [CutWeight(len(each.target) + (each is terms[-1]), each.cut_weight) for each in terms]
    neighborhood = settings.neighborhood or max(each.neighborhood for each in terms)
    labelling = Labelling(table, mapped, target, neighborhood, settings.parts, weights)
    atlases = search_pyramid(table, mapped, sources, (2 * element // WINDOW).bit_length())
    # Seams need a wide overlap to go round elements, unless the constraint draws those itself.
    return Problem(labelling, atlases, 2 * element, 0.2 + 0.25 * smooth)


def search_pyramid(
    table: TransformedSources,
    mapped: TransformedSources | None,
    sources: Sequence[Source],
    levels: int,
) -> list[Atlas]:
    """Up to `levels` atlases of `search_features`, finest first. Errors name the `sources`."""
    maps = []
    for number, usable in enumerate(table.usable):
        colours = table.source(number)
        guide = colours[:0] if mapped is None else mapped.source(number)[:-1]
        features = search_features(colours, guide, usable)
        # With unusable padding up to whole cells, no coarse window reaches past the source's end.
        padding = [pad for side in usable.shape[::-1] for pad in (0, -side % 2 ** (levels - 1))]
        maps.append(FeatureMap(F.pad(features, padding), F.pad(usable, padding), (False, False)))
    return atlas_pyramid(maps, sources, WINDOW, levels)
