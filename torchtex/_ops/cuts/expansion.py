"""The expansion move: each pixel keeps its label or takes a proposed one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.cuts.mincut import minimum_cut


class EdgeCosts(NamedTuple):
    """Costs `(*grid)` of the edges from each `p` to the next pixel `q` on one axis, by outcome."""

    both_keep: Tensor
    q_switches: Tensor
    p_switches: Tensor
    both_switch: Tensor


def expand(
    change: Tensor, edges: Sequence[EdgeCosts], wrap: Sequence[bool], band: int | None = None
) -> Tensor:
    """Which pixels `(*grid)` should switch, given the `change` in data cost if they do.

    A change of `inf` forbids the switch and `-inf` forces it. Where the seam cost is no metric, an
    edge may be irregular; its two mixed outcomes are then overestimated, which leaves an upper
    bound that is tight if nothing switches. So the true energy cannot rise.
    """
    unary, weights = change.clone(), []
    for axis, edge in enumerate(edges):
        weight = (edge.q_switches + edge.p_switches - edge.both_keep - edge.both_switch) / 2
        shared = (edge.both_switch - edge.both_keep) / 2
        skew = (edge.p_switches - edge.q_switches) / 2
        if not wrap[axis]:
            for term in (weight, shared, skew):
                term.select(axis, -1).zero_()
        unary += shared + skew + (shared - skew).roll(1, axis)
        weights.append(weight.clamp_(min=0))
    return minimum_cut(unary, torch.stack(weights), band)


def seam_rises(switch: Tensor, edges: Sequence[EdgeCosts]) -> Tensor:
    """`(*grid)`: by how much the true cost of each pixel's edges rises if these pixels switch."""
    rises = torch.zeros_like(edges[0].both_keep)
    for axis, edge in enumerate(edges):
        after = switch.roll(-1, axis)
        switched = edge.both_switch.where(after, edge.p_switches)
        rises += (
            switched.where(switch, edge.q_switches.where(after, edge.both_keep)) - edge.both_keep
        )
    return rises


def edge_costs(
    seam: Callable[[Tensor, Tensor, int], Tensor], current: Tensor, proposed: Tensor
) -> list[EdgeCosts]:
    """Evaluate `seam(label at p, label at q, axis)` for the four outcomes on each axis."""
    both = (current, proposed)
    return [
        EdgeCosts(*(seam(p, q.roll(-1, axis), axis) for p in both for q in both))
        for axis in range(current.ndim)
    ]
