"""The paper's K and N, derived from how well each constraint can be met."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas, Sheet
from torchtex._ops.draws import Draws
from torchtex._ops.features import fit_control
from torchtex._ops.search import nearest
from torchtex._ops.tensors import is_label

_WINDOW = 8
_WEIGHT = 0.3


class Constraint(NamedTuple):
    """The mapped sources `(K, h, w)`, what they should become `(K, H, W)`, and the user's weight.

    `slack` is the error that is put up with even where the constraint could be met exactly.
    """

    mapped: list[Tensor]
    target: Tensor
    weight: float
    slack: float = 0.02


def balanced(
    colours: Sequence[Sheet], constraints: Sequence[Constraint], draws: Draws
) -> tuple[list[Tensor], Tensor, int]:
    """Each source's and the target's features, scaled by the root of `K`; and `N`."""
    masks: list[Tensor | None] = [sheet.usable for sheet in colours]
    parts, worst = [], 0.0
    for mapped, target, weight, slack in constraints:
        encode = fit_control(mapped, masks, draws)
        guides = [
            encode(each).masked_fill_(~s.usable, 0) for each, s in zip(mapped, colours, strict=True)
        ]
        wanted = encode(target)
        error, seam = _probe(colours, guides, wanted, draws)
        error *= not is_label(target)  # every label exists, so single pixels can meet it
        # A region is worth its seam when it undoes a few times the error that has to remain.
        scale = (weight * _WEIGHT * (seam + 0.05) / (error + slack)) ** 0.5
        parts.append([each.mul_(scale) for each in (*guides, wanted)])
        worst = max(worst, error)
    *guides, wanted = (torch.cat(each) for each in zip(*parts, strict=True))
    # Where no match is exact, a wider neighborhood averages the noise out.
    return guides, wanted, 1 + 2 * sum(worst > limit for limit in (0.01, 0.1, 0.2))


def _probe(
    colours: Sequence[Sheet], guides: Sequence[Tensor], target: Tensor, draws: Draws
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
    picture = Atlas.of_picture(padded.permute(1, 2, 0), (False, False), 0)
    keys = source.windows(draws.sample(source.corners((size, size)), 4096), size).unflatten(
        1, (size**2, -1)
    )
    queries = picture.windows(draws.sample(picture.corners((size, size)), 512), size)
    found = keys[nearest(queries, keys[..., :channels].flatten(1), min(4, len(keys)))]
    error = (found[:, 0, :, :channels].flatten(1) - queries).square().sum(1).median() / size**2
    seam = 2 * (found[:, 0] - found[:, -1])[..., channels:].norm(dim=2).mean()
    return torch.stack([error, seam]).tolist()
