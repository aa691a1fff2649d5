"""The M-steps and the z E-step on small neighborhoods (Section 4.2).

The paper's E-step picks each pixel alone, which follows the blurred mean of the votes. Here it
copies coherent regions by graph cuts, which also count the cost of their seams.
"""

from collections.abc import Iterator
from itertools import chain, cycle
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.analysis import ROUGHNESS_WEIGHT, Analysis, Settings
from torchtex._inverse.fusion import Fusion, displacements, extended
from torchtex._inverse.objective import Matching, Objective
from torchtex._inverse.torus import Torus
from torchtex._ops.batches import take_each
from torchtex._ops.constants import multiples, uploaded
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.window_index import WindowIndex

_SEAM_WEIGHT = 0.45  # more keeps patches large, and less covers the source better
_ELEMENT_SEAM_WEIGHT = 1.8  # the same for patches of whole elements, which small moves would chip
_INERTIA = 0.3  # the vote for a pixel's current value; more gives proposals that change less
_TARGET_ROUGHNESS = 1.1  # over the source's; more gives sharper compactions, which cover less well
_ROUGHNESS_PULL = 2.0  # how hard a deficit in roughness is corrected, with the same trade
_SEAM_PULL = 8.0  # how much that deficit raises the seams' weight, again with the same trade
_CANDIDATES = 8  # source regions tried for each tile; more finds better ones, and takes longer
# The moves of successive E-steps. A number is the side of the tiles that are proposed, in half
# neighborhoods, and `None` moves the existing seams. Each move costs a cut, and a GPU waits for it.
_MOVES = ((3, 2), (3, None), (2,), (3, None), (2,), (2, None))


class _Tiles(NamedTuple):
    """A grid of `T` tiles of `n` pixels on the compaction.

    Attributes:
        boxes: `(T, n + size * size)`: each tile and the window at its centre, for `Torus.moved`.
        offsets: `(n,)`: from a source window's corner to the pixels of the tile around it.
    """

    boxes: Tensor
    offsets: Tensor


class NeighborhoodEM:
    """The steps of Table 1. Compactions `z` `(B, H, W)` hold the index that a pixel copies."""

    def __init__(
        self, analysis: Analysis, settings: Settings, fusion: Fusion, rng: RandomStream
    ) -> None:
        self._source, self._x = source, x = analysis.windows, analysis.atlas
        self._fusion, self._rng, self._roughness = fusion, rng, analysis.roughness
        size, device = settings.neighborhood, x.pixels.device
        self._torus = torus = Torus(settings.shape, size, device)
        self._centres = source.subset(analysis.clusters.centres)
        shares = analysis.clusters.shares
        self._objective = Objective(x, torus, self._centres.corners, shares, settings.alpha)
        weights = [_ELEMENT_SEAM_WEIGHT if n else _SEAM_WEIGHT for n in analysis.element_sizes]
        self._seam_weight = uploaded(tuple(weights), torch.float32, device).view(-1, 1, 1, 1)
        rough = x.read(source.corners)[..., self._roughness].mean((1, 2))
        self._source_roughness = rough.view(-1, 1, 1, 1) + 1e-6
        self._device, self._searched = device, cycle(self._window_sets(len(shares)))
        probes = uploaded((size // 8, size - 1 - size // 8), torch.int64, device)
        self._probes = corner_grid(probes, probes, x.width)
        probed = corner_grid(probes, probes, size)
        self._probed = torus.pixels_of(torus.lattice_corners)[:, probed]
        self._tiles = {n: self._tile_grid(n * size // 2) for n in set(chain(*_MOVES)) if n}

    def m_steps(self, z: Tensor, previous: Matching | None) -> Matching:
        """Match the source's cluster centres with the compaction, and its lattice with the source.

        The candidates for `x_q` are the nearest cluster centre, and the windows that four of the
        pixels of `z_q` come from (k-coherence).
        """
        source, atlas = self._source, self._torus.atlas_of(self._x.read(z))
        windows = WindowIndex(
            atlas, source.size, next(self._searched), source.project, source.parts
        )
        z_p = windows.similar(self._centres.keys)
        similar = self._centres.similar(windows.keys[:, : len(self._probed)])
        coherent = self._x.clamp(z.flatten(1)[:, self._probed] - self._probes)
        coherent = coherent.where(self._x.fits((source.size,) * 2)[coherent], similar)
        return self._objective.rematch(atlas, z_p, torch.cat([coherent, similar], 2), previous)

    def e_step(self, z: Tensor, matching: Matching, pinned: Tensor, step: int) -> Tensor:
        """Copy regions of the source that are nearer to the mean vote. `pinned` pixels stay."""
        x, energy = self._x, matching.energy[..., None, None]
        mean, weight = self._objective.mean_vote(matching, x)
        # The mean vote is blurred, so smooth regions are nearest to it. To counter that, ask for
        # more roughness while the compaction is smoother than the source.
        of_compaction = ROUGHNESS_WEIGHT * _mean_step(x.read(z)[..., : self._roughness.start])
        deficit = (_TARGET_ROUGHNESS - of_compaction / self._source_roughness).clamp(0, 0.2)
        total = weight + _INERTIA
        mean[..., self._roughness].addcdiv_(
            deficit * energy / self._source_roughness, total, value=_ROUGHNESS_PULL
        )
        seam_weight = self._seam_weight * (1 + _SEAM_PULL * deficit) * energy.sqrt() + 1e-6
        data_weight, votes = (weight / seam_weight).movedim(3, 1), mean[:, None]
        trust = weight / total

        def data_cost(features: Tensor) -> Tensor:
            return torch.linalg.vector_norm(features - votes, dim=-1).square_().mul_(data_weight)

        for side in _MOVES[step % len(_MOVES)]:
            if side is None:
                proposal = self._displaced(z)
            else:
                proposal = self._propose(z, x.read(z).lerp_(mean, trust), total, self._tiles[side])
            z = self._fusion.move(x, z, z.where(pinned, proposal), data_cost)
        return z

    def _displaced(self, z: Tensor) -> Tensor:
        """A proposal in which the seams lie up to a neighborhood further on."""
        reach = self._torus.size // 2
        step = self._rng.integers(2 * reach + 1, 1, 2) - reach
        return extended(z, displacements(step, reach, z.shape[1:], self._rng), self._x.width)[:, 0]

    def _propose(self, z: Tensor, wanted: Tensor, weight: Tensor, tiles: _Tiles) -> Tensor:
        """A proposal, in which each tile copies the region that is nearest to `wanted`."""
        x, flat = self._x, z.flatten(1)
        # The grid of tiles starts at random, so that successive moves have different seams.
        start = (self._rng.integers(side, 1, 1) for side in self._torus.shape)
        boxes = self._torus.moved(tiles.boxes, *start)
        covered, centre = boxes.split([len(tiles.offsets), self._torus.size**2], 2)
        # Search with the window at each tile's centre, then compare the whole tiles.
        wanted, covered = wanted.flatten(1, 2), covered[:, :, None]
        queries = self._source.project(take_each(wanted, centre).flatten(2))
        regions = x.clamp(self._source.similar(queries, _CANDIDATES)[..., None] + tiles.offsets)
        gaps = x.read(regions).sub_(take_each(wanted, covered))
        errors = torch.linalg.vector_norm(gaps, dim=-1).square_()
        places = covered.flatten(1)
        costs = errors.mul_(weight.flatten(1).gather(1, places).view_as(covered)).sum(3, True)
        # Exclude the region that a tile mostly holds already. It would win, and change nothing.
        same = (regions == flat.gather(1, places).view_as(covered)).sum(3, True)
        best = costs.masked_fill_(same > 0.7 * len(tiles.offsets), torch.inf).argmin(2, True)
        chosen = regions.gather(2, best.expand_as(covered))
        return flat.scatter(1, places, chosen.flatten(1)).view_as(z)

    def _window_sets(self, batch: int) -> Iterator[Tensor]:
        """The corners `(B, n)` that successive M-steps search: the lattice, and a quarter of all.

        Earlier matches stay in the running, so four M-steps together search every window.
        """
        corners = self._torus.corners.view(self._torus.shape)
        for top, left in ((1, 1), (0, 0), (1, 0), (0, 1)):
            quarter = corners[top::2, left::2].flatten()
            yield torch.cat([self._torus.lattice_corners, quarter]).expand(batch, -1)

    def _tile_grid(self, side: int) -> _Tiles:
        size, device = self._torus.size, self._device
        tiles, centres, offsets = [], [], []
        for length in self._torus.shape:
            tile = min(side, length)
            starts, inset = multiples(length // tile, tile, 2, device), (tile - size) // 2
            offsets.append(torch.arange(-inset, tile - inset, device=device))
            tiles.append(starts + offsets[-1])
            centres.append(starts + torch.arange(size, device=device))
        boxes = torch.cat([self._torus.boxes(*tiles), self._torus.boxes(*centres)], 1)
        return _Tiles(boxes, corner_grid(offsets[0], offsets[1], self._x.width))


def _mean_step(colours: Tensor) -> Tensor:
    """`(B, 1, 1, 1)`: the mean distance between adjacent colours `(B, H, W, C)` of a torus."""
    steps = torch.stack([colours.roll(1, 1), colours.roll(1, 2)]).sub_(colours)
    return torch.linalg.vector_norm(steps, dim=-1, keepdim=True).mean(0).mean((1, 2), True)
