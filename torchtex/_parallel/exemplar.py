"""One item's sources, analysed once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.blur import blur_within
from torchtex._ops.clusters import cluster
from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Source
from torchtex._ops.neighborhoods import sum_by_index
from torchtex._ops.pyramid import source_pyramid
from torchtex._ops.tensors import is_label, take
from torchtex._parallel.goal import read_window
from torchtex._parallel.grid import Window
from torchtex._parallel.solver import Solver
from torchtex._parallel.tables import quantize, tabulate, usual_detail

_CONTROL = 2.0
_ROUGHNESS = 2.0
_MOST_PIXELS = 2**19  # of a larger source, only blocks are analysed
_BLOCK = 96
_TRIALS = 4
_TRIAL_SIDE = 256
_PRICE_STEP = 0.12
_USAGE_BLUR = 2.6


class Settings(NamedTuple):
    neighborhood: int | None
    control_weight: float
    jitter: float
    iterations: int
    temperature: float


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
        pieces, origins = _pieces(sources, self.features, draws)
        atlas = source_pyramid(pieces, self.features, 4, 1)[0]
        guides, control = atlas.channels - self.features.roughness.stop, sources[0].control
        # A control map lays the picture out; without one, larger windows have to.
        neighborhood = settings.neighborhood or (16 if guides else 64)
        tables = tabulate(atlas, self.features.roughness, neighborhood, draws)
        if control is not None and not is_label(control):
            detail = usual_detail(tables.levels[0], guides, draws)
            tolerated = detail.spreads / max(settings.control_weight, 1)
            tables = tables._replace(detail=detail._replace(spreads=tolerated))
        self.solver = _priced(Solver(tables, settings.iterations, settings.jitter), atlas, guides)
        piece, place = atlas.locate(tables.centres)
        self.places = origins[piece].T.contiguous()
        self.places[1:] += place.T
        self.energy_level = piece.new_tensor(self.solver.energy_levels())


def _priced(solver: Solver, atlas: Atlas, guides: int) -> Solver:
    """Raise the price of what trials overuse, and lower that of what they neglect.

    Points cannot see each other's choices from afar, so their favourites are found beforehand. A
    trial's target is the source's own control upside down, which calls for every part alike.
    """
    repeats = [1 + (side < _TRIAL_SIDE) for side in atlas.usable.shape]
    counted = atlas.usable.flip(0, 1).repeat(*repeats).float()
    target = quantize(atlas.pixels[..., atlas.channels - guides :].flip(0, 1).permute(2, 0, 1))
    target = target.repeat(1, *repeats)
    read = (lambda window: read_window(target, counted.shape, window)) if guides else None
    own = atlas.fits((1, 1)).view_as(atlas.usable)
    fair, logs = counted.sum() / own.sum(), torch.zeros_like(own, dtype=torch.float32)
    for seed in range(_TRIALS):
        copied = solver.solve(Window(0, 0, *counted.shape), read, -1 - seed)[0]
        used = take(solver.tables.centres, copied).flatten()
        counts = sum_by_index(counted.flatten(), used, own.numel()).view(1, *own.shape)
        logs += _PRICE_STEP * ((blur_within(counts, _USAGE_BLUR, own)[0] / fair + 0.3) / 1.3).log()
        levels = [x._replace(prices=logs.flatten()[x.centres].exp()) for x in solver.tables.levels]
        solver = replace(solver, tables=solver.tables._replace(levels=levels))
    return solver


def _pieces(
    sources: Sequence[Source], features: Features, draws: Draws
) -> tuple[Sequence[Source], Tensor]:
    """The sources, or blocks that span their looks; and their source, top and left `(N, 3)`."""
    device = sources[0].image.device
    if sum(source.image[0].numel() for source in sources) <= _MOST_PIXELS:
        return sources, torch.tensor([[n, 0, 0] for n in range(len(sources))], device=device)
    blocks, origins = [], []
    for number, source in enumerate(sources):
        height, width = source.image.shape[1:]
        for top, left, *_ in Window(0, 0, height, width).tiles(_BLOCK):
            top, left = max(min(top, height - _BLOCK), 0), max(min(left, width - _BLOCK), 0)
            box = ..., slice(top, top + _BLOCK), slice(left, left + _BLOCK)
            control, mask = (x if x is None else x[box] for x in (source.control, source.mask))
            if mask is None or mask.any():
                blocks.append(Source(source.image[box], control, mask))
                origins.append([number, top, left])
    looks = torch.stack([features.of_source(block).mean((1, 2)) for block in blocks])
    chosen = cluster(looks, min(_MOST_PIXELS // _BLOCK**2, len(blocks)), draws).centres
    return [blocks[n] for n in chosen.tolist()], torch.tensor(origins, device=device)[chosen]
