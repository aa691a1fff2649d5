"""From sources and constraints to an empty labelling and the windows to search."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.balance import Constraint, balanced
from torchtex._constrained.labelling import Labelling, search_features
from torchtex._constrained.usual import Look, usual_look
from torchtex._ops.atlas import Atlas, Sheet
from torchtex._ops.draws import Draws
from torchtex._ops.inputs import Source
from torchtex._ops.pyramid import colour_sheets, sheet_pyramid
from torchtex._ops.stock import Stock
from torchtex._ops.variants import Variant, Variants, variants_of

WINDOW = 8
_LEVELS = 5


class Problem(NamedTuple):
    variants: Variants
    labelling: Labelling
    atlases: list[Atlas]


def pose(
    sources: Sequence[Source],
    constraints: Sequence[Constraint],
    look: Look,
    rotations: Sequence[float],
    mirror: bool,
    neighborhood: int | None,
    draws: Draws,
) -> Problem:
    colours = colour_sheets(sources)
    sheet_pyramid(colours, sources, WINDOW, 1)  # refuses sources that are too small
    guides, target, derived = balanced(colours, constraints, draws)
    # It follows from the constraints, and so fades with them.
    look = look._replace(weight=look.weight * min(sum(each.weight for each in constraints), 1))
    looks, usual = usual_look(colours, guides, target, look, draws)
    chosen = variants_of(len(sources), mirror, rotations)
    variants = Variants(colours, chosen, "difference")
    mapped = _mapped_stock(
        colours, [torch.cat(x) for x in zip(guides, looks, strict=True)], chosen, look.turned
    )
    target = torch.cat([target, usual, torch.zeros_like(target[:1])])
    side = min(*target.shape[1:], max(min(sheet.usable.shape) for sheet in colours))
    levels = min(max((side // (3 * WINDOW)).bit_length(), 1), _LEVELS)
    labelling = Labelling(variants.stock, mapped, target, neighborhood or derived)
    return Problem(variants, labelling, search_pyramid(variants, mapped, sources, levels))


def search_pyramid(
    variants: Variants, mapped: Stock | None, sources: Sequence[Source], levels: int
) -> list[Atlas]:
    sheets = []
    for number, usable in enumerate(variants.usable):
        colours = variants.stock.sheet(number)
        guide = colours[:0] if mapped is None else mapped.sheet(number)[:-1]
        features = search_features(colours, guide, usable)
        # Whole cells at every level, so that a window there lies wholly inside the sheet.
        spare = [pad for side in usable.shape[::-1] for pad in (0, -side % 2 ** (levels - 1))]
        sheets.append(Sheet(F.pad(features, spare), F.pad(usable, spare), (False, False)))
    return sheet_pyramid(sheets, sources, WINDOW, levels)


def _mapped_stock(
    colours: Sequence[Sheet], guides: Sequence[Tensor], chosen: Sequence[Variant], turned: float
) -> Stock:
    """The guides, then a channel that is 0 in upright sheets and in the target, then the mask."""
    sheets = [
        sheet._replace(features=torch.cat([guide, sheet.usable[None], sheet.usable[None]]))
        for sheet, guide in zip(colours, guides, strict=True)
    ]
    stock = Variants(sheets, chosen, "difference").stock
    for number, variant in enumerate(chosen):
        stock.sheet(number)[-2] = turned**0.5 * (variant.degrees != 0)
    return stock
