"""Which of several finished textures shows at each pixel, so that whole elements interleave."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._mixture.scatter import scatter_elements
from torchtex._ops.cuts.expansion import edge_costs
from torchtex._ops.images.blur import blur_within
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._parts.expansion import AlphaExpansion

_PULL = 2.0  # of the weights against the seams, for elements of one pixel
_FIRMNESS = 3.0  # of the background's border, against the log of the weights' ratio
_OUTLINE = 12  # the element size at which a lone outline is cut
_BAND = 8
_GRAINY = 0.08  # less grain than this is a smooth surface
_BEHIND = 0.3  # added to the log weight of grain, so that objects lie on it where the two are even


class Layer(NamedTuple):
    """A finished texture `(C, H, W)`, its elements' size, and its grain over its variance."""

    colours: Tensor
    element_size: int
    grain: float

    def yields_to(self, other: "Layer") -> bool:
        """Whether this is grain, which can be cut anywhere, beside the other's smooth objects."""
        return self.grain > max(_GRAINY, 1.5 * other.grain)


def interleave(
    layers: Sequence[Layer], table: Tensor, parts: Parts, rng: RandomStream
) -> tuple[Tensor, Tensor]:
    """The layer `(H, W)` of each pixel under weights `(M, H, W)`, and its seams' cost.

    Equation 10 mixes the sources at each pixel. Here the heaviest is the background, whose border
    a cut moves onto the layers' edges. Whole elements of the others are scattered over it; grain
    shows where whole elements of the background are taken away.
    """
    present = table > 0
    edges = torch.stack(
        [_edge_strength(x.colours, at) for x, at in zip(layers, present, strict=True)]
    )
    scores = table.log()
    for number, layer in enumerate(layers):
        scores[number] += _BEHIND * any(map(layer.yields_to, layers))
    background = _cut(
        _FIRMNESS * scores, present, edges, max(x.element_size for x in layers), parts
    )
    chosen = background
    for number, layer in enumerate(layers):
        # Whose elements give this layer its shapes, on each background.
        givers = [n if layer.yields_to(other) else number for n, other in enumerate(layers)]
        giver_at = background.new_tensor(givers)[background]
        for giver in sorted({each for n, each in enumerate(givers) if n != number}):
            owed = table[number] * ((background != number) & (giver_at == giver))
            free = (chosen == background) & (owed > 0)
            colours, size, _ = layers[giver]
            shown = scatter_elements(
                colours, present[giver] & present[number], owed, free, size, rng
            )
            chosen = chosen.masked_fill(shown, number)
    seams = [
        _seam(edges, chosen, chosen.roll(-1, axis)).narrow(axis, 0, side - 1).sum()
        for axis, side in enumerate(chosen.shape)
    ]
    return chosen, (seams[0] + seams[1]) / chosen.numel()


def outline(layers: Sequence[Tensor], scores: Tensor) -> Tensor:
    """Bool `(H, W)`: where the second of two layers shows, near where `scores` are positive."""
    allowed = torch.stack([torch.ones_like(scores, dtype=torch.bool), scores.isfinite()])
    edges = torch.stack([_edge_strength(each, allowed[0]) for each in layers])
    both = torch.stack([torch.zeros_like(scores), scores.clamp(-3, 3)])
    return _cut(both, allowed, edges, _OUTLINE, Parts({"expansion": AlphaExpansion()})) == 1


def _cut(scores: Tensor, allowed: Tensor, edges: Tensor, element: float, parts: Parts) -> Tensor:
    """One expansion of each layer, against seams that are cheap where either layer has an edge."""
    scores = scores.masked_fill(~allowed, -torch.inf)
    costs = (
        (scores.amax(0) - scores)
        .clamp_(max=3)
        .mul_(_PULL / element)
        .masked_fill_(~allowed, torch.inf)
    )

    chosen = torch.zeros_like(scores[0], dtype=torch.int64)
    for number in range(1, len(scores)):
        change = (costs[number] - costs.gather(0, chosen[None])[0]).masked_fill_(
            ~allowed[number], torch.inf
        )
        proposed = torch.full_like(chosen, number)
        seams = edge_costs(lambda p, q, _: _seam(edges, p, q), chosen, proposed)
        chosen = proposed.where(parts.expand(change, seams, (False, False), _BAND), chosen)
    return chosen


def _seam(edges: Tensor, at_p: Tensor, at_q: Tensor) -> Tensor:
    strongest = edges.gather(0, at_p[None]).maximum(edges.gather(0, at_q[None]))[0]
    return (at_p != at_q) / (0.3 + strongest) ** 2


def _edge_strength(colours: Tensor, present: Tensor) -> Tensor:
    """`(H, W)` with a mean of 1: the gradient of the colours without their grain."""
    smooth = F.pad(blur_within(colours, 1.2, present), (0, 1, 0, 1), "replicate")
    steps = (smooth.diff(dim=1)[:, :, :-1].square() + smooth.diff(dim=2)[:, :-1].square()).sum(
        0
    ).sqrt() * present
    return steps / (steps.sum() / present.sum()).clamp(min=1e-6)
