"""The improved solver (Section 4.2), with expansion moves for its E-step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._inverse.classes import plant_classes
from torchtex._inverse.cover import Level, cover, source_roughness
from torchtex._inverse.objective import Matching, Objective, mean_vote
from torchtex._inverse.seams import Torus
from torchtex._ops.clusters import cluster
from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights, roughness
from torchtex._ops.inputs import Progress, Solution, Source
from torchtex._ops.lattice import Lattice
from torchtex._ops.matching import WindowIndex
from torchtex._ops.neighborhoods import corner_grid, window_pixels
from torchtex._ops.pyramid import coarse_to_fine, level_shape, source_pyramid
from torchtex._ops.tensors import is_label

_SAMPLED = 2**15  # source windows that are clustered and searched
_CLUSTERS = 2**12
_CONTROL = 0.25
_ROUGHNESS = 1.5
_SEAM_WEIGHT = 0.45
_INERTIA = 0.3  # the weight of a pixel's present value in the search for a proposal
_KEPT_ROUGHNESS = 1.1  # times the source's
_ROUGHNESS_PULL = 2.0
_SEAM_PULL = 8.0
_CANDIDATES = 8
_TILES = (4, 3, 2)  # lattice steps across the tiles of each move in an E-step


@dataclass(frozen=True)
class Settings:
    shape: tuple[int, int]
    alpha: float
    neighborhood: int
    iterations: int
    control_weight: float
    straight: bool  # the source's grain runs along its rows

    def weights(self, of_roughness: float) -> Weights:
        return Weights(_CONTROL * self.control_weight, of_roughness)

    def levels(self) -> int:
        return 2 if min(self.shape) >= 4 * self.neighborhood else 1

    def lattice(self, level: int, device: torch.device) -> Lattice:
        return Lattice(level_shape(self.shape, level), self.neighborhood, (True, True), device)


def compact(
    sources: Sequence[Source], settings: Settings, draws: Draws, progress: Progress
) -> Solution:
    return solve(analyse(sources, settings, draws), sources, settings, draws, progress)


def analyse(sources: Sequence[Source], settings: Settings, draws: Draws) -> list[Level]:
    """The sources' pyramid and cluster trees, which serve this size and every smaller one."""
    features = Features(sources, settings.weights(_ROUGHNESS), draws)
    atlases = source_pyramid(sources, features, settings.neighborhood, settings.levels())
    levels = []
    for number, atlas in enumerate(atlases):
        windows = WindowIndex.sampled(atlas, settings.neighborhood, _SAMPLED >> 2 * number, draws)
        count = min(_CLUSTERS >> number, len(windows.keys))
        levels.append(Level(windows, cluster(windows.keys, count, draws), features.roughness))
    return levels


def solve(
    levels: Sequence[Level],
    sources: Sequence[Source],
    settings: Settings,
    draws: Draws,
    progress: Progress,
) -> Solution:
    """Table 1: from a start, E- and M-steps at each level from coarse to fine."""
    levels = levels[: settings.levels()]
    atlases = [level.windows.atlas for level in levels]

    def refine(number: int, index: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        solver = _Solver(levels[number], settings, number, draws)
        if index is None:
            index = cover(levels, solver.lattice.shape, settings.straight, solver.torus, draws)
        kept = torch.zeros_like(index, dtype=torch.bool)
        if number == 0 and sources[0].control is not None and is_label(sources[0].control):
            index, kept = plant_classes(index, atlases[0], sources, settings.neighborhood)
        return solver.iterate(index, kept)

    # The coarse level only settles the layout; more steps there cost fine detail.
    steps = [1 + settings.iterations // 4**number for number in range(len(atlases))]
    return coarse_to_fine(atlases, settings.shape, steps, refine, progress)


class _Solver:
    """The steps at one level. The compaction is the atlas index `(H, W)` that each pixel copies."""

    def __init__(self, level: Level, settings: Settings, number: int, draws: Draws) -> None:
        self._level, self._draws, self._finest = level, draws, number == 0
        self._source, self._atlas = level.windows, level.windows.atlas
        self.lattice = settings.lattice(number, self._atlas.pixels.device)
        self.torus = Torus(self._atlas, self.lattice.shape, draws)
        centres = self._source.corners[level.clusters.centres]
        self._centres = WindowIndex(self._atlas, self.lattice.size, centres, self._source.project)
        self._objective = Objective(
            self._atlas, self.lattice, centres, level.clusters.shares, settings.alpha
        )

    def iterate(self, index: Tensor, kept: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        matching = self._match(index, None)
        while True:
            yield index, matching.energy
            moved = self._update(index, matching, kept)
            rematched = self._match(moved, matching)
            # A move also pays for its seams, so it can raise Equation 1; then it is dropped.
            if rematched.energy <= matching.energy:
                index, matching = moved, rematched

    def _match(self, index: Tensor, previous: Matching | None) -> Matching:
        """Both M-steps: cluster centres search the whole compaction, and it searches coherently."""
        source, size = self._source, self.lattice.size
        rows, columns = self.lattice.starts
        picture = self.lattice.picture(self._atlas.read(index))
        own = WindowIndex(picture, size, picture.corners((size, size)), source.project)
        inverse = own.similar(self._centres.keys)
        similar = self._centres.similar(own.keys[corner_grid(rows, columns, index.shape[1])])
        coherent = source.usable(
            self.lattice.coherent(index, self._atlas, [size // 8, size - 1 - size // 8])
        )
        return self._objective.rematch(
            picture, inverse, torch.cat([coherent, similar], 1), previous
        )

    def _update(self, index: Tensor, matching: Matching, kept: Tensor) -> Tensor:
        """The E-step: copy coherent regions of the source that lie nearer to the mean vote."""
        pixels = self._atlas.read(index)
        votes = self._objective.votes(matching, self.lattice.picture(pixels))
        mean, weight = mean_vote(votes, self._atlas, self.lattice)
        # The mean is a blur, and smooth regions are nearest to it. So while the compaction is
        # smoother than the source, the votes ask for more roughness and small patches cost more.
        channels, usual = self._level.roughness, source_roughness(self._level)
        colours = pixels[..., : channels.start].permute(2, 0, 1)
        present = _ROUGHNESS * roughness(colours, None) if self._finest else pixels[..., channels]
        lack = (_KEPT_ROUGHNESS - present.mean() / usual).clamp(0, 0.2)
        mean[..., channels] += (
            _ROUGHNESS_PULL * lack * matching.energy / usual / (weight + _INERTIA)
        )
        seam_weight = _SEAM_WEIGHT * (1 + _SEAM_PULL * lack) * matching.energy.sqrt()
        in_seams = weight[..., 0] / (seam_weight + 1e-6)

        def data_cost(features: Tensor) -> Tensor:
            return torch.linalg.vector_norm(features - mean, dim=-1).square_() * in_seams

        for spacing in _TILES:
            proposal = self._propose(index, mean, weight, spacing)
            index = self.torus.fuse(index, index.where(kept, proposal), data_cost)
        reach = self.lattice.size // 2
        step = [self._draws.integer(2 * reach + 1) - reach for _ in range(2)]
        return self.torus.fuse(
            index, index.where(kept, self.torus.extend(index, step, reach)), data_cost
        )

    def _propose(self, index: Tensor, mean: Tensor, weight: Tensor, spacing: int) -> Tensor:
        """For tiles `spacing` lattice steps wide, the source region that best meets the votes."""
        atlas, size, shape = self._atlas, self.lattice.size, self.lattice.shape
        pull = weight + _INERTIA
        wanted = (mean * weight + _INERTIA * atlas.read(index)) / pull
        tile = [min(spacing * size // 2, side) for side in shape]
        rows, columns = (
            (
                torch.arange(0, side - length + 1, length, device=index.device)
                + self._draws.integer(side)
            )
            % side
            for side, length in zip(shape, tile, strict=True)
        )
        inset = [(length - size) // 2 for length in tile]
        picture = self.lattice.picture(wanted)
        middles = corner_grid(
            (rows + inset[0]) % shape[0], (columns + inset[1]) % shape[1], picture.width
        )
        similar = self._source.similar(self._source.describe(picture, middles), _CANDIDATES)
        down, across = (torch.arange(tile[a], device=index.device) - inset[a] for a in (0, 1))
        regions = atlas.clamp(similar[:, :, None] + corner_grid(down, across, atlas.width))
        covered = window_pixels(corner_grid(rows, columns, shape[1]), tile, shape).flatten(1)
        gaps = atlas.read(regions) - wanted.flatten(0, 1)[covered][:, None]
        costs = (
            torch.linalg.vector_norm(gaps, dim=-1).square_() * pull.flatten()[covered][:, None]
        ).sum(2)
        # The region that is there already would win, and change nothing.
        same = (regions == index.flatten()[covered][:, None]).float().mean(2) > 0.7
        best = costs.masked_fill_(same, torch.inf).argmin(1)
        chosen = regions[torch.arange(len(best), device=index.device), best]
        return index.flatten().index_put((covered,), chosen).view(shape)
