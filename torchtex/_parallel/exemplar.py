"""One item's sources, analysed once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.checks.tensors import is_label, take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import blur
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import atlas_pyramid, feature_maps_of
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import cluster
from torchtex._ops.search.usage import UsageGrid
from torchtex._parallel.goal import read_map
from torchtex._parallel.grid import Window
from torchtex._parallel.search_tables import coarsest_reach, quantize, tabulate
from torchtex._parallel.solver import Canvas, Solver
from torchtex._parallel.tolerance import Tolerance

_ROUGHNESS = 1.5  # beside colour; less drifts to smooth windows, and more to noisy ones
_MOST_PIXELS = 2**19  # of a larger source, only blocks are analysed
_BLOCK = 96  # their least side
_PER_ELEMENT = 1.2  # the coarsest patches' side, over an element's
_ACROSS = 3  # a source spans at least this many patches, or they would all be alike
_FITTING = 0.25  # the least share of the smallest windows at which the coarsest must fit too
_TRIALS = 4
_TRIAL_POINTS = 16  # of the coarsest level, along a trial's side
_PENALTY_STEP = 0.12  # the power of its overuse by which a trial raises a window's penalty
_USAGE_CELLS = 6  # along a patch's side, in which usage is counted


class Settings(NamedTuple):
    neighborhood: int | None
    control_weight: float
    jitter: float
    iterations: int
    temperature: float
    element_size: int | None = None
    tileable: tuple[bool, ...] = (False, False)


class Exemplar:
    """Search tables for one item's sources. They do not depend on the seed.

    Attributes:
        places: `(3, M)`: the source, row and column of each pixel that the solver can name.
        interior: Bool `(M,)`: whether resampling there reads no masked pixel, if any is masked.
        energy_level: The level of each of the solver's errors.
    """

    def __init__(self, sources: Sequence[Source], settings: Settings, parts: Parts) -> None:
        rng = RandomStream.fixed(sources[0].image.device)
        weights = Weights(CONTROL_WEIGHT * settings.control_weight, _ROUGHNESS)
        self.features = Features(sources, weights, rng)
        spacing = _patch_size(sources, settings)
        pieces, origins = _pieces(sources, self.features, max(_BLOCK, 3 * spacing), rng)
        feature_maps = feature_maps_of(pieces, self.features)
        atlas_pyramid(feature_maps, pieces, 4, 1)  # It refuses sources that hold no window.
        atlas = Atlas(feature_maps, 2 * spacing)
        tables = tabulate(
            feature_maps, atlas, self.features.roughness, _fitting(atlas, spacing), rng
        )
        guides, control = atlas.channels - self.features.roughness.stop, sources[0].control
        tolerance = None
        if control is not None and not is_label(control):
            tolerance = Tolerance.fit(tables.levels, guides, settings.control_weight, rng)
        self.solver = Solver(tables, tolerance, settings.iterations, settings.jitter, parts)
        _penalize_favourites(self.solver, atlas, guides)
        piece, place = atlas.locate(torch.arange(atlas.usable.numel(), device=origins.device))
        self.places = origins[piece].T.contiguous()
        self.places[1:] += place.T
        self.interior = None
        if any(each.mask is not None for each in sources):
            self.interior = erode(atlas.usable, (5, 5)).roll((2, 2), (0, 1)).flatten()
        self.energy_level = piece.new_tensor(self.solver.energy_levels())


def _patch_size(sources: Sequence[Source], settings: Settings) -> int:
    """The spacing that the coarsest level should have."""
    side = min(max(each.image[0].numel() for each in sources), _MOST_PIXELS) ** 0.5
    if settings.neighborhood is not None:
        return max(min(settings.neighborhood, round(side)) // 2, 2)
    element = settings.element_size or estimate_element_size(sources)
    return max(round(min(element * _PER_ELEMENT, side / _ACROSS)), 2)


def _fitting(atlas: Atlas, spacing: int) -> int:
    """That spacing, or a smaller one if borders and masks leave its windows too little room."""
    spacings = [spacing]
    while spacings[-1] > 2:
        spacings.append(max(spacings[-1] * 3 // 4, 2))
    counts = torch.stack([atlas.fits((2 * coarsest_reach(n),) * 2).sum() for n in spacings])
    return spacings[int((counts < _FITTING * counts[-1]).sum())]


def _penalize_favourites(solver: Solver, atlas: Atlas, guides: int) -> None:
    """Raise the penalty of what trial syntheses overuse, and lower that of what they neglect.

    Points cannot see each other's choices from afar, so their favourites are found beforehand.
    """
    levels = [level for level in solver.tables.levels if level.pool is not None]
    searching = replace(solver, tables=replace(solver.tables, levels=levels))
    grid = UsageGrid(atlas, max(round(levels[0].spacing / _USAGE_CELLS), 1))
    cells = grid.cells(torch.arange(atlas.usable.numel(), device=atlas.usable.device))
    room = sum_by_index(atlas.fits((1, 1)).float(), cells, grid.length).view(-1, grid.columns)
    fair, logs = blur(room, 1.0, 2) / room.sum() + 1e-12, torch.zeros_like(room)
    for number in range(_TRIALS):
        copied, counted = _trial(searching, atlas, guides, -1 - number)
        counts = sum_by_index(counted, take(cells, copied), room.numel()).view_as(room)
        overuse = blur(counts, 1.0, 2) / counted.sum().clamp(min=1) / fair
        logs += _PENALTY_STEP * ((overuse + 0.3) / 1.3).log()
        penalties = take(logs.exp().flatten(), cells)
        for level in levels:
            assert level.pool is not None
            level.pool.penalties.copy_(take(penalties, take(solver.tables.pixels, level.centres)))


def _trial(solver: Solver, atlas: Atlas, guides: int, seed: int) -> tuple[Tensor, Tensor]:
    """The pixels `(N,)` that a trial copies, and 1 `(N,)` for each that counts.

    Its target is the source's own control, enlarged and upside down, which calls for all alike.
    """
    levels, wrap = solver.tables.levels, (True, True)
    shape = [max(side, _TRIAL_POINTS * levels[0].spacing) for side in atlas.usable.shape]
    control = atlas.pixels[..., atlas.channels - guides :].flip(0, 1).permute(2, 0, 1)

    def read(pixels: Sequence[Tensor]) -> Tensor:
        return quantize(read_map(control, shape, wrap, pixels))

    stride = levels[-1].spacing // 2
    window = Window(0, 0, shape[0] // stride, shape[1] // stride)
    canvas = Canvas((None, None), read if guides else None, None, seed)
    pixels = [stride * each for each in window.axes(control.device)]
    counted = read_map(atlas.usable.flip(0, 1)[None], shape, wrap, pixels)
    return solver.solve(window, canvas, stride)[0].place, counted.flatten().float()


def _pieces(
    sources: Sequence[Source], features: Features, side: int, rng: RandomStream
) -> tuple[Sequence[Source], Tensor]:
    """The sources, or blocks that span their looks; and their source, top and left `(N, 3)`."""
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
    looks = torch.stack([features.of_source(block).mean((1, 2)) for block in blocks])
    chosen = cluster(looks, min(_MOST_PIXELS // side**2, len(blocks)), rng).centres
    return [blocks[n] for n in chosen.tolist()], torch.tensor(origins, device=device)[chosen]
