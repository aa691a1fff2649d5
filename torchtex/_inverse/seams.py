"""Expansion moves on the compaction's torus, where a pixel's label is the pixel that it copies."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import matching_cost
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_BEND = 5  # pixels between the bends of a seam
_FLOOR = 0.07


class Torus:
    """Fuses proposals into a compaction's atlas indices `(H, W)` by minimum cuts."""

    def __init__(self, atlas: Atlas, shape: Sequence[int], parts: Parts, rng: RandomStream) -> None:
        self._parts = parts
        self._atlas, self._rng = atlas, rng
        # Between unlike patches the cheapest seam is the straight one, which the eye finds at
        # once. So seams are cheap only along the winding zero lines of a smooth noise.
        noise = _smooth_noise(1, shape, _BEND, rng)[0].square() + _FLOOR
        self._terrain = noise / noise.mean()

    def extend(self, index: Tensor, step: Sequence[float], wobble: float) -> Tensor:
        """The patches with their borders moved by `step`, give or take `wobble` pixels.

        Each pixel takes what its neighbor's patch would continue with: a k-coherence candidate.
        """
        height, width = index.shape
        noise = _smooth_noise(2, index.shape, max(round(2 * wobble), 1), self._rng).tanh()
        down, across = ((noise[axis] * wobble + step[axis]).round().long() for axis in (0, 1))
        rows = (torch.arange(height, device=index.device)[:, None] - down) % height
        columns = (torch.arange(width, device=index.device) - across) % width
        extended = index[rows, columns] + down * self._atlas.width + across
        return extended.where(self._atlas.holds(extended), index)

    def fusion_move(
        self, index: Tensor, proposal: Tensor, data_cost: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """Take the proposal wherever that lowers the seams' cost plus `data_cost(features)`."""
        both = torch.stack([index, proposal.where(self._atlas.holds(proposal), index)])
        pixels = self._atlas.read(both)
        costs = torch.zeros_like(pixels[..., 0]) if data_cost is None else data_cost(pixels)
        change = (costs[1] - costs[0]).masked_fill_(both[0] == both[1], torch.inf)
        edges = [self._edges(both, pixels, axis) for axis in (0, 1)]
        return both[1].where(self._parts.expand(change, edges, (True, True)), index)

    def _edges(self, both: Tensor, at_p: Tensor, axis: int) -> EdgeCosts:
        """Equation 5 of Kwatra et al. 2003, times a smooth noise that bends straight seams."""
        atlas, step = self._atlas, (self._atlas.width, 1)[axis]
        at_q = at_p.roll(-1, axis + 1)
        past_p = atlas.read(atlas.clamp(both + step))
        before_q = atlas.read(atlas.clamp(both.roll(-1, axis + 1) - step))
        gaps = _norm(at_p[:, None] - before_q), _norm(past_p[:, None] - at_q)
        slope_p, slope_q = _norm(at_p - past_p), _norm(at_q - before_q)
        typical = 2 * slope_p[0].mean() + 1e-6
        costs = matching_cost(*gaps, slope_p[:, None] + slope_q + typical)
        costs *= 2 * typical * self._terrain
        return EdgeCosts(*costs.flatten(0, 1))


def _smooth_noise(count: int, shape: Sequence[int], scale: int, rng: RandomStream) -> Tensor:
    noise = rng.normal(1, count, shape[0] // scale + 1, shape[1] // scale + 1)
    return F.interpolate(noise, tuple(shape), mode="bicubic")[0]


def _norm(features: Tensor) -> Tensor:
    return torch.linalg.vector_norm(features, dim=-1)
