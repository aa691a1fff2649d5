"""The expansion move on labelled pictures."""

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Wrap
from torchtex._ops.checks.tensors import (
    check_device,
    check_finite,
    check_tensor,
    solving,
    working_dtype,
)
from torchtex._ops.cuts.expansion import colour_distance, edge_costs, expand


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
