"""Repairing the worst joins of a filled hole by expansion moves."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._mixture.hole_canvas import HoleCanvas, Windows
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.cuts.canvas import worst_locations
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.boxes import Box
from torchtex._ops.random import RandomStream

_CELLS = 4  # across a window in a search
# More of each of these lowers the energy further, and takes longer.
_ROUNDS = 2  # for each size of window
_SEARCHED = 2**12  # windows
_SHORTLIST = 8  # windows that are compared at full resolution
_POINTS = 11  # pixels a side at which those are compared
_KEPT_WEIGHT = 8.0  # in that comparison; higher hides the hole's border, and other seams less
_PRESENT = 3.0  # raises the error of a patch that is there already; lower wastes moves on it


def repair(canvas: HoleCanvas, box: Box, span: int, valid: Tensor, rng: RandomStream) -> None:
    """Try similar windows of side `span` over the worst joins of the hole in a `box`.

    Each window expands in a box of twice its side. It has one of the `valid` `(H, W)` corners.
    """
    cell, area = span // _CELLS, box.grown(span // 2)
    cells = valid[::cell, ::cell].nonzero()
    if not len(cells):
        return
    search = _Search(canvas, span, valid, rng.sample(cells, _SEARCHED))
    tried = np.zeros([side // cell - _CELLS + 1 for side in area.size], dtype=bool)
    for _ in range(_ROUNDS):
        means = F.avg_pool2d(area.view(canvas.costs).sum(0, keepdim=True), cell)[0]
        # A tent favours the windows that have a bad join in their middle.
        errors = window_sums(window_sums(means, 2, (0, 1)), _CELLS - 1, (0, 1)).cpu().numpy()
        worst = worst_locations(np.where(tried, 0, errors), 2 * _CELLS + 1, 1e-3)
        if not len(worst):
            return
        for each in worst:
            tried[Box.of(each, (1, 1)).grown(1).clipped(tried.shape).slices] = True
        places = (worst * cell + area.start) @ [canvas.width, 1]
        corners = torch.from_numpy(places).to(valid.device)
        shifts = in_chunks(search.best_shifts, 9 * _SHORTLIST * _POINTS**2, corners)
        canvas.expand(corners - canvas.place([span // 2] * 2), [2 * span] * 2, shifts)


class _Search:
    """Finds windows by the means of their cells, and then compares the best pixel by pixel."""

    def __init__(self, canvas: HoleCanvas, span: int, valid: Tensor, cells: Tensor) -> None:
        """It searches the windows that start at the `cells` `(M, 2)`."""
        self._canvas, self._span, self._valid, self._cell = canvas, span, valid, span // _CELLS
        means, (rows, columns) = F.avg_pool2d(canvas.features, self._cell), cells.unbind(1)
        atlas = Atlas.of_image(means.permute(1, 2, 0), (False, False), 0)
        self._keys = canvas.parts.windows(atlas, rows * atlas.width + columns, _CELLS)
        self._corners = (rows * canvas.width + columns) * self._cell
        self._pixels, self._points = canvas.steps([span] * 2), canvas.steps([span] * 2, _POINTS)

    def best_shifts(self, corners: Tensor) -> Tensor:
        """`(N,)`: the shift from each of the canvas's windows at `corners` to its best match."""
        canvas, count = self._canvas, min(_SHORTLIST, len(self._keys))
        index = canvas.copied(corners, self._pixels).view(-1, self._span, self._span)
        means = F.avg_pool2d(take_columns(canvas.features, index), self._cell)
        found = canvas.parts.nearest(means.permute(1, 2, 3, 0).flatten(1), self._keys, count)
        places = corners.unsqueeze(1) + self._points
        kept, hole = (take(each.view(-1), places) for each in (canvas.kept, canvas.hole))
        windows = Windows(corners, self._points, kept.mul_(_KEPT_WEIGHT).add_(hole))
        similar = take(self._corners, found)
        there, errors = canvas.best_nearby(windows, similar, self._cell // 2, self._valid)
        shifts, present = there - corners.unsqueeze(1), take(canvas.index.view(-1), places) - places
        errors *= 1 + _PRESENT * (shifts.unsqueeze(2) == present.unsqueeze(1)).float().mean(2)
        return shifts.gather(1, errors.argmin(1, keepdim=True)).squeeze(1)
