"""The M-steps and the z E-step on small neighborhoods (Section 4.2).

The paper's E-step picks each pixel alone, which follows the blurred mean of the votes. Here it
copies coherent regions by graph cuts, which also count the cost of their seams.
"""

import torch
from torch import Tensor

from torchtex._inverse.analysis import ROUGHNESS_WEIGHT, Analysis, Settings
from torchtex._inverse.fusion import Fusion
from torchtex._inverse.objective import Matching, Objective, mean_vote
from torchtex._ops.images.features import roughness
from torchtex._ops.images.windows import corner_grid, window_pixels
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.window_index import WindowIndex

_SEAM_WEIGHT = 0.45  # more keeps patches large, and less covers the source better
_ELEMENT_SEAM_WEIGHT = 1.8  # the same for patches of whole elements, which small moves would chip
_INERTIA = 0.3  # the vote for a pixel's current value; more gives proposals that change less
_TARGET_ROUGHNESS = 1.1  # over the source's; more gives sharper compactions, which cover less well
_ROUGHNESS_PULL = 2.0  # how hard a deficit in roughness is corrected, with the same trade
_SEAM_PULL = 8.0  # how much that deficit raises the seams' weight, again with the same trade
_CANDIDATES = 8  # source regions tried for each tile; more finds better ones, and takes longer
_TILE_SIDES = (4, 3, 2)  # of each move, in half neighborhoods; each further move costs a cut


class NeighborhoodEM:
    """The steps of Table 1. A compaction `z` `(H, W)` is the atlas index that each pixel copies."""

    def __init__(self, analysis: Analysis, settings: Settings, rng: RandomStream) -> None:
        self._analysis, self._rng, size = analysis, rng, settings.neighborhood
        self._source, self._x = source, x = analysis.windows, analysis.atlas
        self._lattice = Lattice(settings.shape, size, (True, True), x.pixels.device)
        self._fusion = Fusion(x, settings.shape, settings.parts, rng)
        centres, shares = source.corners[analysis.clusters.centres], analysis.clusters.shares
        self._centres = WindowIndex(x, size, centres, source.project, source.parts)
        self.objective = Objective(x, self._lattice, centres, shares, settings.alpha)

    def windows_of(self, z: Tensor) -> WindowIndex:
        """A search index of all the compaction's windows."""
        source, size = self._source, self._lattice.size
        atlas = self._lattice.atlas_of(self._x.read(z))
        return WindowIndex(atlas, size, atlas.corners((size, size)), source.project, source.parts)

    def inverse_m_step(self, windows: WindowIndex) -> Tensor:
        """`z_p` `(K, 1)`: the nearest of the compaction's `windows` to each cluster centre."""
        return windows.similar(self._centres.keys)

    def forward_m_step(self, windows: WindowIndex, z: Tensor) -> Tensor:
        """Candidates `(N, 5)` for `x_q`, the nearest source window to each lattice window `z_q`.

        They are the windows that four of its pixels come from (k-coherence), and the nearest
        cluster centre.
        """
        (rows, columns), size = self._lattice.starts, self._lattice.size
        similar = self._centres.similar(windows.keys[corner_grid(rows, columns, z.shape[1])])
        probes = z.new_tensor([size // 8, size - 1 - size // 8])
        steps = torch.cartesian_prod(probes, probes)
        places = self._lattice.places(self._lattice.origins[:, None] + steps)
        coherent = self._x.shift(z.flatten()[places], -steps)
        return torch.cat([self._source.usable(coherent), similar], 1)

    def e_step(self, z: Tensor, matching: Matching, pinned: Tensor) -> Tensor:
        """Copy regions of the source that are nearer to the mean vote. `pinned` pixels stay."""
        mean, weight = mean_vote(matching.votes, self._x, self._lattice)
        # The mean vote is blurred, so smooth regions are nearest to it. To counter that, ask for
        # more roughness while the compaction is smoother than the source.
        channels = self._analysis.roughness
        of_source = self._x.read(self._source.corners)[:, channels].mean() + 1e-6
        colours = self._x.read(z)[..., : channels.start].permute(2, 0, 1)
        of_compaction = (ROUGHNESS_WEIGHT * roughness(colours, None)).mean()
        deficit = (_TARGET_ROUGHNESS - of_compaction / of_source).clamp(0, 0.2)
        pull = _ROUGHNESS_PULL * deficit * matching.energy / of_source
        mean[..., channels] += pull / (weight + _INERTIA)
        seam_weight = _ELEMENT_SEAM_WEIGHT if self._analysis.element_size else _SEAM_WEIGHT
        data_weight = weight[..., 0] / (
            seam_weight * (1 + _SEAM_PULL * deficit) * matching.energy.sqrt() + 1e-6
        )

        def data_cost(features: Tensor) -> Tensor:
            return torch.linalg.vector_norm(features - mean, dim=-1).square_() * data_weight

        for side in _TILE_SIDES:
            proposal = self._propose(z, mean, weight, side * self._lattice.size // 2)
            z = self._fusion.move(z, z.where(pinned, proposal), data_cost)
        reach = self._lattice.size // 2
        step = [self._rng.integer(2 * reach + 1) - reach for _ in range(2)]
        return self._fusion.move(z, z.where(pinned, self._fusion.extend(z, step, reach)), data_cost)

    def _propose(self, z: Tensor, mean: Tensor, weight: Tensor, side: int) -> Tensor:
        """A proposal `(H, W)`, in which each tile of `side` copies the region nearest its votes."""
        x, size, shape = self._x, self._lattice.size, self._lattice.shape
        total = weight + _INERTIA
        wanted = (mean * weight + _INERTIA * x.read(z)) / total
        tile = [min(side, length) for length in shape]
        # The grid of tiles starts at random, so that successive moves have different seams.
        rows, columns = (
            (torch.arange(length // n, device=z.device) * n + self._rng.integer(length)) % length
            for length, n in zip(shape, tile, strict=True)
        )
        # Search with the window at each tile's centre, then compare the whole tiles.
        inset, queries = [(n - size) // 2 for n in tile], self._lattice.atlas_of(wanted)
        top, left = (rows + inset[0]) % shape[0], (columns + inset[1]) % shape[1]
        described = self._source.describe(queries, corner_grid(top, left, queries.width))
        similar = self._source.similar(described, _CANDIDATES)
        down, across = (torch.arange(tile[a], device=z.device) - inset[a] for a in (0, 1))
        regions = x.clamp(similar[:, :, None] + corner_grid(down, across, x.width))
        covered = window_pixels(corner_grid(rows, columns, shape[1]), tile, shape).flatten(1)
        gaps = x.read(regions) - wanted.flatten(0, 1)[covered][:, None]
        errors = torch.linalg.vector_norm(gaps, dim=-1).square_()
        costs = (errors * total.flatten()[covered][:, None]).sum(2)
        # Exclude the region that a tile mostly holds already. It would win, and change nothing.
        same = (regions == z.flatten()[covered][:, None]).float().mean(2) > 0.7
        best = costs.masked_fill_(same, torch.inf).argmin(1)
        chosen = regions[torch.arange(len(best), device=z.device), best]
        return z.flatten().index_put((covered,), chosen).view(shape)
