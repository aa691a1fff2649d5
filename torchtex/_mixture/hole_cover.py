"""Covering a hole with large patches that continue its border and look like its surroundings."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.fill_front import by_distance
from torchtex._mixture.hole_canvas import HoleCanvas, Windows
from torchtex._ops.checks.tensors import take
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.images.blur import blur_within, box_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.cells import cell_means
from torchtex._ops.random import RandomStream
from torchtex._ops.search.offset_costs import PreparedImage

_OVERLAP = 0.2  # of a patch, at least; more matches more of the picture, and needs more patches
# More of each of these three is slower, and finds better patches.
_COARSE_CELLS = 32  # across a patch, when every offset is compared
_SHORTLIST = 4  # offsets that are then compared at full resolution
_POINTS = 32  # pixels a side at which those are compared
# Kept pixels within this share of a patch from the hole count up to this much more. Higher
# continues the lines that enter the hole more exactly, and the larger structure less.
_BORDER, _BORDER_WEIGHT = 0.08, 20
_CELLS = 8  # across a patch, for the statistics; more is slower, and follows finer changes
# The weights of the statistics. Higher looks more like the surroundings, and joins them worse.
_COLOUR, _ROUGHNESS = 1.2, 2.3
_REUSE = 0.03  # the cost of copying a place again; higher repeats less, and breaks rare lines
_RANDOMNESS = 0.01  # `k` in Equation 3 of Kwatra et al. 2003; higher takes worse matches more often


def cover(
    canvas: HoleCanvas, box: Box, size: Sequence[int], valid: Tensor, rng: RandomStream
) -> None:
    """Fill the hole, which lies in `box`, with patches of that `size` from the `valid` corners."""
    matcher = _Matcher(canvas, box, size, valid)
    for each in _layout(canvas, box, size):
        shift = matcher.choose(each, rng) - canvas.place(each.start)
        inner = each.within(box)
        canvas.expand(torch.full_like(shift, canvas.place(inner.start)), inner.size, shift)


def _layout(canvas: HoleCanvas, box: Box, size: Sequence[int]) -> list[Box]:
    """Overlapping boxes on a grid over the hole, in order of distance from the kept pixels."""
    lines = []
    for start, length, side, first, whole in zip(*box, size, *canvas.picture, strict=True):
        count = math.ceil((length + _OVERLAP * side) / (side - _OVERLAP * side))
        overlap = (count * side - length) / (count + 1)
        starts = np.round(start - overlap + np.arange(count) * (side - overlap))
        lines.append(np.unique(starts.clip(first, first + whole - side)))
    boxes = [Box.of(start, size) for start in product(*lines)]
    around = boxes[0].union(boxes[-1])
    masks = torch.stack([canvas.hole[around.slices], canvas.kept[around.slices] > 0])
    hole, kept = masks.cpu().numpy()
    slices = [each.moved(around.start, -1).slices for each in boxes]
    touching = np.reshape([kept[each].any() for each in slices], [*map(len, lines)])
    return [boxes[number] for number in by_distance(touching) if hole[slices[number]].any()]


class _Matcher:
    """Matches a patch's overlap, and also the colour and roughness of its empty part.

    The overlap alone favours dull patches, which are near to everything. What the empty part should
    look like is interpolated from the hole's surroundings.
    """

    def __init__(self, canvas: HoleCanvas, box: Box, size: Sequence[int], valid: Tensor) -> None:
        self._canvas, self._valid, picture = canvas, valid, canvas.picture
        self._step = step = max(round(min(size) / _COARSE_CELLS), 1)
        kept = canvas.kept[picture.slices] > 0
        coarse, known = cell_means(picture.view(canvas.features), kept, step)
        colours, rough = coarse.tensor_split([len(canvas.colours)])
        self._cell = max(min(*known.shape, round(max(size) / step / _CELLS)), 1)
        looks = torch.cat([_COLOUR * colours, _ROUGHNESS * rough])
        means, known = cell_means(looks, known, self._cell)
        means -= means.sum((1, 2), keepdim=True) / known.sum()  # deep in a hole, 0 means the mean
        self._expected = blur_within(means, _CELLS / 3, known)
        self._colours, self._statistics = PreparedImage(colours), PreparedImage(self._expected)
        corners = Box.of(picture.start, np.subtract(picture.size, size) + 1)
        forbidden = ~valid[corners.slices][::step, ::step]
        self._penalties = forbidden.float().masked_fill_(forbidden, torch.inf)
        self._weights, self._points = _kept_weights(canvas, box, size), canvas.steps(size, _POINTS)

    def choose(self, box: Box, rng: RandomStream) -> Tensor:
        """The corner `(1,)` of the patch to lay over a box, which then counts as filled."""
        canvas, step, corner = self._canvas, self._step, self._canvas.place(box.start)
        overlap, others = self._costs(box)
        # The least of the costs plus Gumbel noise is a draw by Equation 3.
        noise = rng.gumbel(*others.shape)
        others.add_(noise, alpha=_RANDOMNESS).add_(self._penalties)
        count = min(_SHORTLIST, others.numel())
        least, cells = (overlap + others).flatten().topk(count, largest=False)
        cells = cells.where(least.isfinite(), cells[:1])
        rows, columns = cells // others.shape[1], cells % others.shape[1]
        found = (rows * canvas.width + columns) * step + canvas.place(canvas.picture.start)
        weights = take(self._weights.view(-1), self._points + corner)
        weights /= weights.sum().clamp(min=1)
        windows = Windows(torch.full_like(cells[:1], corner), self._points, weights[None])
        found, errors = canvas.best_nearby(windows, found[None], step // 2, self._valid)
        best = (errors[0] + take(others.flatten(), cells)).argmin(0, keepdim=True)
        self._record(box, take(rows, best), take(columns, best))
        return take(found[0], best)

    def _costs(self, box: Box) -> tuple[Tensor, Tensor]:
        """At each coarse corner, the mean error of the overlap and that of the statistics."""
        canvas, ssd, grid = self._canvas, self._canvas.parts.ssd, self._penalties.shape
        weights = self._weights[box.slices]
        values = take_columns(canvas.colours, canvas.index[box.slices]).mul_(weights)
        empty = (canvas.hole[box.slices] & (weights == 0)).float()
        cells = F.avg_pool2d(torch.cat([values, torch.stack([weights, empty])]), self._step)
        overlap = ssd(self._colours, cells[:-2] / cells[-2].clamp(min=1e-6), _shares(cells[-2]))
        # The statistics are smooth, so they are compared on larger cells.
        empty = F.avg_pool2d(cells[-1:], self._cell, ceil_mode=True)[0]
        start = np.subtract(box.start, canvas.picture.start) // (self._step * self._cell)
        expected = Box.of(start, empty.shape).read(self._expected)
        unlike = ssd(self._statistics, expected, _shares(empty))[None, None]
        unlike = F.interpolate(unlike, grid, mode="bilinear", align_corners=True)[0, 0]
        return overlap[: grid[0], : grid[1]], unlike

    def _record(self, box: Box, *cell: Tensor) -> None:
        """Count a box as filled, and penalize the corners near the `cell` that it copies."""
        tents = []
        for count, at, side in zip(self._penalties.shape, cell, box.size, strict=True):
            away = (torch.arange(count, device=at.device) - at).abs().float()
            tents.append((1 - away * (2 * self._step / side)).clamp_(min=0))
        self._penalties.addcmul_(tents[0][:, None], tents[1], value=_REUSE)
        self._weights[box.slices].masked_fill_(self._canvas.hole[box.slices], 1)


def _kept_weights(canvas: HoleCanvas, box: Box, size: Sequence[int]) -> Tensor:
    """`(H, W)`: at least 1 at kept pixels, and most beside the hole, which no seam can leave."""
    reach, weights = math.ceil(min(size) * _BORDER), canvas.kept.clone()
    near, window = box.grown(reach).within(canvas.picture), [2 * reach + 1] * 2
    holes = box_sums(near.grown(reach).read(canvas.hole).float(), window)
    weights[near.slices].mul_(holes.mul_(_BORDER_WEIGHT / math.prod(window)).add_(1))
    return weights


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum().clamp(min=1e-6)
