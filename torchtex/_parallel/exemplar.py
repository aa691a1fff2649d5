"""One item's sources, analysed once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.clusters import cluster
from torchtex._ops.draws import Draws
from torchtex._ops.elements import estimate_element_size
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Source
from torchtex._ops.neighborhoods import sum_by_index
from torchtex._ops.pyramid import FEWEST_WINDOWS, feature_sheets, sheet_pyramid
from torchtex._ops.search import nearest
from torchtex._ops.tensors import is_label, take
from torchtex._parallel.frames import AxisAlignedFrame
from torchtex._parallel.grid import Axis, Points, Window
from torchtex._parallel.solver import Correction, Solver
from torchtex._parallel.tables import tabulate, usual_detail

_CONTROL = 2.0
_ROUGHNESS = 2.0
_MOST_PIXELS = 2**19  # of a larger source, only blocks are analysed
_BLOCK = 96
_TRIALS = 6
_PRICE_STEP = 0.1
_KINDS = 64
_PER_ELEMENT = 1.0
_ACROSS = 4


class Settings(NamedTuple):
    neighborhood: int | None
    control_weight: float
    jitter: float
    iterations: int
    temperature: float
    element_size: int | None = None
    tileable: tuple[bool, ...] = (False, False)


class Exemplar:
    """It depends on no seed.

    Attributes:
        places: `(3, M)`: the source, row and column of each pixel that the solver can name.
        energy_level: The level of each of the solver's errors.
    """

    def __init__(self, sources: Sequence[Source], settings: Settings) -> None:
        draws = Draws.fixed(sources[0].image.device)
        weights = Weights(_CONTROL * settings.control_weight, _ROUGHNESS)
        self.features = Features(sources, weights, draws)
        spacing = _wanted_spacing(sources, settings)
        pieces, origins = _pieces(sources, self.features, max(_BLOCK, 3 * spacing), draws)
        sheets = feature_sheets(pieces, self.features)
        sheet_pyramid(sheets, pieces, 4, 1)
        atlas = Atlas(sheets, 2 * spacing)
        while spacing > 2 and atlas.fits((2 * spacing,) * 2).sum() < max(FEWEST_WINDOWS, 0):
            spacing = max(spacing * 3 // 4, 2)
        guides, control = atlas.channels - self.features.roughness.stop, sources[0].control
        tables = tabulate(sheets, atlas, self.features.roughness, spacing, draws)
        if control is not None and not is_label(control):
            tables.detail = usual_detail(tables.levels[0], guides, 1 / max(settings.control_weight, 1), draws)
        self.solver = Solver(tables, settings.iterations, settings.jitter)
        if _TRIALS:
            _price(self.solver, guides, draws)
        piece, place = atlas.locate(torch.arange(atlas.usable.numel(), device=origins.device))
        self.places = origins[piece].T.contiguous()
        self.places[1:] += place.T
        self.resampled = _far_from_masks(pieces, sheets, atlas)
        self.energy_level = piece.new_tensor(self.solver.energy_levels())


def _far_from_masks(pieces, sheets, atlas):
    return atlas.usable.flatten()


def _wanted_spacing(sources: Sequence[Source], settings: Settings) -> int:
    if settings.neighborhood is not None:
        return settings.neighborhood // 2
    element = settings.element_size or estimate_element_size(sources)
    side = max(each.image[0].numel() for each in sources) ** 0.5
    return max(round(min(element * _PER_ELEMENT, side / _ACROSS)), 2)


def _price(solver: Solver, guides: int, draws: Draws) -> None:
    level = solver.tables.levels[0]
    sample = level.pool.keys
    kinds = nearest(level.keys, sample[cluster(sample, min(_KINDS, len(sample)), draws).centres])[:, 0]
    fair = sum_by_index(torch.ones_like(level.keys[:, 0]), kinds, _KINDS) / len(kinds)
    n = 28
    points = Points(Window(0, 0, n, n), [Axis.of(level.spacing, None)] * 2, sample.device)
    frame = AxisAlignedFrame(points, solver.tables.stride, (0, 0))
    wanted = None
    prices = torch.zeros_like(fair)
    for trial in range(_TRIALS):
        if guides:
            means = level.keys[draws.integers(len(level.keys), n * n)].unflatten(1, (4, -1))[..., -guides:].mean(1, keepdim=True).round()
            wanted = means[means[:, 0, 0].argsort(stable=True)].expand(-1, 4, -1)
        correction = Correction(level, frame, wanted, 0, solver.jitter, True)
        patches = correction.start(-1 - trial) if trial == 0 else patches
        error = correction.run(patches, -1 - trial, 0)
        used = take(kinds, take(level.numbers, patches.index))
        counts = sum_by_index(torch.ones_like(used, dtype=torch.float32), used, _KINDS)
        prices += _PRICE_STEP * error * ((counts + 2) / (fair * len(used) + 2)).log()
        level.prices = take(prices.round(), kinds)


def _pieces(
    sources: Sequence[Source], features: Features, side: int, draws: Draws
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
    chosen = cluster(looks, min(_MOST_PIXELS // side**2, len(blocks)), draws).centres
    return [blocks[n] for n in chosen.tolist()], torch.tensor(origins, device=device)[chosen]
