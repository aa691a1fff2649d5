"""Expansion moves on the compaction's torus, where a pixel's label is the pixel that it copies."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.draws import Draws
from torchtex._ops.expansion import EdgeCosts, expand

_BEND = 5  # pixels between the bends of a seam
_FLOOR = 0.15


class Torus:
    """Fuses proposals into a compaction's atlas indices `(H, W)` by minimum cuts."""

    def __init__(self, atlas: Atlas, shape: Sequence[int], draws: Draws) -> None:
        self._atlas = atlas
        # Between unlike patches the cheapest seam is the straight one, which the eye finds at
        # once. So seams are cheap only along the winding zero lines of a smooth noise.
        noise = draws.normal(1, 1, shape[0] // _BEND + 1, shape[1] // _BEND + 1)
        noise = F.interpolate(noise, tuple(shape), mode="bicubic")[0, 0].square() + _FLOOR
        self._terrain = noise / noise.mean()

    def extend(self, index: Tensor, down: int, across: int) -> Tensor:
        """The proposal in which every patch moves its border that far, and its pixels stay."""
        return index.roll((down, across), (0, 1)) + down * self._atlas.width + across

    def fuse(
        self, index: Tensor, proposal: Tensor, data_cost: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """Take the proposal wherever that lowers the seams' cost plus `data_cost(features)`."""
        both = torch.stack([index, proposal.where(self._atlas.holds(proposal), index)])
        pixels = self._atlas.read(both)
        costs = torch.zeros_like(pixels[..., 0]) if data_cost is None else data_cost(pixels)
        change = (costs[1] - costs[0]).masked_fill_(both[0] == both[1], torch.inf)
        edges = [self._edges(both, pixels, axis) for axis in (0, 1)]
        return both[1].where(expand(change, edges, (True, True)), index)

    def _edges(self, both: Tensor, at_p: Tensor, axis: int) -> EdgeCosts:
        """The seam cost of Kwatra et al. 2003, Equation 5, which is lower along a source's edges."""
        atlas, step = self._atlas, (self._atlas.width, 1)[axis]
        at_q = at_p.roll(-1, axis + 1)
        past_p = atlas.read(atlas.clamp(both + step))
        before_q = atlas.read(atlas.clamp(both.roll(-1, axis + 1) - step))
        jumps = _norm(at_p[:, None] - before_q) + _norm(past_p[:, None] - at_q)
        slope_p, slope_q = _norm(at_p - past_p), _norm(at_q - before_q)
        typical = 2 * slope_p[0].mean() + 1e-6
        costs = jumps * (2 * typical * self._terrain) / (slope_p[:, None] + slope_q + typical)
        return EdgeCosts(*costs.flatten(0, 1))


def _norm(features: Tensor) -> Tensor:
    return torch.linalg.vector_norm(features, dim=-1)
