"""The exemplar: a source, or a batch of sources, analysed once for any number of outputs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import joint_index, take_each
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import is_label, take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import blur
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import feature_maps_of, require_windows
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import cluster
from torchtex._parallel.grid import OutputSpec
from torchtex._parallel.points import Window, sent
from torchtex._parallel.search_tables import (
    ERROR_UNIT,
    coarsest_radius,
    padded_grid,
    quantize,
    tabulate,
)
from torchtex._parallel.solver import Canvas, Solver
from torchtex._parallel.target import read_map
from torchtex._parallel.tolerance import Tolerance

_ROUGHNESS_WEIGHT = 1.5  # relative to colour; less drifts to smooth patches, and more to noisy ones
# Of a larger source, only blocks with at least this side are used. More pixels give more variety,
# and need more time and memory.
_MOST_PIXELS, _BLOCK = 2**19, 96
_PER_ELEMENT = 1.3  # a patch's side in elements; more keeps them whole, and follows the target less
_ACROSS = 3  # the fewest patches across a source; fewer allows larger ones, which repeat more
_FITTING = 0.25  # patches must fit at this share of the source; less allows larger masked ones
# More and larger trials (in coarsest points a side) spread the usage more evenly, and take longer.
_TRIALS, _TRIAL_POINTS = 4, 16
_PENALTY_STEP = 0.12  # the exponent of each trial's update; more converges faster, but overshoots
_USAGE_CELLS = 6  # along a patch's side; more counts the usage more locally, and more noisily
_TRIAL_STRIDE = 4  # pixels between those of a trial that are counted; fewer is slower
# A search adds this times the logarithm of the usage penalty, in units of the source's variance.
# More gives fewer repeats, and worse matches.
_SEARCH_PENALTY = 0.5


class Settings(NamedTuple):
    """The arguments of `ParallelSynthesis`. `jitter` is its `variety`."""

    neighborhood: int | None
    control_weight: float
    jitter: float
    iterations: int
    temperature: float
    element_size: int | None = None
    tileable: tuple[bool, ...] = (False, False)


class Exemplar:
    """The search tables and the solver for a batch's sources. They do not depend on the seed.

    If the sources are `large`, the batch must have one item.

    Attributes:
        places: `(3, M)`: the source, row and column of each usable pixel.
        interior: Bool `(M,)`: whether resampling there reads no masked pixel; `None` without masks.
    """

    def __init__(self, sources: Sequence[Source], settings: Settings, parts: Parts) -> None:
        weights = Weights(CONTROL_WEIGHT * settings.control_weight, _ROUGHNESS_WEIGHT)
        self.features, self.batch = Features(sources, weights), len(sources[0].image)
        spacings, largest = _patch_sizes(sources, settings)
        blocks, origins = _blocks(sources, self.features, max(_BLOCK, 3 * spacings[0]))
        maps = feature_maps_of(blocks, self.features)
        # The margin affects the trials, so it must not depend on the batch's other items.
        atlas = Atlas(maps, 2 * coarsest_radius(largest))
        require_windows(atlas, blocks, 4, "a larger source")
        spacings, roughness = _fitting(atlas, spacings), self.features.roughness
        grid = padded_grid(maps, atlas, max(spacings))
        tables = tabulate(grid, atlas, roughness, spacings, settings.iterations)
        controls, control = atlas.channels - roughness.stop, sources[0].control
        tolerance = None
        if control is not None and not is_label(control):
            tolerance = Tolerance.fit(tables.levels, controls, settings.control_weight)
        self.solver = Solver(tables, tolerance, settings.jitter, parts)
        _fit_usage_penalties(self.solver, atlas, grid.usable, controls)
        block, place = atlas.locate(grid.usable)
        self.places = origins[block].T.contiguous()
        self.places[1:] += place.T
        self.interior = None
        if any(each.mask is not None for each in sources):
            interior = erode(atlas.usable, (5, 5)).roll((2, 2), (0, 1))
            self.interior = take(interior.flatten(), grid.usable)


def large(sources: Sequence[Source]) -> bool:
    """Whether only some blocks of the sources are used. Each item then has its own."""
    return sum(math.prod(each.shape) for each in sources) > _MOST_PIXELS


def _patch_sizes(sources: Sequence[Source], settings: Settings) -> tuple[list[int], int]:
    """The spacing that each item's coarsest level should have, and the most that any could."""
    side = min(max(math.prod(each.shape) for each in sources), _MOST_PIXELS) ** 0.5

    def spacing(element: float) -> int:
        if settings.neighborhood is not None:
            return max(min(settings.neighborhood, round(side)) // 2, 2)
        return max(round(min(element * _PER_ELEMENT, side / _ACROSS)), 2)

    largest = spacing(settings.element_size or side)
    if settings.neighborhood or settings.element_size:
        return [largest] * len(sources[0].image), largest
    return [spacing(each) for each in element_sizes(sources).tolist()], largest


def _fitting(atlas: Atlas, spacings: list[int]) -> list[int]:
    """The `spacings`, reduced until their neighborhoods fit at enough places of the atlas."""
    sizes = [(2 * coarsest_radius(spacing),) * 2 for spacing in (2, *spacings)]
    most, *counts = torch.stack([atlas.fits(size) for size in sizes]).sum(1).tolist()
    reduced = [
        spacing if count >= _FITTING * most else max(spacing * 3 // 4, 2)
        for spacing, count in zip(spacings, counts, strict=True)
    ]
    return spacings if reduced == spacings else _fitting(atlas, reduced)


def _fit_usage_penalties(solver: Solver, atlas: Atlas, usable: Tensor, controls: int) -> None:
    """Run trial syntheses, and penalise the source neighborhoods that they overuse.

    Distant points cannot see each other's choices, so overuse has to be found in advance. It is
    counted in square cells, from the atlas indices `usable` `(M,)` of the pixels.
    """
    tables = solver.tables
    sides = [max(round(spacing / _USAGE_CELLS), 1) for spacing in tables.levels[0].spacings]
    shape = len(sides), *(-(-length // min(sides)) for length in atlas.usable.shape)
    side = sent(sides, usable.device)[:, None]
    cells = usable // atlas.width // side * shape[2] + usable % atlas.width // side
    cells = joint_index(cells, len(sides), shape[1] * shape[2])

    def density(at: Tensor, weights: Tensor) -> Tensor:
        counts = sum_by_index(weights.flatten(), at.flatten(), math.prod(shape)).view(shape)
        spread = take(blur(counts, 1.0, 2).flatten(), cells)
        return spread / weights.sum(1, keepdim=True).clamp_(min=1)

    fair = density(cells, torch.ones_like(cells).float())
    logs = torch.zeros_like(fair)
    for number in range(_TRIALS):
        copied, counted = _trial(solver, atlas, controls, -1 - number)
        overuse = density(take_each(cells, copied), counted) / fair
        logs += _PENALTY_STEP * ((overuse + 0.3) / 1.3).log()
        tables.penalties.copy_((2 * logs).exp().flatten())
        added = (logs - logs.amin(1, keepdim=True)).flatten() * (_SEARCH_PENALTY * ERROR_UNIT)
        for pool in (level.pool for level in tables.levels if level.pool is not None):
            pool.keys[..., -1] = take(added, pool.numbers).sqrt_().round_()


def _trial(solver: Solver, atlas: Atlas, controls: int, seed: int) -> tuple[Tensor, Tensor]:
    """The usable pixels `(B, N)` that a trial copies, and a weight `(B, N)` of 1 or 0 for each.

    The trial's target is the source's own control, enlarged and turned upside down, so it asks for
    every part of the source equally. The weight is 0 where that control is masked, and beyond it.
    """
    levels, wrap, device = solver.tables.levels, (True, True), atlas.usable.device
    spacings = levels[0].spacings
    sides = [[max(side, _TRIAL_POINTS * each) for each in spacings] for side in atlas.usable.shape]
    shape = sent(sides, device)[..., None].unbind()
    control = atlas.pixels[..., atlas.channels - controls :].flip(1, 2).movedim(3, 1)

    def read(pixels: Sequence[Tensor]) -> Tensor:
        return quantize(read_map(control, shape, wrap, pixels))

    # The levels that do not search hardly change the usage, so upsampling takes their place.
    kept = [level for level in levels if level.pool is not None]
    kept.append(replace(levels[-1], spacings=[_TRIAL_STRIDE], searches=[]))
    window = Window(0, 0, *map(max, sides))
    spec = OutputSpec((None, None), read if controls else None, None, [seed] * len(spacings))
    canvas = Canvas(replace(solver, tables=replace(solver.tables, levels=kept)), window, spec)
    rows, columns = pixels = window.axes(device, _TRIAL_STRIDE)
    counted = read_map(atlas.usable.flip(0, 1)[None, None], shape, wrap, pixels)[:, 0]
    counted = counted & (rows < shape[0])[..., None] & (columns < shape[1])[:, None]
    return canvas.copied(window, _TRIAL_STRIDE).place.flatten(1), counted.flatten(1).float()


def _blocks(
    sources: Sequence[Source], features: Features, side: int
) -> tuple[Sequence[Source], Tensor]:
    """The sources or, if they are large, a representative set of blocks from them.

    Returns:
        The blocks, and the source, top and left `(N, 3)` of each.
    """
    device = sources[0].image.device
    if not large(sources):
        return sources, torch.tensor([[n, 0, 0] for n in range(len(sources))], device=device)
    blocks, origins = [], []
    for number, source in enumerate(sources):
        height, width = source.shape
        for top, left, *_ in Window(0, 0, height, width).tiles(side):
            top, left = max(min(top, height - side), 0), max(min(left, width - side), 0)
            box = ..., slice(top, top + side), slice(left, left + side)
            control, mask = (x if x is None else x[box] for x in (source.control, source.mask))
            if mask is None or mask.any():
                blocks.append(Source(source.image[box], control, mask))
                origins.append([number, top, left])
    means = torch.stack([_summary(block, features) for block in blocks])
    found = cluster(means, min(_MOST_PIXELS // side**2, len(blocks)), RandomStream.fixed(device))
    chosen = found.centres[found.shares > 0]
    return [blocks[n] for n in chosen.tolist()], torch.tensor(origins, device=device)[chosen]


def _summary(block: Source, features: Features) -> Tensor:
    """A block's mean features. A class counts in full if it occurs at all, to keep rare ones."""
    planes = features.of_source(block)[0].flatten(1)
    summary, controls = planes.mean(1), slice(features.roughness.stop, None)
    if block.control is not None and is_label(block.control):
        summary[controls] = planes[controls].abs().amax(1)
    return summary
