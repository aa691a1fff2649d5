"""The EM on small neighborhoods (Section 4.2), with expansion moves for its E-step."""

import torch
from torch import Tensor

from torchtex._inverse.analysis import Analysis
from torchtex._inverse.objective import Matching, Objective, mean_vote
from torchtex._inverse.seams import Torus
from torchtex._ops.images.features import roughness
from torchtex._ops.images.windows import corner_grid, window_pixels
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.window_index import WindowIndex

ROUGHNESS = 1.5  # its weight beside colour
_SEAM_WEIGHT = 0.45  # more keeps patches large, and less covers the source better
_WHOLE = 4  # times that where pieces hold whole elements, which small patches would chip
_INERTIA = 0.3  # the weight of a pixel's present value in the search for a proposal
_KEPT_ROUGHNESS = 1.1  # times the source's
_ROUGHNESS_PULL = 2.0
_SEAM_PULL = 8.0
_CANDIDATES = 8
_TILES = (4, 3, 2)  # lattice steps across the tiles of each move in an E-step


class NeighborhoodEM:
    """The compaction is the atlas index `(H, W)` that each pixel copies."""

    def __init__(self, source: Analysis, lattice: Lattice, alpha: float, rng: RandomStream) -> None:
        self._analysis, self._lattice, self._rng = source, lattice, rng
        self._source, self._atlas = source.windows, source.windows.atlas
        self._torus = Torus(self._atlas, self._lattice.shape, source.windows.parts, rng)
        self._seam_weight = _SEAM_WEIGHT * (_WHOLE if source.element_size else 1)
        centres = self._source.corners[source.clusters.centres]
        self._centres = WindowIndex(
            self._atlas, self._lattice.size, centres, self._source.project, source.windows.parts
        )
        self.objective = Objective(
            self._atlas, self._lattice, centres, source.clusters.shares, alpha
        )

    def windows_of(self, index: Tensor) -> WindowIndex:
        """All the windows of a compaction, ready to be searched."""
        source, size = self._source, self._lattice.size
        picture = self._lattice.atlas_of(self._atlas.read(index))
        corners = picture.corners((size, size))
        return WindowIndex(picture, size, corners, source.project, source.parts)

    def inverse_m_step(self, compaction: WindowIndex) -> Tensor:
        """`z_p` `(K, 1)`: the compaction's nearest window to each cluster centre `x_p`."""
        return compaction.similar(self._centres.keys)

    def forward_m_step(self, compaction: WindowIndex, index: Tensor) -> Tensor:
        """Candidates `(N, 5)` for `x_q`, the source's nearest window to each `z_q` of the lattice.

        They are the windows that its pixels come from (k-coherence), and its nearest centre.
        """
        (rows, columns), size = self._lattice.starts, self._lattice.size
        similar = self._centres.similar(compaction.keys[corner_grid(rows, columns, index.shape[1])])
        coherent = self._lattice.coherent(index, self._atlas, [size // 8, size - 1 - size // 8])
        return torch.cat([self._source.usable(coherent), similar], 1)

    def e_step(self, index: Tensor, matching: Matching, pinned: Tensor) -> Tensor:
        """The E-step: copy coherent regions of the source that lie nearer to the mean vote."""
        pixels = self._atlas.read(index)
        votes = self.objective.votes(matching, self._lattice.atlas_of(pixels))
        mean, weight = mean_vote(votes, self._atlas, self._lattice)
        # The mean is a blur, and smooth regions are nearest to it. So while the compaction is
        # smoother than the source, the votes ask for more roughness and small patches cost more.
        channels, usual = self._analysis.roughness, self._analysis.usual_roughness()
        colours = pixels[..., : channels.start].permute(2, 0, 1)
        present = ROUGHNESS * roughness(colours, None)
        lack = (_KEPT_ROUGHNESS - present.mean() / usual).clamp(0, 0.2)
        mean[..., channels] += (
            _ROUGHNESS_PULL * lack * matching.energy / usual / (weight + _INERTIA)
        )
        seam_weight = self._seam_weight * (1 + _SEAM_PULL * lack) * matching.energy.sqrt()
        in_seams = weight[..., 0] / (seam_weight + 1e-6)

        def data_cost(features: Tensor) -> Tensor:
            return torch.linalg.vector_norm(features - mean, dim=-1).square_() * in_seams

        for spacing in _TILES:
            proposal = self._propose(index, mean, weight, spacing)
            index = self._torus.fusion_move(index, index.where(pinned, proposal), data_cost)
        reach = self._lattice.size // 2
        step = [self._rng.integer(2 * reach + 1) - reach for _ in range(2)]
        return self._torus.fusion_move(
            index, index.where(pinned, self._torus.extend(index, step, reach)), data_cost
        )

    def _propose(self, index: Tensor, mean: Tensor, weight: Tensor, spacing: int) -> Tensor:
        """For tiles `spacing` lattice steps wide, the source region that best meets the votes."""
        atlas, size, shape = self._atlas, self._lattice.size, self._lattice.shape
        pull = weight + _INERTIA
        wanted = (mean * weight + _INERTIA * atlas.read(index)) / pull
        tile = [min(spacing * size // 2, side) for side in shape]
        rows, columns = (
            (
                torch.arange(0, side - length + 1, length, device=index.device)
                + self._rng.integer(side)
            )
            % side
            for side, length in zip(shape, tile, strict=True)
        )
        inset = [(length - size) // 2 for length in tile]
        picture = self._lattice.atlas_of(wanted)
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
