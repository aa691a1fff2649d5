"""Fusion moves on the compaction, which is a torus. A pixel's label is the pixel that it copies."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.constants import uploaded
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import matching_cost
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_NOISE_SCALE = 5  # pixels between a seam's bends; more gives straighter seams
_NOISE_FLOOR = 0.07  # more lets seams follow the texture, and less makes them follow the noise


class Fusion:
    """Combines compactions with proposals by minimum cuts. Both are atlas indices `(B, H, W)`."""

    def __init__(self, shape: Sequence[int], width: int, parts: Parts, rng: RandomStream) -> None:
        """`width` is the atlas's."""
        # Between dissimilar patches the cheapest seam is straight, and easy to see. So seam costs
        # are multiplied by a smooth noise, whose winding zero lines are cheap to follow.
        noise = _smooth_noise(1, shape, _NOISE_SCALE, rng).square() + _NOISE_FLOOR
        noise /= noise.mean(-1, keepdim=True).mean(-2, keepdim=True)
        self._seam_noise = 2 * noise[:, None, None]
        self._steps = uploaded((width, 1), torch.int64, noise.device).view(2, 1, 1, 1)
        self._parts = parts

    def move(
        self,
        atlas: Atlas,
        index: Tensor,
        proposal: Tensor,
        data_cost: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Take the proposal wherever that lowers the seams' cost plus the data cost.

        `data_cost` maps the features `(B, 2, H, W, F)` of both to their costs `(B, 2, H, W)`.
        """
        proposal = proposal.where(atlas.holds(proposal), index)
        both = torch.stack([index, proposal], 1)
        pixels = atlas.read(both)
        if data_cost is None:
            change = pixels.new_zeros(index.shape)
        else:
            before, after = data_cost(pixels).unbind(1)
            change = after - before
        change.masked_fill_(index == proposal, torch.inf)
        edges = self._edges(atlas, both, pixels)
        return proposal.where(self._parts.expand(change, edges, (True, True)), index)

    def _edges(self, atlas: Atlas, both: Tensor, at_p: Tensor) -> list[EdgeCosts]:
        """The seam costs on both axes: Equation 5 of Kwatra et al. 2003, times the noise.

        `both` `(B, 2, H, W)` holds the compaction and the proposal, and `at_p` their features. Each
        edge joins a pixel `p` to the next pixel `q`. The axes of `costs` are the item, the edge's
        direction, the label at `p`, the label at `q`, the row and the column.
        """
        q = torch.stack([both.roll(-1, 2), both.roll(-1, 3)], 1)
        at_q = torch.stack([at_p.roll(-1, 2), at_p.roll(-1, 3)], 1)[:, :, None]
        at_p = at_p[:, None, :, None]
        past_p = atlas.read(atlas.clamp(both[:, None] + self._steps))[:, :, :, None]
        before_q = atlas.read(atlas.clamp(q - self._steps))[:, :, None]
        gradient_p, gradient_q = _distance(at_p, past_p), _distance(at_q, before_q)
        typical = gradient_p[:, :, :1].mean((-2, -1), keepdim=True).mul_(2).add_(1e-6)
        gaps = _distance(at_p, before_q), _distance(past_p, at_q)
        costs = matching_cost(*gaps, gradient_p + gradient_q.add_(typical))
        costs *= typical * self._seam_noise
        outcomes = costs.flatten(1, 3).unbind(1)
        return [EdgeCosts(*outcomes[:4]), EdgeCosts(*outcomes[4:])]


def displacements(steps: Tensor, jitter: float, shape: Sequence[int], rng: RandomStream) -> Tensor:
    """`(B, n, 2, H, W)`: rows and columns, which are `steps` `(..., n, 2)` plus a smooth jitter."""
    noise = _smooth_noise(2 * steps.shape[-2], shape, max(round(2 * jitter), 1), rng).tanh_()
    return noise.unflatten(1, (-1, 2)).mul_(jitter).add_(steps[..., None, None]).round_().long()


def extended(index: Tensor, moves: Tensor, width: int) -> Tensor:
    """Proposals `(B, n, H, W)` in which the borders of the patches `(B, H, W)` are displaced.

    Each pixel continues the patch of the pixel that lies its `moves` `(B, n, 2, H, W)` before it,
    so it is a coherence candidate. `width` is the atlas's. A proposal may leave the source.
    """
    (_, height, length), (down, across) = index.shape, moves.unbind(2)
    rows = (torch.arange(height, device=index.device)[:, None] - down) % height
    columns = (torch.arange(length, device=index.device) - across) % length
    before = index.flatten(1).gather(1, columns.add_(rows, alpha=length).flatten(1))
    return before.view_as(down).add_(down, alpha=width).add_(across)


def _smooth_noise(count: int, shape: Sequence[int], scale: int, rng: RandomStream) -> Tensor:
    noise = rng.normal(count, shape[0] // scale + 1, shape[1] // scale + 1)
    return F.interpolate(noise, tuple(shape), mode="bicubic")


def _distance(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vector_norm(first - second, dim=-1)
