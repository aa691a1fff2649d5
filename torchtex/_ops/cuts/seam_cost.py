"""The cost of a seam between two patches (Kwatra et al. 2003, Equations 1 and 5).

A seam passes between adjacent pixels `s` and `t` if `s` copies patch `A` and `t` copies patch `B`.
`A(t)` is what `A` would have put at `t`, and the *gap* at a pixel is the distance between the two
patches' colours there. Every solver's cost starts from `M = gap(s) + gap(t)`:

================================================  ================================================
`AlphaExpansion`, `seam_cost="difference"`,       `M` itself, on colours of unit variance (in
constrained synthesis and hole filling            `AlphaExpansion`, on the colours as given).
Merging and video, `seam_cost="gradient"`         `M` over the patches' `gradient_magnitudes`.
Inverse synthesis (`_inverse/fusion.py`)          `M` over the patches' steps plus a typical step,
                                                  rescaled to the units of `M`, which its data
                                                  cost is weighed against.
Growing and mixing, `seam_cost="gradient"`        Squared gaps, plus a cost for cutting through an
(`_graphcut/element_seams.py`)                    element that levels off as `M` grows. The grid's
                                                  solver takes that at `s` and `t` separately.
================================================  ================================================
"""

import torch
from torch import Tensor

SEAM_COSTS = ("gradient", "difference")
# Both are in standard deviations of the colour.
_MAX_GRADIENT = 1.2  # higher lets glaring seams hide behind strong edges; lower ignores edges
_GRADIENT_FLOOR = 0.1  # keeps flat areas finite; higher makes Equation 5 more like Equation 1


def colour_distance(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean norm of `a - b` over the first axis."""
    return (a - b).square_().sum(0).sqrt_()


def matching_cost(gap_at_s: Tensor, gap_at_t: Tensor, gradients: Tensor | None = None) -> Tensor:
    """`M = |A(s) - B(s)| + |A(t) - B(t)|` (Equation 1), or `M / gradients` (Equation 5).

    Dividing by the patches' gradients across the seam, which must be above 0, makes seams cheap
    along edges, where they show least.
    """
    cost = gap_at_s + gap_at_t
    return cost if gradients is None else cost.div_(gradients)


def gradient_magnitudes(pixels: Tensor, stride: int) -> Tensor:
    """`(N,)`: one patch's part `|G(s)| + |G(t)|` of Equation 5's divisor, with a cap and a floor.

    `pixels` `(C, N)` is a flattened picture, in which `t` lies `stride` places after `s`. `|G|` at
    a pixel is the mean length of the steps to its two neighbors on that axis.
    """
    steps = torch.zeros_like(pixels[0])
    for channel in pixels:
        steps[:-stride] += (channel[stride:] - channel[:-stride]).square_()
    steps.sqrt_()
    both = steps.add((steps.roll(stride) + steps.roll(-stride)).div_(2))
    return both.clamp_(max=_MAX_GRADIENT).add_(_GRADIENT_FLOOR / 2)
