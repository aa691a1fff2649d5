"""The expansion move on labelled pictures."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Wrap
from torchtex._ops.checks.tensors import check_device, check_finite, check_tensor, working_dtype
from torchtex._ops.cuts.expansion import EdgeCosts, edge_costs, expand
from torchtex._ops.cuts.seam_cost import colour_distance, matching_cost
from torchtex._ops.execution import eager, solving
from torchtex._released import public


@public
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

    @eager
    def forward(
        self,
        labels: Tensor,
        alpha: int,
        candidates: Tensor | None,
        data_cost: Tensor | None = None,
        *,
        seam_costs: Sequence[Sequence[Tensor]] | None = None,
        wrap: Wrap | None = None,
        band: int | None = None,
    ) -> Tensor:
        """The new labels `(*grid)`.

        Args:
            labels: int64 `(*grid)`.
            alpha: The label that expands.
            candidates: `(L, C, *grid)`; `None` if `seam_costs` and `data_cost` are given.
            data_cost: `(L, *grid)`, and `inf` where a label is not allowed.
            seam_costs: Any other seam cost, as the solvers pass theirs. For each axis, four tensors
                `(*grid)` give the cost of the edge from a pixel to the next: if neither takes
                `alpha`, if only the next does, if only the pixel does, and if both do.
            wrap: In place of the module's own.
            band: Used if the module has none of its own.
        """
        if candidates is not None:
            _check(labels, alpha, candidates, data_cost)
        elif seam_costs is None or data_cost is None:
            raise TypeError(
                "candidates must be a tensor, unless seam_costs and data_cost are given"
            )
        wraps = settings.per_axis("wrap", self.wrap if wrap is None else wrap, labels.ndim)
        with solving(labels.device):
            proposed = labels.new_full((), alpha).expand_as(labels)
            if seam_costs is None:
                assert candidates is not None
                colours = candidates.to(working_dtype(candidates))
                edges = edge_costs(lambda p, q, axis: _seam(colours, p, q, axis), labels, proposed)
            elif [[cost.shape for cost in each] for each in seam_costs] == [
                [labels.shape] * 4
            ] * labels.ndim:
                edges = [EdgeCosts(*each) for each in seam_costs]
            else:
                raise ValueError(
                    f"seam_costs must be four tensors {tuple(labels.shape)} for each axis"
                )
            if data_cost is None:
                change = torch.zeros_like(edges[0].both_keep)
            else:
                costs = data_cost.to(edges[0].both_keep.dtype)
                change = costs[alpha] - costs.gather(0, labels[None])[0]
                change.masked_fill_(costs[alpha] == torch.inf, torch.inf)
            return proposed.where(expand(change, edges, wraps, self.band or band), labels)

    def extra_repr(self) -> str:
        return f"wrap={self.wrap}, band={self.band}"


def _seam(colours: Tensor, at_p: Tensor, at_q: Tensor, axis: int) -> Tensor:
    def gap(a: Tensor, b: Tensor) -> Tensor:
        shape = (1, *colours.shape[1:])
        return colour_distance(*(colours.gather(0, label.expand(shape))[0] for label in (a, b)))

    at_far_end = gap(at_p.roll(1, axis), at_q.roll(1, axis)).roll(-1, axis)
    return matching_cost(gap(at_p, at_q), at_far_end)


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
