"""A search for large source windows by queries that are known only in part."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.pooling import PooledWindows, sample_steps

_MOST_SEARCHED = 12_000  # source windows
_SEARCHED_PER_SIDE = 16  # of a window; nearer ones look alike, and alignment finds the best
_BLOCK = 8  # neighboring windows, of which the shortlist takes one
_SHORTLIST = 64
_PROBES = 48  # windows whose errors speak for the source


class Query(NamedTuple):
    """What `n` windows should be like, and how much each part of that counts.

    Attributes:
        samples: `(n, S * S, F)`: the look, then `G` channels of control.
        look_weights: `(n, S * S)`, with zeros where the look is unknown.
        control_weights: `(n, S * S)`.
        mean_control: `(n, G)`.
        mean_weights: `(n, G)`.
    """

    samples: Tensor
    look_weights: Tensor
    control_weights: Tensor
    mean_control: Tensor
    mean_weights: Tensor


class PartialSearch:
    """The weighted squared distance from queries to an even sample of the source's windows.

    Attributes:
        corners: `(M,)`: the windows that are searched, with neighbors next to each other.
        tent: `(S * S,)`: the weights of a window's mean. Its middle counts most, since the seams
            may cut its border away.
        mean_controls: `(M, G)`.
    """

    def __init__(
        self, source: PooledWindows, control_channels: int, parts: Parts, rng: RandomStream
    ) -> None:
        self._parts = parts
        self._source, self._looks = source, source.atlas.channels - control_channels
        size, width = source.size, source.atlas.width
        every = source.atlas.corners((size, size))
        count = min(len(every) * _SEARCHED_PER_SIDE**2 // size**2 + 1, _MOST_SEARCHED)
        corners = rng.sample(every, count)
        self._reach = round((len(every) / len(corners)) ** 0.5 / 2)
        cell = max(size // 4, 1)
        cells = corners // width // cell * width + corners % width // cell
        self.corners = corners[cells.argsort(stable=True)]
        ramp = 1 - (2 * (source.steps + 0.5) / size - 1).abs()
        self.tent = torch.outer(ramp, ramp).flatten() / ramp.sum() ** 2
        self._samples = source.read(self.corners)
        self.mean_controls = self.mean_control(self._samples)
        squares = self._squares(self._samples, self.mean_controls)
        self._keys = torch.cat([self._samples.flatten(1), self.mean_controls, squares], 1)

    def mean_control(self, samples: Tensor) -> Tensor:
        """`(..., G)` from samples `(..., S * S, F)`."""
        return (samples[..., self._looks :] * self.tent[:, None]).sum(-2)

    def costs(self, query: Query, samples: Tensor) -> Tensor:
        """`(n, K)`: the distances from the queries to their candidates `(n, K, S * S, F)`."""
        gaps = (samples - query.samples[:, None]).flatten(2).square_()
        mean_gaps = (self.mean_control(samples) - query.mean_control[:, None]).square_()
        costs = gaps @ self._sample_weights(query)[..., None]
        return costs[..., 0] + (mean_gaps * query.mean_weights[:, None]).sum(2)

    def shortlist(self, query: Query, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """The costs `(n, K)`, less a constant, and the corners of good windows that lie apart.

        `penalties` `(M,)` are added to the searched windows' costs.
        """
        linear = [
            -2 * query.samples.flatten(1) * self._sample_weights(query),
            -2 * query.mean_control * query.mean_weights,
        ]
        weights = [query.look_weights, query.control_weights, query.mean_weights]
        # Each query has weights of its own, so its distance is a product, which the search takes
        # as its penalty. What it takes as the distance is then the usage penalty.
        distance = Penalty(torch.cat(linear + weights, 1), self._keys)
        origins, usage = torch.zeros_like(query.look_weights[:, :1]), penalties.sqrt()[:, None]
        count = min(_SHORTLIST, -(-len(usage) // _BLOCK))
        costs, found = self._parts.search(origins, usage, count, distance, group_size=_BLOCK)
        return costs, self.corners[found]

    def aligned(self, query: Query, corners: Tensor) -> Tensor:
        """The corners `(n, K)`, moved downhill across the gaps between the searched windows."""
        source, reach = self._source, self._reach
        steps = torch.arange(-1, 2, device=corners.device)
        moves = torch.cartesian_prod(steps, steps)
        while reach:
            here = corners[..., None]
            moved = source.usable(source.atlas.shift(here, moves * reach), here)
            costs = self.costs(query, source.read(moved.flatten(1))).view(moved.shape)
            corners, reach = moved.gather(2, costs.argmin(2, keepdim=True))[..., 0], reach // 2
        return corners

    def usual_error(self) -> Tensor:
        """The median error per sample from a window to the best one elsewhere in the source.

        It is small in a regular texture, where a poor match is therefore a visible fault.
        """
        looks = self._samples[..., : self._looks].flatten(1)
        probes = sample_steps(len(looks), _PROBES, looks.device)
        errors = torch.cdist(looks[probes], looks).square_() / len(self.tent)
        gaps = self._source.atlas.gap(self.corners[probes, None], self.corners)
        any_two = errors.mean()
        best = errors.where(gaps > self._source.size / 4, any_two).amin(1)
        # A source that repeats exactly has no error at all.
        return best.sort().values[len(best) // 2] + 0.02 * any_two + 1e-6

    def _sample_weights(self, query: Query) -> Tensor:
        is_look = torch.arange(query.samples.shape[2], device=self.tent.device) < self._looks
        weights = query.look_weights[..., None].where(is_look, query.control_weights[..., None])
        return weights.flatten(1)

    def _squares(self, samples: Tensor, means: Tensor) -> Tensor:
        parts = samples.tensor_split([self._looks], 2)
        norms = [torch.linalg.vector_norm(part, dim=2) for part in parts]
        return torch.cat([*norms, means], 1).square_()
