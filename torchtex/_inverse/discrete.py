"""The improved solver (Section 4.2): whole pieces first, then single neighborhoods."""

from collections.abc import Sequence
from copy import copy
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse import analysis
from torchtex._inverse.analysis import Analysis
from torchtex._inverse.classes import plant_classes
from torchtex._inverse.grid import Grid
from torchtex._inverse.neighborhood_em import ROUGHNESS, NeighborhoodEM
from torchtex._inverse.pieces import Pieces
from torchtex._inverse.seams import Torus
from torchtex._inverse.size import largest_side, warn_if_cramped
from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.features import Weights
from torchtex._ops.images.pyramid import level_shape
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice

_CONTROL = 0.25  # beside colour, in small neighborhoods
# Elements across a cell. More keeps them whole, and fewer keeps more of the control's range.
_FEWEST, _MOST = 1.15, 2.5


class Settings(NamedTuple):
    shape: tuple[int, int]
    alpha: float
    neighborhood: int
    iterations: int
    control_weight: float
    straight: bool  # the source's grain runs along its rows
    element_size: int | None
    parts: Parts

    def weights(self, of_roughness: float) -> Weights:
        return Weights(_CONTROL * self.control_weight, of_roughness)

    def levels(self) -> int:
        return 2 if min(self.shape) >= 4 * self.neighborhood else 1

    def lattice(self, level: int, device: torch.device) -> Lattice:
        return Lattice(level_shape(self.shape, level), self.neighborhood, (True, True), device)


def compact(
    sources: Sequence[Source],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
    source: Analysis | None = None,
) -> Solution:
    """The EM of Table 1, which lowers Equation 1. `source` is an analysis to use again.

    A compaction `z` `(H, W)` holds the atlas index of the source pixel that each pixel copies.
    """
    if source is None:
        source = analyse(sources, settings, rng)
        warn_if_cramped(source, settings.shape, largest_side(sources))
    z, energies = _solve_pieces(source, settings, rng)
    levels = [1] * len(energies) + [0] * (1 + settings.iterations)
    atlas, pinned = source.windows.atlas, torch.zeros_like(z, dtype=torch.bool)
    if sources[0].control is not None and is_label(sources[0].control):
        z, pinned = plant_classes(z, atlas, sources, settings.neighborhood)

    em = NeighborhoodEM(source, settings.lattice(0, z.device), settings.alpha, rng)
    trial, matching = z, None
    for step in range(1 + settings.iterations):
        windows = em.windows_of(trial)
        z_p = em.inverse_m_step(windows)
        x_q = em.forward_m_step(windows, trial)
        rematched = em.objective.rematch(windows.atlas, z_p, x_q, matching)
        # The E-step also pays for its seams, so it can raise Equation 1. Such a step is dropped.
        if matching is None or rematched.energy <= matching.energy:
            z, matching = trial, rematched
        energies.append(matching.energy)
        progress(0.4 + 0.6 * step / (1 + settings.iterations))
        if step < settings.iterations:
            trial = em.e_step(z, matching, pinned)

    number, place = atlas.locate(z)
    coords = place.movedim(-1, 0).contiguous()
    return Solution(number, coords, torch.stack(energies), z.new_tensor(levels))


def analyse(sources: Sequence[Source], settings: Settings, rng: RandomStream) -> Analysis:
    """The sources' windows and their cluster tree, which serve every size."""
    weights, size = settings.weights(ROUGHNESS), settings.neighborhood
    return analysis.analyse(sources, weights, size, settings.element_size, settings.parts, rng)


def _solve_pieces(
    source: Analysis, settings: Settings, rng: RandomStream
) -> tuple[Tensor, list[Tensor]]:
    """The atlas indices `(H, W)` of the best pieces, cut together, and the energy of each step."""
    shape, size = settings.shape, settings.neighborhood
    # Each kind needs a piece of its own, and one for its border with the next.
    most = min(shape) / max((2 * source.kinds) ** 0.5, 2)
    side = min(max(min(shape) / 3, _FEWEST * source.element_size), _MOST * source.element_size)
    side = max(min(side, most), 4 * size)
    grid = Grid.fitted(source.windows.atlas, shape, side, size, settings.straight)
    pieces = Pieces(source, grid, settings.control_weight, rng)
    choices, energies = zip(
        *islice(pieces.iterate(), 1 + (settings.iterations + 1) // 2), strict=True
    )
    corners = pieces.aligned(choices[-1]) if settings.iterations else pieces.pool[choices[-1]]
    colours = copy(source.windows.atlas)
    colours.pixels = colours.pixels[..., : source.roughness.start].contiguous()
    return grid.joined(corners, colours, Torus(colours, shape, settings.parts, rng)), list(energies)
