"""A weighted search for large source windows, by queries that are only partly known."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.pooling import PooledWindows, sample_steps

# Searching more of the source's windows, and a longer shortlist, give better fits and take longer.
_MOST_SEARCHED, _SHORTLIST = 12_000, 64
_SEARCHED_PER_SIDE = 16  # within a window's side; `aligned` reaches the windows in between
_GROUP = 8  # adjacent windows, of which one is shortlisted; more gives a more varied shortlist
_PROBES = 48  # windows from which the typical error is estimated


class Query(NamedTuple):
    """The wanted values of `n` windows, and the weight of each value in the distance.

    Attributes:
        samples: `(n, S * S, F)`: the appearance, and then `G` channels of control.
        appearance_weights: `(n, S * S)`, which are 0 where the appearance is unknown.
        control_weights: `(n, S * S)`.
        mean_control: `(n, G)`: the wanted mean of the control over each window.
        mean_weights: `(n, G)`.
    """

    samples: Tensor
    appearance_weights: Tensor
    control_weights: Tensor
    mean_control: Tensor
    mean_weights: Tensor


class PartialSearch:
    """Searches an even sample of the source's windows by a weighted squared distance.

    Attributes:
        corners: `(M,)`: the windows that are searched, ordered so that neighbors are consecutive.
        tent: `(S * S,)`: the weights of a window's mean. The middle counts most, since seams may
            cut the border away.
    """

    def __init__(
        self, source: PooledWindows, control_channels: int, parts: Parts, rng: RandomStream
    ) -> None:
        self._parts = parts
        self._source, self._first_control = source, source.atlas.channels - control_channels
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
        means = self.mean_control(self._samples)
        groups = self._samples.tensor_split([self._first_control], 2)
        norms = torch.cat([*(torch.linalg.vector_norm(each, dim=2) for each in groups), means], 1)
        self._keys = torch.cat([self._samples.flatten(1), means, norms.square_()], 1)

    def mean_control(self, samples: Tensor) -> Tensor:
        """`(..., G)` from samples `(..., S * S, F)`."""
        return (samples[..., self._first_control :] * self.tent[:, None]).sum(-2)

    def costs(self, query: Query, samples: Tensor) -> Tensor:
        """`(n, K)`: the distances from the queries to their candidates `(n, K, S * S, F)`."""
        gaps = (samples - query.samples[:, None]).flatten(2).square_()
        mean_gaps = (self.mean_control(samples) - query.mean_control[:, None]).square_()
        costs = gaps @ self._sample_weights(query)[..., None]
        return costs[..., 0] + (mean_gaps * query.mean_weights[:, None]).sum(2)

    def shortlist(self, query: Query, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """The costs `(n, K)`, up to a constant, and the corners of good and varied matches.

        `penalties` `(M,)` are added to the costs of the searched windows.
        """
        linear = [
            -2 * query.samples.flatten(1) * self._sample_weights(query),
            -2 * query.mean_control * query.mean_weights,
        ]
        weights = [query.appearance_weights, query.control_weights, query.mean_weights]
        # Each query has its own weights, so its distance is not Euclidean. But it is linear in a
        # key and the key's squares, so it is passed as the search's penalty. The search's own
        # distance, from 0 to sqrt(penalties), then adds the real penalties.
        distance = Penalty(torch.cat(linear + weights, 1), self._keys)
        origins, usage = (
            torch.zeros_like(query.appearance_weights[:, :1]),
            penalties.sqrt()[:, None],
        )
        count = min(_SHORTLIST, -(-len(usage) // _GROUP))
        costs, found = self._parts.search(origins, usage, count, distance, group_size=_GROUP)
        return costs, self.corners[found]

    def aligned(self, query: Query, corners: Tensor) -> Tensor:
        """The `corners` `(n, K)` after a local search, which reaches windows outside the sample."""
        source, reach = self._source, self._reach
        steps = torch.arange(-1, 2, device=corners.device)
        moves = torch.cartesian_prod(steps, steps)
        while reach:
            here = corners[..., None]
            moved = source.usable(source.atlas.shift(here, moves * reach), here)
            costs = self.costs(query, source.read(moved.flatten(1))).view(moved.shape)
            corners, reach = moved.gather(2, costs.argmin(2, keepdim=True))[..., 0], reach // 2
        return corners

    def typical_error(self) -> Tensor:
        """The median error per sample from a window to its best match elsewhere in the source.

        It is small in a regular texture, where a poor match is a visible fault.
        """
        appearances = self._samples[..., : self._first_control].flatten(1)
        probes = sample_steps(len(appearances), _PROBES, appearances.device)
        errors = torch.cdist(appearances[probes], appearances).square_() / len(self.tent)
        gaps = self._source.atlas.gap(self.corners[probes, None], self.corners)
        mean_error = errors.mean()
        best = errors.where(gaps > self._source.size / 4, mean_error).amin(1)
        # The second term keeps it above 0 for a source that repeats exactly.
        return best.sort().values[len(best) // 2] + 0.02 * mean_error + 1e-6

    def _sample_weights(self, query: Query) -> Tensor:
        channels = torch.arange(query.samples.shape[2], device=self.tent.device)
        appearance, control = query.appearance_weights[..., None], query.control_weights[..., None]
        return appearance.where(channels < self._first_control, control).flatten(1)
