"""The exemplar: one item's sources, analysed once for any number of outputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import is_label, take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import blur
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import feature_maps_of, require_windows
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import cluster
from torchtex._ops.search.usage import UsageGrid
from torchtex._parallel.points import Window
from torchtex._parallel.search_tables import coarsest_radius, quantize, tabulate
from torchtex._parallel.solver import OutputSpec, Solver
from torchtex._parallel.target import read_map
from torchtex._parallel.tolerance import Tolerance

_ROUGHNESS_WEIGHT = 1.5  # relative to colour; less drifts to smooth patches, and more to noisy ones
# Of a larger source, only blocks with at least this side are used. More pixels give more variety,
# and need more time and memory.
_MOST_PIXELS, _BLOCK = 2**19, 96
_PER_ELEMENT = 1.2  # a patch's side in elements; more keeps them whole, and follows the target less
_ACROSS = 3  # the fewest patches across a source; fewer allows larger ones, which repeat more
_FITTING = 0.25  # patches must fit at this share of the source; less allows larger masked ones
# More and larger trials (in coarsest points a side) spread the usage more evenly, and take longer.
_TRIALS, _TRIAL_POINTS = 4, 16
_PENALTY_STEP = 0.12  # the exponent of each trial's update; more converges faster, but overshoots
_USAGE_CELLS = 6  # along a patch's side; more counts the usage more locally, and more noisily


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
    """The search tables and the solver for one item's sources. They do not depend on the seed.

    Attributes:
        places: `(3, M)`: the source, row and column of each atlas index.
        interior: Bool `(M,)`: whether resampling there reads no masked pixel; `None` without masks.
        energy_level: The level of each of the solver's errors.
    """

    def __init__(self, sources: Sequence[Source], settings: Settings, parts: Parts) -> None:
        rng = RandomStream.fixed(sources[0].image.device)
        weights = Weights(CONTROL_WEIGHT * settings.control_weight, _ROUGHNESS_WEIGHT)
        self.features = Features(sources, weights)
        spacing = _patch_size(sources, settings)
        blocks, origins = _blocks(sources, self.features, max(_BLOCK, 3 * spacing), rng)
        maps = feature_maps_of(blocks, self.features)
        atlas = Atlas(maps, 2 * spacing)
        require_windows(atlas, blocks, 4, "a larger source")
        tables = tabulate(maps, atlas, self.features.roughness, _fitting(atlas, spacing), rng)
        controls, control = atlas.channels - self.features.roughness.stop, sources[0].control
        tolerance = None
        if control is not None and not is_label(control):
            tolerance = Tolerance.fit(tables.levels, controls, settings.control_weight, rng)
        self.solver = Solver(tables, tolerance, settings.iterations, settings.jitter, parts)
        _fit_usage_penalties(self.solver, atlas, controls)
        block, place = atlas.locate(torch.arange(atlas.usable.numel(), device=origins.device))
        self.places = origins[block].T.contiguous()
        self.places[1:] += place.T
        self.interior = None
        if any(each.mask is not None for each in sources):
            self.interior = erode(atlas.usable, (5, 5)).roll((2, 2), (0, 1)).flatten()
        self.energy_level = block.new_tensor(self.solver.energy_levels())


def _patch_size(sources: Sequence[Source], settings: Settings) -> int:
    """The spacing that the coarsest level should have."""
    side = min(max(each.image[0].numel() for each in sources), _MOST_PIXELS) ** 0.5
    if settings.neighborhood is not None:
        return max(min(settings.neighborhood, round(side)) // 2, 2)
    element = settings.element_size or estimate_element_size(sources)
    return max(round(min(element * _PER_ELEMENT, side / _ACROSS)), 2)


def _fitting(atlas: Atlas, spacing: int) -> int:
    """The `spacing`, reduced until its neighborhoods fit at enough places of the atlas."""
    spacings = [spacing]
    while spacings[-1] > 2:
        spacings.append(max(spacings[-1] * 3 // 4, 2))
    counts = torch.stack([atlas.fits((2 * coarsest_radius(n),) * 2).sum() for n in spacings])
    return spacings[int((counts < _FITTING * counts[-1]).sum())]


def _fit_usage_penalties(solver: Solver, atlas: Atlas, controls: int) -> None:
    """Run trial syntheses, and penalise the source neighborhoods that they overuse.

    Distant points cannot see each other's choices, so overuse has to be found in advance.
    """
    levels = [level for level in solver.tables.levels if level.pool is not None]
    searching = replace(solver, tables=replace(solver.tables, levels=levels))
    grid = UsageGrid(atlas, max(round(levels[0].spacing / _USAGE_CELLS), 1))
    cells = grid.cells(torch.arange(atlas.usable.numel(), device=atlas.usable.device))
    area = sum_by_index(atlas.fits((1, 1)).float(), cells, grid.length).view(-1, grid.columns)
    fair, logs = blur(area, 1.0, 2) / area.sum() + 1e-12, torch.zeros_like(area)
    for number in range(_TRIALS):
        copied, counted = _trial(searching, atlas, controls, -1 - number)
        counts = sum_by_index(counted, take(cells, copied), area.numel()).view_as(area)
        overuse = blur(counts, 1.0, 2) / counted.sum().clamp(min=1) / fair
        logs += _PENALTY_STEP * ((overuse + 0.3) / 1.3).log()
        penalties = take(logs.exp().flatten(), cells)
        for level in levels:
            assert level.pool is not None
            level.pool.penalties.copy_(take(penalties, take(solver.tables.pixels, level.centres)))


def _trial(solver: Solver, atlas: Atlas, controls: int, seed: int) -> tuple[Tensor, Tensor]:
    """The atlas pixels `(N,)` that a trial copies, and a weight `(N,)` of 1 or 0 for each.

    The trial's target is the source's own control, enlarged and turned upside down, so it asks for
    every part of the source equally. The weight is 0 where that control is masked.
    """
    levels, wrap = solver.tables.levels, (True, True)
    shape = [max(side, _TRIAL_POINTS * levels[0].spacing) for side in atlas.usable.shape]
    control = atlas.pixels[..., atlas.channels - controls :].flip(0, 1).permute(2, 0, 1)

    def read(pixels: Sequence[Tensor]) -> Tensor:
        return quantize(read_map(control, shape, wrap, pixels))

    stride = levels[-1].spacing // 2
    window = Window(0, 0, shape[0] // stride, shape[1] // stride)
    spec = OutputSpec((None, None), read if controls else None, None, seed)
    pixels = [stride * each for each in window.axes(control.device)]
    counted = read_map(atlas.usable.flip(0, 1)[None], shape, wrap, pixels)
    return solver.solve(window, spec, stride)[0].place, counted.flatten().float()


def _blocks(
    sources: Sequence[Source], features: Features, side: int, rng: RandomStream
) -> tuple[Sequence[Source], Tensor]:
    """The sources or, if they are large, a representative set of blocks from them.

    Returns:
        The blocks, and the source, top and left `(N, 3)` of each.
    """
    device = sources[0].image.device
    if sum(source.image[0].numel() for source in sources) <= _MOST_PIXELS:
        return sources, torch.tensor([[n, 0, 0] for n in range(len(sources))], device=device)
    blocks, origins = [], []
    for number, source in enumerate(sources):
        height, width = source.image.shape[1:]
        for top, left, *_ in Window(0, 0, height, width).tiles(side):
            top, left = max(min(top, height - side), 0), max(min(left, width - side), 0)
            box = ..., slice(top, top + side), slice(left, left + side)
            control, mask = (x if x is None else x[box] for x in (source.control, source.mask))
            if mask is None or mask.any():
                blocks.append(Source(source.image[box], control, mask))
                origins.append([number, top, left])
    means = torch.stack([features.of_source(block).mean((1, 2)) for block in blocks])
    chosen = cluster(means, min(_MOST_PIXELS // side**2, len(blocks)), rng).centres.unique()
    return [blocks[n] for n in chosen.tolist()], torch.tensor(origins, device=device)[chosen]
