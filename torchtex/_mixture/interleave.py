"""Which of several finished textures shows at each pixel, so that whole elements interleave."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._mixture.scatter import scatter_elements
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.images.blur import blur_within
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._parts.expansion import AlphaExpansion

# Higher values of these three keep a border nearer to where the scores put it, and lower ones let
# it go further to follow the textures' edges.
_DATA_WEIGHT = 2.0  # against the seams, over the size of an element
_BACKGROUND_FIRMNESS = 3.0  # on the logarithm of the weights
_OUTLINE_FIRMNESS = 1 / 12  # in place of one over an element's size
_BAND = 8  # for `minimum_cut`; wider finds cheaper seams, more slowly
_GRAINY = 0.08  # less relative graininess is a smooth surface; higher treats more as objects
_GRAIN_BIAS = 0.3  # on the log weight of grain; higher makes it the background of more objects


class Layer(NamedTuple):
    """A finished texture `(C, H, W)`, the size of its elements, and its relative graininess."""

    colours: Tensor
    element_size: int
    graininess: float

    def is_grain_beside(self, other: "Layer") -> bool:
        """Whether this is a grain that can be cut anywhere, and the other has smoother objects."""
        return self.graininess > max(_GRAINY, 1.5 * other.graininess)


def interleave(
    layers: Sequence[Layer], weights: Tensor, parts: Parts, rng: RandomStream
) -> tuple[Tensor, Tensor]:
    """The layer `(H, W)` that shows at each pixel under `weights` `(M, H, W)`; and the seams' cost.

    The layer of greatest weight is the background, and a cut moves its border onto the layers'
    edges. Whole elements of the other layers are scattered over it. A grain has no elements of its
    own, so it shows where whole elements of the background are removed.
    """
    present, scores = weights > 0, weights.log()
    crossing = torch.stack([_crossing_cost(x.colours, present[n]) for n, x in enumerate(layers)])
    for number, layer in enumerate(layers):
        scores[number] += _GRAIN_BIAS * any(map(layer.is_grain_beside, layers))
    weight = _DATA_WEIGHT / max(x.element_size for x in layers)
    shown = background = _cut(_BACKGROUND_FIRMNESS * scores, crossing, weight, parts)
    for number, layer in enumerate(layers):
        # On each background, the layer whose elements give this one its shapes.
        shapers = [n if layer.is_grain_beside(other) else number for n, other in enumerate(layers)]
        shaper_at = background.new_tensor(shapers)[background]
        for shaper in sorted({each for n, each in enumerate(shapers) if n != number}):
            share = weights[number] * ((background != number) & (shaper_at == shaper))
            free, both = (shown == background) & (share > 0), present[shaper] & present[number]
            colours, size, _ = layers[shaper]
            elements = scatter_elements(colours, both, share, free, size, rng)
            shown = shown.masked_fill(elements, number)
    down, across = (_seam_cost(crossing, shown, shown.roll(-1, axis)) for axis in (0, 1))
    return shown, (down[:-1].sum() + across[:, :-1].sum()) / shown.numel()


def outline(layers: Sequence[Tensor], scores: Tensor) -> Tensor:
    """Bool `(H, W)`: the region `scores > 0`, with its outline moved onto two pictures' edges."""
    everywhere = torch.ones_like(scores, dtype=torch.bool)
    crossing = torch.stack([_crossing_cost(each, everywhere) for each in layers])
    second = scores.clamp(-3, 3).masked_fill_(~scores.isfinite(), -torch.inf)
    both, parts = F.pad(second[None], (0, 0, 0, 0, 1, 0)), Parts({"expansion": AlphaExpansion()})
    return _cut(both, crossing, _DATA_WEIGHT * _OUTLINE_FIRMNESS, parts) == 1


def _cut(scores: Tensor, crossing: Tensor, weight: float, parts: Parts) -> Tensor:
    """A layer `(H, W)` for each pixel, by one expansion of each. A score of `-inf` forbids it."""
    forbidden = scores == -torch.inf
    costs = (scores.amax(0) - scores).clamp_(max=3).mul_(weight).masked_fill_(forbidden, torch.inf)
    labels = torch.zeros_like(scores[0], dtype=torch.int64)
    for number in range(1, len(scores)):
        change = costs[number] - _of_layers(costs, labels)
        change.masked_fill_(forbidden[number], torch.inf)
        # No pixel has this layer yet, so a seam runs wherever just one of two neighbors takes it.
        own, none, seams = _of_layers(crossing, labels), torch.zeros_like(change), []
        for axis in (0, 1):
            after = labels.roll(-1, axis)
            other = _of_layers(crossing, after)
            old = own.minimum(other).mul_(labels != after)
            new = crossing[number]
            seams.append(EdgeCosts(old, own.minimum(new), other.minimum(new), none))
        labels.masked_fill_(parts.expand(change, seams, (False, False), _BAND), number)
    return labels


def _seam_cost(crossing: Tensor, at_p: Tensor, at_q: Tensor) -> Tensor:
    """The cost of a change of layer, which is low where either of the two has an edge.

    Unlike textures differ everywhere, so comparing their colours would say nothing.
    """
    return _of_layers(crossing, at_p).minimum(_of_layers(crossing, at_q)).mul_(at_p != at_q)


def _of_layers(values: Tensor, layers: Tensor) -> Tensor:
    return values.gather(0, layers[None])[0]


def _crossing_cost(colours: Tensor, present: Tensor) -> Tensor:
    """`(H, W)`: a cost that falls with the gradient, after a blur that removes the grain."""
    smooth = F.pad(blur_within(colours, 1.2, present), (0, 1, 0, 1), "replicate")
    squares = smooth.diff(dim=1)[:, :, :-1].square_().add_(smooth.diff(dim=2)[:, :-1].square_())
    magnitude = squares.sum(0).sqrt_().mul_(present)
    magnitude /= (magnitude.sum() / present.sum()).clamp(min=1e-6)
    return magnitude.add_(0.3).square_().reciprocal_()
