"""Setting up the minimization: from sources and constraints to a labelling and a search pyramid."""

from collections.abc import Sequence
from typing import NamedTuple

from torchtex._constrained.appearance import AppearancePrior, expected_appearance
from torchtex._constrained.candidates import CELLS
from torchtex._constrained.initialization import Layout
from torchtex._constrained.labelling import Labelling, Target
from torchtex._constrained.source_pyramid import SourcePyramid, continued, with_roughness
from torchtex._constrained.weighting import (
    WINDOW,
    AgreementTerm,
    Constraint,
    agreement_term,
    cut_weight,
)
from torchtex._ops.checks.sources import Source
from torchtex._ops.cuts.transformed import all_transforms
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.pyramid import colour_maps, require_windows
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

# A factor on the cost of rotation where whole elements are copied, whose lighting would show it.
# Higher keeps more of them upright, and leaves fewer to choose from.
_ROTATED_ELEMENTS = 20
_SMALLEST_ELEMENT = 24  # pixels; smaller follows a smooth constraint closer, with more seams
_FEWEST_ELEMENTS = 5  # across a source; fewer keeps larger things whole, but leaves little choice
_DETAIL_SPAN = (
    4  # times the detail that a picture has lost; more is slower, and keeps more together
)
# The `points` of the first blocks. More aligns thin lines better, and is slower. Most of the blocks
# stay under a smooth constraint, some under a sharp one, and few under a reduced picture.
_SMOOTH_POINTS, _SHARP_POINTS, _DETAIL_POINTS = 2**15, 1536, 512
# The `falloff`: lower reduces the energy further, and takes longer. It is steep for a constraint
# that the sources can meet pixel by pixel, since the first candidate then gains nearly all.
_FALLOFF, _STEEP_FALLOFF = 1.2, 2.4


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
    """An empty labelling, and how to cover it with its first patches.

    The `k`-th best candidate is tried at the share `k ** -falloff` of a round's locations.
    """

    labelling: Labelling
    layout: Layout
    falloff: float


def build_problem(
    sources: Sequence[Source],
    constraints: Sequence[Constraint],
    prior: AppearancePrior,
    settings: Settings,
    rng: RandomStream,
) -> Problem:
    """One item's problem: its weighted constraints, the prior, and the packed sources."""
    _check_sizes(sources)
    element = _element_size(sources, constraints, settings.element_size)
    looks = list(map(with_roughness, colour_maps(sources)))
    terms = [agreement_term(looks, each, element, settings.parts, rng) for each in constraints]
    # The prior is predicted from the constraints, so it fades when their weights do.
    prior = prior._replace(weight=prior.weight * min(sum(each.weight for each in constraints), 1))
    terms.append(expected_appearance(looks, terms, prior, element, settings.parts, rng))
    smooth, whole_elements = terms[-1].piecewise_smooth, not constraints[0].lost
    pyramid = SourcePyramid(
        looks,
        list(zip(*(each.mapped for each in terms), strict=True)),
        ((2 * element if whole_elements else element) // CELLS).bit_length(),
        all_transforms(1, settings.mirror, settings.rotations),
        prior.rotation_cost * _ROTATED_ELEMENTS**smooth,
    )
    targets = [Target(each.target, each.cut_weight) for each in terms]
    neighborhood = settings.neighborhood or max(each.neighborhood for each in terms)
    rotation_weight = cut_weight(element, smooth)  # as part of the prior
    labelling = Labelling(pyramid, targets, neighborhood, settings.parts, rotation_weight)
    return Problem(labelling, *_effort(terms[:-1], element, whole_elements))


def _effort(
    terms: Sequence[AgreementTerm], element: int, whole_elements: bool
) -> tuple[Layout, float]:
    """A problem's `layout` and `falloff`, for its constraints' `terms`."""
    smooth = min(each.smooth for each in terms)
    points = round(_SMOOTH_POINTS**smooth * _SHARP_POINTS ** (1 - smooth))
    # Seams need a wide overlap to go round elements, unless the constraint draws those itself.
    overlap = 0.2 + 0.25 * min(each.piecewise_smooth for each in terms)
    layout = Layout(
        2 * element, overlap, whole_elements, points if whole_elements else _DETAIL_POINTS
    )
    exact = whole_elements and not smooth and all(each.neighborhood == 1 for each in terms)
    return layout, _STEEP_FALLOFF if exact else _FALLOFF


def _element_size(
    sources: Sequence[Source], constraints: Sequence[Constraint], given: int | None
) -> int:
    """Half the side of the first patches."""
    room = min(max(min(x.shape) for x in sources), max(constraints[0].target.shape[1:]))
    if lost := constraints[0].lost:
        wanted = max(round(_DETAIL_SPAN * lost), WINDOW)
    else:
        wanted = max(given or estimate_element_size(sources), _SMALLEST_ELEMENT)
    return max(min(wanted, room // _FEWEST_ELEMENTS), WINDOW // 2)


def _check_sizes(sources: Sequence[Source]) -> None:
    if not any(each.mask is None and min(each.shape) >= WINDOW for each in sources):
        masks = [continued(each.usable(), each.wrap) for each in sources]
        atlas = Atlas([FeatureMap(each[None], each, (False, False)) for each in masks], 0)
        require_windows(atlas, sources, WINDOW, "a larger source")
