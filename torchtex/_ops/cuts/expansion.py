"""The expansion move (Boykov et al. 2001): each pixel keeps its label or takes a proposed one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchtex._ops.cuts.mincut import minimum_cut


class EdgeCosts(NamedTuple):
    """The costs `(*grid)` of the edge from each pixel `p` to the next pixel `q` on one axis.

    There is one for each outcome of a move, in which each of the two keeps its label or switches.
    """

    both_keep: Tensor
    q_switches: Tensor
    p_switches: Tensor
    both_switch: Tensor


def expand(
    change: Tensor, edges: Sequence[EdgeCosts], wrap: Sequence[bool], band: int | None = None
) -> Tensor:
    """Bool `(*grid)`: the pixels that should switch, given the `change` in data cost if they do.

    A change of `inf` forbids the switch and `-inf` forces it. A cut can represent an edge only if
    it is regular (submodular): its two mixed outcomes cost at least as much as the other two. That
    can fail if the seam cost is not a metric, and the mixed outcomes are then overestimated. The
    cut minimizes an upper bound that is exact if nothing switches, so the energy cannot rise.

    `edges` and `wrap` are for the last axes. Any axes before those are a batch.
    """
    unary, weights = change, []
    for axis, (both_keep, q_switches, p_switches, both_switch) in enumerate(edges, -len(edges)):
        # The four outcomes, as one weight for cutting the edge and a data cost at each end.
        weight = p_switches - both_keep
        if p_switches is not q_switches or both_keep is not both_switch:
            at_p = (both_switch - q_switches).add_(weight).mul_(0.5)
            at_q = (both_switch - both_keep).sub_(at_p)
            weight -= at_p
            if not wrap[axis]:
                at_p.select(axis, -1).zero_()
                at_q.select(axis, -1).zero_()
            unary = at_p.add_(unary).add_(at_q.roll(1, axis))
        if not wrap[axis]:
            weight.select(axis, -1).zero_()
        weights.append(weight.clamp_(min=0))
    return minimum_cut(unary, weights, band)


def edge_costs(
    seam: Callable[[Tensor, Tensor, int], Tensor], current: Tensor, proposed: Tensor
) -> list[EdgeCosts]:
    """Evaluate `seam(label at p, label at q, axis)` for the four outcomes on each axis."""
    both = (current, proposed)
    return [
        EdgeCosts(*(seam(p, q.roll(-1, axis), axis) for p in both for q in both))
        for axis in range(current.ndim)
    ]
