"""Fusion moves on the compaction, which is a torus. A pixel's label is the pixel that it copies."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import matching_cost
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_NOISE_SCALE = 5  # pixels between a seam's bends; more gives straighter seams
_NOISE_FLOOR = 0.07  # more lets seams follow the texture, and less makes them follow the noise


class Fusion:
    """Combines a compaction with a proposal by a minimum cut. Both are atlas indices `(H, W)`."""

    def __init__(self, atlas: Atlas, shape: Sequence[int], parts: Parts, rng: RandomStream) -> None:
        self._atlas, self._parts, self._rng = atlas, parts, rng
        # Between dissimilar patches the cheapest seam is straight, and easy to see. So seam costs
        # are multiplied by a smooth noise, whose winding zero lines are cheap to follow.
        noise = _smooth_noise(1, shape, _NOISE_SCALE, rng)[0].square() + _NOISE_FLOOR
        self._seam_noise = noise / noise.mean()

    def extend(self, index: Tensor, step: Sequence[float], jitter: float) -> Tensor:
        """A proposal with the patches' borders moved by `step`, plus up to `jitter` pixels.

        Each pixel continues the patch of the pixel that far away, so it is a coherence candidate.
        """
        height, width = index.shape
        noise = _smooth_noise(2, index.shape, max(round(2 * jitter), 1), self._rng).tanh()
        down, across = ((noise[axis] * jitter + step[axis]).round().long() for axis in (0, 1))
        rows = (torch.arange(height, device=index.device)[:, None] - down) % height
        columns = (torch.arange(width, device=index.device) - across) % width
        extended = index[rows, columns] + down * self._atlas.width + across
        return extended.where(self._atlas.holds(extended), index)

    def move(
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
        """The seam costs along `axis`: Equation 5 of Kwatra et al. 2003, times the noise.

        `both` `(2, H, W)` holds the compaction and the proposal, and `at_p` their features. Each
        edge joins a pixel `p` to the next pixel `q`.
        """
        atlas, step = self._atlas, (self._atlas.width, 1)[axis]
        at_q = at_p.roll(-1, axis + 1)
        past_p = atlas.read(atlas.clamp(both + step))
        before_q = atlas.read(atlas.clamp(both.roll(-1, axis + 1) - step))
        gaps = _norm(at_p[:, None] - before_q), _norm(past_p[:, None] - at_q)
        gradient_p, gradient_q = _norm(at_p - past_p), _norm(at_q - before_q)
        typical = 2 * gradient_p[0].mean() + 1e-6
        costs = matching_cost(*gaps, gradient_p[:, None] + gradient_q + typical)
        costs *= 2 * typical * self._seam_noise
        return EdgeCosts(*costs.flatten(0, 1))


def _smooth_noise(count: int, shape: Sequence[int], scale: int, rng: RandomStream) -> Tensor:
    noise = rng.normal(1, count, shape[0] // scale + 1, shape[1] // scale + 1)
    return F.interpolate(noise, tuple(shape), mode="bicubic")[0]


def _norm(features: Tensor) -> Tensor:
    return torch.linalg.vector_norm(features, dim=-1)
