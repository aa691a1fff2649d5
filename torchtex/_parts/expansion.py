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
    """One alpha-expansion move on a grid of any dimension, found by a minimum cut.

    Label `l` stands for the picture `candidates[l]`, and the energy of a labelling `L` is::

        sum_p data_cost[L(p), p] + sum_(p, q) |A(p) - B(p)| + |A(q) - B(q)|

    where `p` and `q` are adjacent pixels, `A = candidates[L(p)]` and `B = candidates[L(q)]`. The
    second sum is the cost of the seams (Kwatra et al. 2003, Equation 1). The move gives the label
    `alpha` to the set of pixels that lowers the energy most, and leaves the others as they are
    (Boykov, Veksler and Zabih 2001). The cut itself runs on the CPU, and has no gradients.

    Args:
        wrap: Whether the last pixel of an axis is next to its first; one flag, or one per axis.
        band: Solve coarse to fine, refining within this many pixels of the coarser cut. It is far
            faster on large grids and nearly optimal. `None` is exact. Neither raises the energy.

    The second picture must end the row, so the seam falls where the two pictures agree:

    >>> candidates = torch.tensor([[[0.0, 0.0, 1.0, 1.0, 0.0]], [[5.0, 5.0, 1.0, 1.0, 5.0]]])
    >>> data_cost = torch.zeros(2, 5)
    >>> data_cost[1, 0] = data_cost[0, 4] = torch.inf
    >>> tt.AlphaExpansion()(torch.zeros(5, dtype=torch.int64), 1, candidates, data_cost)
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
        """Expand the label `alpha`.

        Args:
            labels: int64 `(*grid)`: each pixel's present label, from 0 to `L - 1`.
            alpha: The label that expands.
            candidates: `(L, C, *grid)`: each label's picture. It may be `None` if `seam_costs` and
                `data_cost` are both given.
            data_cost: `(L, *grid)`: the cost of each label at each pixel; `inf` forbids it.
            seam_costs: Costs to use in place of Equation 1; the solvers pass theirs here. For each
                axis, four tensors `(*grid)` give the cost of the edge from a pixel to the next: if
                neither takes `alpha`, if only the next does, if only this one does, and if both do.
                If they are given for the last axes only, the axes before those are a batch.
            wrap: Overrides the module's `wrap` for this call.
            band: Used if the module's own `band` is `None`.

        Returns:
            The new labels, int64 `(*grid)`.
        """
        if candidates is not None:
            _check(labels, alpha, candidates, data_cost)
        elif seam_costs is None or data_cost is None:
            raise TypeError(
                "candidates must be a tensor, unless seam_costs and data_cost are given"
            )
        axes = labels.ndim if seam_costs is None else len(seam_costs)
        wraps = settings.per_axis("wrap", self.wrap if wrap is None else wrap, axes)
        with solving(labels.device):
            if seam_costs is None:
                assert candidates is not None
                colours = candidates.to(working_dtype(candidates))
                proposed = torch.full_like(labels, alpha)
                edges = edge_costs(lambda p, q, axis: _seam(colours, p, q, axis), labels, proposed)
            else:
                edges = _checked_edges(seam_costs, labels.shape)
            if data_cost is None:
                change = torch.zeros_like(edges[0].both_keep)
            else:
                costs = data_cost.to(edges[0].both_keep.dtype)
                of_alpha = costs[alpha]
                change = of_alpha - costs.gather(0, labels[None])[0]
                # A pixel for which both labels are forbidden keeps its own.
                change.masked_fill_(of_alpha == torch.inf, torch.inf)
            return labels.masked_fill(expand(change, edges, wraps, self.band or band), alpha)

    def extra_repr(self) -> str:
        return f"wrap={self.wrap}, band={self.band}"


def _seam(colours: Tensor, at_p: Tensor, at_q: Tensor, axis: int) -> Tensor:
    """Equation 1 on each edge along `axis`, whose two ends have the labels `at_p` and `at_q`."""

    def gap(a: Tensor, b: Tensor) -> Tensor:
        shape = (1, *colours.shape[1:])
        return colour_distance(*(colours.gather(0, label.expand(shape))[0] for label in (a, b)))

    at_far_end = gap(at_p.roll(1, axis), at_q.roll(1, axis)).roll(-1, axis)
    return matching_cost(gap(at_p, at_q), at_far_end)


def _checked_edges(costs: Sequence[Sequence[Tensor]], grid: torch.Size) -> list[EdgeCosts]:
    shapes = [[cost.shape for cost in each] for each in costs]
    if not 0 < len(costs) <= len(grid) or shapes != [[grid] * 4] * len(costs):
        raise ValueError(f"seam_costs must be four tensors {tuple(grid)} for each axis")
    return [EdgeCosts(*each) for each in costs]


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
