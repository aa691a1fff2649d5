"""The expansion move: each pixel keeps its label or takes a proposed one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtex._ops import settings
from torchtex._ops.mincut import minimum_cut
from torchtex._ops.settings import Wrap
from torchtex._ops.tensors import check_device, check_finite, check_tensor, solving, working_dtype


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


class AlphaExpansion(nn.Module):
    """One expansion move (Boykov et al. 2001) on a grid of any dimension.

    Label `l` stands for the picture `candidates[l]`, and the energy of a labelling `L` is

        sum_p data_cost[L(p), p] + sum_(p, q) |A(p) - B(p)| + |A(q) - B(q)|

    over adjacent pixels, where `A = candidates[L(p)]` and `B = candidates[L(q)]` (Kwatra et al.
    2003, Equation 1). The move gives label `alpha` to the set of pixels that lowers it most.

    Args:
        wrap: Which axes join their last pixel to their first.
        band: Solve coarse to fine, refining within this many pixels of the coarser cut. It is far
            faster on large grids and nearly optimal. `None` is exact. Neither raises the energy.

    >>> candidates = torch.tensor([[[0.0, 0.0, 1.0, 1.0, 0.0]], [[5.0, 5.0, 1.0, 1.0, 5.0]]])
    >>> data_cost = torch.zeros(2, 5)
    >>> data_cost[1, 0] = data_cost[0, 4] = torch.inf
    >>> AlphaExpansion()(torch.zeros(5, dtype=torch.int64), 1, candidates, data_cost)
    tensor([0, 0, 0, 1, 1])
    """

    def __init__(self, *, wrap: Wrap = False, band: int | None = None) -> None:
        super().__init__()
        self.wrap = wrap
        self.band = None if band is None else settings.whole("band", band)

    def forward(
        self, labels: Tensor, alpha: int, candidates: Tensor, data_cost: Tensor | None = None
    ) -> Tensor:
        """The new labels, from int64 `labels` `(*grid)` and `candidates` `(L, C, *grid)`.

        `data_cost` is `(L, *grid)`, and `inf` where a label is not allowed.
        """
        _check(labels, alpha, candidates, data_cost)
        wrap = settings.per_axis("wrap", self.wrap, labels.ndim)
        with solving(labels.device):
            colours = candidates.to(working_dtype(candidates))
            proposed = torch.full_like(labels, alpha)
            change = colours.new_zeros(labels.shape)
            if data_cost is not None:
                costs = data_cost.to(colours.dtype)
                change = costs[alpha] - costs.gather(0, labels[None])[0]
                change = change.masked_fill(costs[alpha] == torch.inf, torch.inf)
            edges = edge_costs(lambda p, q, axis: _seam(colours, p, q, axis), labels, proposed)
            return proposed.where(expand(change, edges, wrap, self.band), labels)

    def extra_repr(self) -> str:
        return f"wrap={self.wrap}, band={self.band}"


def colour_distance(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean norm of `a - b` over the first axis."""
    return (a - b).square_().sum(0).sqrt_()


def _seam(colours: Tensor, at_p: Tensor, at_q: Tensor, axis: int) -> Tensor:
    def gap(a: Tensor, b: Tensor) -> Tensor:
        shape = (1, *colours.shape[1:])
        return colour_distance(*(colours.gather(0, label.expand(shape))[0] for label in (a, b)))

    return gap(at_p, at_q) + gap(at_p.roll(1, axis), at_q.roll(1, axis)).roll(-1, axis)


def _check(labels: Tensor, alpha: int, candidates: Tensor, data_cost: Tensor | None) -> None:
    axes = max(getattr(labels, "ndim", 1), 1)
    check_tensor("labels", labels, {axes: "(*grid)"})
    check_finite("candidates", check_tensor("candidates", candidates, {axes + 2: "(L, C, *grid)"}))
    check_device("candidates", candidates, "labels", labels)
    count = len(candidates)
    if labels.dtype != torch.int64:
        raise TypeError(f"labels must be int64, got {labels.dtype}")
    if candidates.shape[2:] != labels.shape:
        raise ValueError(
            f"candidates {tuple(candidates.shape)} must end with the labels' shape "
            f"{tuple(labels.shape)}"
        )
    if settings.whole("alpha", alpha, 0) >= count:
        raise ValueError(f"alpha must be below the {count} candidates, got {alpha}")
    if ((labels < 0) | (labels >= count)).any():
        raise ValueError(f"labels must lie from 0 to {count - 1}, one for each candidate")
    if data_cost is None:
        return
    check_tensor("data_cost", data_cost, {axes + 1: "(L, *grid)"})
    check_device("data_cost", data_cost, "labels", labels)
    if data_cost.shape != (count, *labels.shape):
        raise ValueError(f"data_cost must be {(count, *labels.shape)}, got {data_cost.shape}")
    if not (data_cost > -torch.inf).all():
        raise ValueError("data_cost holds NaN or -inf; use inf to forbid a label")
