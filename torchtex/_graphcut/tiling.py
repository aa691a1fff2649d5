"""Tiles of a lattice, whose sides must hold whole periods."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Solution
from torchtex._ops.images.periods import Periods
from torchtex._ops.results.blend import Blend
from torchtex._ops.results.sampling import SamplingMap

_UNSEEN = 0.03  # a slip of this share of a period, or of one pixel, does not show
_OVERHANG = 0.1  # of a period: a source this much short of a further one still gets it
_MOST_STRETCH = 0.25


def own_tile_shape(shape: Sequence[int], periods: Sequence[Periods]) -> tuple[int, ...]:
    """The largest tile within a source that fits its periods, if all items of a batch agree."""
    fitting = {_fitting(shape, each, within=True) for each in periods}
    if len(fitting) > 1 or tuple(shape) in fitting:
        return tuple(shape)
    (tile,) = fitting
    warnings.warn(
        f"the source {_repeats(periods[0])}, so the tile is {_sides(tile)} and not "
        f"{_sides(shape)}; give a size for another",
        stacklevel=2,
    )
    return tile


def shape_to_solve(shape: Sequence[int], periods: Periods, may_stretch: bool) -> tuple[int, ...]:
    """The nearest shape that fits the periods, if it can be stretched to `shape`; misfits warn."""
    tile = _fitting(shape, periods, within=False)
    if tile == tuple(shape):
        return tile
    solved = tuple(
        fit if may_stretch and abs(side - fit) <= _MOST_STRETCH * fit else side
        for fit, side in zip(tile, shape, strict=True)
    )
    outcome = "is stretched or squeezed to fit" if solved == tile else "has to slip somewhere"
    warnings.warn(
        f"the source {_repeats(periods)}, so in a tile of {_sides(shape)} its lattice {outcome}; "
        f"a size of {_sides(tile)} fits",
        stacklevel=2,
    )
    return solved


def stretched(solution: Solution, colours: Tensor, shape: Sequence[int]) -> Solution:
    """The tile `(C, h, w)` at `shape`, by repeating or dropping evenly spread rows and columns."""
    counts = [_line_counts(colours, axis, side) for axis, side in enumerate(shape)]
    rows, columns = (
        torch.repeat_interleave(each, output_size=side)
        for each, side in zip(counts, shape, strict=True)
    )

    def picked(values: Tensor) -> Tensor:
        return values.index_select(-2, rows).index_select(-1, columns)

    return solution._replace(
        source_index=picked(solution.source_index),
        coords=picked(solution.coords),
        extras={name: picked(each) for name, each in solution.extras.items()},
        blend=solution.blend and _stretched_blend(solution.blend, counts, shape[1]),
    )


def _line_counts(colours: Tensor, axis: int, side: int) -> Tensor:
    """How often each line is shown. In each stretch, the one most like its neighbors gives way."""
    steps = (colours - colours.roll(1, axis + 1)).square().sum((0, 2 - axis))
    steps = steps + steps.roll(-1)
    counts, changes = torch.ones_like(steps, dtype=torch.int64), side - len(steps)
    if not changes:
        return counts
    starts = torch.arange(abs(changes), device=steps.device) * len(steps) // abs(changes)
    # The stretches do not touch, so that no two changes add up to a visible one.
    lines = starts[:, None] + torch.arange(len(steps) // abs(changes) * 2 // 3, device=steps.device)
    chosen = lines.gather(1, steps[lines].argmin(1, keepdim=True))[:, 0]
    return counts.index_fill_(0, chosen, 2 if changes > 0 else 0)


def _stretched_blend(blend: Blend, counts: Sequence[Tensor], width: int) -> Blend:
    rows, columns = blend.pixels // len(counts[1]), blend.pixels % len(counts[1])
    twice = torch.arange(2, device=rows.device)
    shown = (twice[:, None, None] < counts[0][rows]) & (twice[:, None] < counts[1][columns])
    down, across, old = shown.nonzero().unbind(1)
    tops, lefts = (each.cumsum(0) - each for each in counts)
    return blend._replace(
        pixels=(tops[rows[old]] + down) * width + lefts[columns[old]] + across,
        taps=SamplingMap._make(each if each is None else each[..., old] for each in blend.taps),
        weights=blend.weights[:, old],
    )


def _fitting(shape: Sequence[int], periods: Periods, within: bool) -> tuple[int, ...]:
    sides = []
    for side, period in zip(shape, periods, strict=True):
        if period is not None:
            count = max(round(side / period), 1)
            if abs(side - count * period) > max(_UNSEEN * period, 1):
                side = round(period * (math.floor(side / period + _OVERHANG) if within else count))
        sides.append(side)
    return tuple(sides)


def _repeats(periods: Periods) -> str:
    pairs = zip(periods, ("rows", "columns"), strict=True)
    return "repeats every " + " and ".join(f"{round(n, 1):g} {name}" for n, name in pairs if n)


def _sides(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))
