"""From sources and constraints to an empty labelling and the windows to search."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.appearance import AppearancePrior, expected_appearance
from torchtex._constrained.labelling import ChannelWeight, Labelling, search_features
from torchtex._constrained.weighting import AgreementTerm, Constraint, balanced, cut_share
from torchtex._ops.checks.inputs import Source
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.pyramid import atlas_pyramid, colour_maps
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

WINDOW = 8
_TURNED = 20  # whole elements show their grain and lighting, so turning them costs this much more
_SMALLEST_ELEMENT = 24  # patches of a finer grain would only add seams
_ELEMENTS_A_SIDE = 5  # with fewer, the sources offer no choice of blocks, or the target no layout


class Problem(NamedTuple):
    """`block` is the side of the blocks that the picture starts from, and `overlap` a share."""

    variants: TransformedSources
    labelling: Labelling
    atlases: list[Atlas]
    block: int
    overlap: float


def pose(
    sources: Sequence[Source],
    constraints: Sequence[Constraint],
    look: AppearancePrior,
    chosen: Sequence[Transform],
    element: int,
    neighborhood: int | None,
    parts: Parts,
    rng: RandomStream,
) -> Problem:
    colours = colour_maps(sources)
    atlas_pyramid(colours, sources, WINDOW, 1)  # refuses sources that are too small
    room = max(min(sheet.usable.shape) for sheet in colours)
    room = min(room, max(constraints[0].target.shape[1:]))
    element = max(min(max(element, _SMALLEST_ELEMENT), room // _ELEMENTS_A_SIDE), WINDOW // 2)
    terms = [balanced(colours, each, element, rng) for each in constraints]
    # It follows from the constraints, and so fades with them.
    look = look._replace(weight=look.weight * min(sum(each.weight for each in constraints), 1))
    terms.append(_usual(colours, terms, look, element, rng))
    variants, (guides, target) = TransformedSources(colours, chosen, "difference"), _joined(terms)
    mapped = _mapped_stock(colours, guides, chosen, look.turned * _TURNED ** terms[-1].broad)
    # The last part's share also serves the channel that marks turned sheets.
    target = F.pad(target, (0, 0, 0, 0, 0, 1))
    shares = [ChannelWeight(len(each.target) + (each is terms[-1]), each.share) for each in terms]
    neighborhood = neighborhood or max(each.neighborhood for each in terms)
    labelling = Labelling(variants.source_table, mapped, target, neighborhood, parts, shares)
    atlases = search_pyramid(variants, mapped, sources, (2 * element // WINDOW).bit_length())
    # Seams need room to go round elements. Where a picture draws those, small boxes move the seams.
    return Problem(variants, labelling, atlases, 2 * element, 0.2 + 0.25 * terms[-1].broad)


def _usual(
    colours: Sequence[FeatureMap],
    terms: Sequence[AgreementTerm],
    look: AppearancePrior,
    element: int,
    rng: RandomStream,
) -> AgreementTerm:
    """The usual look as one more constraint, as broad as the least broad of the others."""
    broad = min(each.broad for each in terms)
    looks, usual = expected_appearance(colours, *_joined(terms), look, element, broad, rng)
    return AgreementTerm(
        looks, usual, torch.full_like(usual[0], cut_share(element, broad)), 1, broad
    )


def _joined(terms: Sequence[AgreementTerm]) -> tuple[list[Tensor], Tensor]:
    guides = zip(*(each.guides for each in terms), strict=True)
    return [torch.cat(each) for each in guides], torch.cat([each.target for each in terms])


def search_pyramid(
    variants: TransformedSources, mapped: SourceTable | None, sources: Sequence[Source], levels: int
) -> list[Atlas]:
    sheets = []
    for number, usable in enumerate(variants.usable):
        colours = variants.source_table.sheet(number)
        guide = colours[:0] if mapped is None else mapped.sheet(number)[:-1]
        features = search_features(colours, guide, usable)
        # Whole cells at every level, so that a window there lies wholly inside the sheet.
        spare = [pad for side in usable.shape[::-1] for pad in (0, -side % 2 ** (levels - 1))]
        sheets.append(FeatureMap(F.pad(features, spare), F.pad(usable, spare), (False, False)))
    return atlas_pyramid(sheets, sources, WINDOW, levels)


def _mapped_stock(
    colours: Sequence[FeatureMap],
    guides: Sequence[Tensor],
    chosen: Sequence[Transform],
    turned: float,
) -> SourceTable:
    """The guides, then a channel that is 0 in upright sheets and in the target, then the mask."""
    sheets = [
        sheet._replace(features=torch.cat([guide, sheet.usable[None], sheet.usable[None]]))
        for sheet, guide in zip(colours, guides, strict=True)
    ]
    source_table = TransformedSources(sheets, chosen, "difference").source_table
    for number, variant in enumerate(chosen):
        source_table.sheet(number)[-2] = turned**0.5 * (variant.degrees != 0)
    return source_table
