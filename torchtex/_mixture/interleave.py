"""Which of several finished textures shows at each pixel, so that whole elements interleave."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Sheet
from torchtex._ops.blur import blur_within
from torchtex._ops.boxes import Box
from torchtex._ops.draws import Draws
from torchtex._ops.expansion import edge_costs, expand
from torchtex._ops.neighborhoods import sum_by_index

_ROUNDS = 8
_PULL = 2.0  # of the weights against the seams, for elements of one pixel
_FEEDBACK = 2.5
_INERTIA = 0.3  # keeps the rounds from swinging
_RARITY = 0.8
_PLAN = 3.0  # how firmly the last cut follows the coarse one
_OUTLINE = 12  # the element size at which a lone outline is cut
_BAND = 8
_BINS = 13


def interleave(
    layers: Sequence[Tensor], table: Tensor, element: int, draws: Draws
) -> tuple[Tensor, Tensor]:
    """The layer `(H, W)` of each pixel, and its seams' cost, for colours `(C, H, W)` and weights.

    Equation 10 mixes the sources at each pixel. Here one is drawn, smoothly over an element, and a
    cut then moves its outline onto the edges that the layers have.
    """
    shape = table.shape[1:]
    edges = torch.stack([_edge_strength(*pair) for pair in zip(layers, table > 0, strict=True)])
    # An island looks whole if it has its own outline, so the rarer layer's edges count more.
    edges *= 1 + _RARITY * (1 - 2 * table)
    step = max(min(element // 12 + 1, *shape), 1)
    coarse_table, coarse_edges = (F.avg_pool2d(x, step, ceil_mode=True) for x in (table, edges))
    shown = _fair_shares(coarse_table, coarse_edges, max(element // step, 2), draws)
    plan = F.interpolate(blur_within(shown, 1.5)[None], scale_factor=step, mode="bilinear")[0]
    return _cut(_PLAN * Box.of((0, 0), shape).view(plan), table > 0, edges, element)


def outline(layers: Sequence[Tensor], scores: Tensor) -> Tensor:
    """Bool `(H, W)`: where the second of two layers shows, near where `scores` are positive."""
    allowed = torch.stack([torch.ones_like(scores, dtype=torch.bool), scores.isfinite()])
    edges = torch.stack([_edge_strength(each, allowed[0]) for each in layers])
    both = torch.stack([torch.zeros_like(scores), scores.clamp(-3, 3)])
    return _cut(both, allowed, edges, _OUTLINE)[0] == 1


def _fair_shares(table: Tensor, edges: Tensor, element: int, draws: Draws) -> Tensor:
    """One-hot `(M, h, w)`. Cuts drop small islands, so a source that falls short gets help."""
    scores = table.clamp(min=1e-4).log() + _gumbel(len(table), table.shape[1:], element, draws)
    shown, best, least = torch.zeros_like(table), table, table.new_full((), torch.inf)
    for number in range(_ROUNDS):
        chosen, _ = _cut(scores + _INERTIA * shown, table > 0, edges, element)
        shown = (chosen == torch.arange(len(table), device=table.device)[:, None, None]).float()
        local, overall = _smoothed(table - shown, element), _at_equal_weight(table - shown, table)
        scores += _FEEDBACK / (1 + number / 6) * (0.7 * local + 0.5 * overall)
        error = local.square().mean() + 3 * overall.square().mean()
        best, least = shown.where(error < least, best), error.minimum(least)
    return best


def _cut(scores: Tensor, allowed: Tensor, edges: Tensor, element: float) -> tuple[Tensor, Tensor]:
    """One expansion of each layer, against seams that are cheap where either layer has an edge."""
    scores = scores.masked_fill(~allowed, -torch.inf)
    costs = (
        (scores.amax(0) - scores)
        .clamp_(max=3)
        .mul_(_PULL / element)
        .masked_fill_(~allowed, torch.inf)
    )

    def seam(at_p: Tensor, at_q: Tensor, axis: int) -> Tensor:
        strongest = edges.gather(0, at_p[None]).maximum(edges.gather(0, at_q[None]))[0]
        return (at_p != at_q) / (0.3 + strongest) ** 2

    chosen = torch.zeros_like(scores[0], dtype=torch.int64)
    for number in range(1, len(scores)):
        change = (costs[number] - costs.gather(0, chosen[None])[0]).masked_fill_(
            ~allowed[number], torch.inf
        )
        proposed = torch.full_like(chosen, number)
        switch = expand(change, edge_costs(seam, chosen, proposed), (False, False), _BAND)
        chosen = proposed.where(switch, chosen)
    seams = [
        seam(chosen, chosen.roll(-1, axis), axis).narrow(axis, 0, side - 1)
        for axis, side in enumerate(chosen.shape)
    ]
    return chosen, (seams[0].sum() + seams[1].sum()) / chosen.numel()


def _edge_strength(colours: Tensor, present: Tensor) -> Tensor:
    """`(H, W)` with a mean of 1: the gradient of the colours without their grain."""
    smooth = F.pad(blur_within(colours, 1.2, present), (0, 1, 0, 1), "replicate")
    steps = (smooth.diff(dim=1)[:, :, :-1].square() + smooth.diff(dim=2)[:, :-1].square()).sum(
        0
    ).sqrt() * present
    return steps / (steps.sum() / present.sum()).clamp(min=1e-6)


def element_size(sheets: Sequence[Sheet]) -> int:
    """A few times the distance over which the sources' colours stay alike."""
    lags, sizes = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32], []
    for sheet in sheets:
        known = sheet.features.where(sheet.usable, torch.nan)[:, :512, :512]
        steps = [
            [(x[:, n:] - x[:, :-n]).square().nanmean() for x in (known, known.mT)] for n in lags
        ]
        sizes.append(torch.stack([torch.stack(pair).nanmean() for pair in steps]).nan_to_num(0))
    curves = torch.stack(sizes)
    reached = (curves >= 0.7 * curves.amax(1, keepdim=True)).float().argmax(1)
    found = [lags[n] for n in reached.tolist()]
    return min(max(round(2.5 * (max(found) + sum(found) / len(found))), 32), 64)


def _gumbel(count: int, shape: Sequence[int], element: int, draws: Draws) -> Tensor:
    """Noise whose sum with log weights is largest for each source as often as its weight says."""
    coarse = draws.normal(1, count, *(side // element + 3 for side in shape))
    # Without its broad swells, every stretch of the picture gets its fair share.
    coarse -= F.avg_pool2d(coarse, 3, 1, 1, count_include_pad=False)
    noise = F.interpolate(coarse, scale_factor=element, mode="bicubic")[0]
    noise = Box.of((element // 2, element // 2), shape).read(noise / noise.std())
    above = torch.erfc(noise.clamp_(-5, 5) / 2**0.5) / 2
    return -above.neg_().log1p_().neg_().log_()


def _at_equal_weight(values: Tensor, table: Tensor) -> Tensor:
    """Each source's mean of `values` over all the pixels where it has about the same weight."""
    sources = torch.arange(len(table), device=table.device)[:, None, None]
    bins = ((table * (_BINS - 1)).round().long() + _BINS * sources).flatten()
    pairs = torch.stack([values, torch.ones_like(values)], -1).view(-1, 2)
    totals = sum_by_index(pairs, bins, _BINS * len(table))
    return (totals[:, 0] / totals[:, 1].clamp(min=1))[bins].view_as(values)


def _smoothed(values: Tensor, element: int) -> Tensor:
    cell = max(element // 2, 1)
    coarse = blur_within(
        F.avg_pool2d(values, [min(cell, n) for n in values.shape[1:]], ceil_mode=True), 2
    )
    return F.interpolate(coarse[None], values.shape[1:], mode="bilinear")[0]
