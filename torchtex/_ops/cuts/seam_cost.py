"""What a seam between two patches costs (Kwatra et al. 2003)."""

from torch import Tensor


def colour_distance(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean norm of `a - b` over the first axis."""
    return (a - b).square_().sum(0).sqrt_()


def matching_cost(gap_at_s: Tensor, gap_at_t: Tensor, gradients: Tensor | None = None) -> Tensor:
    """The cost of changing from patch `A` to patch `B` between adjacent pixels `s` and `t`.

    It is `M = |A(s) - B(s)| + |A(t) - B(t)|` (Equation 1). Equation 5 divides that by the patches'
    `gradients` across the seam, since an edge hides a seam. They must include a floor above 0.
    """
    cost = gap_at_s + gap_at_t
    return cost if gradients is None else cost.div_(gradients)
