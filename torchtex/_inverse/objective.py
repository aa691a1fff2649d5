"""Equation 1, and the least-squares solution of its E-step.

Every tensor that depends on the data may have a leading `B`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._inverse.torus import Torus
from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.search.window_index import window_distances


class Matching(NamedTuple):
    """The result of both M-steps.

    Attributes:
        inverse: `(K,)`: the corner of `z_p` in the compaction's atlas, for each sample `x_p`.
        forward: `(N,)`: the corner of `x_q` in the source's atlas, for each lattice window `z_q`.
        energy: `(1,)`: Equation 1 under these matches.
    """

    inverse: Tensor
    forward: Tensor
    energy: Tensor


@dataclass(frozen=True)
class Objective:
    """Equation 1 per pixel: `sum_p share_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2`.

    Attributes:
        x: The source.
        torus: The compaction's windows.
        samples: `(K,)`: the corners of the source's windows `x_p`.
        shares: `(K,)`: the fraction of the source that each of them represents.
        alpha: The weight of the forward term.
    """

    x: Atlas
    torus: Torus
    samples: Tensor
    shares: Tensor
    alpha: float

    def rematch(self, z: Atlas, z_p: Tensor, x_q: Tensor, previous: Matching | None) -> Matching:
        """Choose the best of the candidates `z_p` `(K, i)` and `x_q` `(N, j)`.

        The `previous` matches compete too, so an approximate search cannot raise the energy.
        """
        if previous is not None:
            z_p = torch.cat([previous.inverse[..., None], z_p], -1)
            x_q = torch.cat([previous.forward[..., None], x_q], -1)
        size = self.torus.size
        inverse_term, p = window_distances(self.x, self.samples, z, z_p, size).min(-1, True)
        forward_term, q = window_distances(z, self._z_q, self.x, x_q, size).min(-1, True)
        energy = (torch.cat([inverse_term, forward_term], -2) * self._weights).sum(-2)
        return Matching(z_p.gather(-1, p)[..., 0], x_q.gather(-1, q)[..., 0], energy)

    def mean_vote(self, matching: Matching, values: Atlas) -> tuple[Tensor, Tensor]:
        """The weighted mean `(H, W, F)` of the votes on each pixel, and their weight `(H, W, 1)`.

        Each match votes that a window of the compaction equal a window of the source's `values`.
        With the matches fixed, Equation 1 is a constant plus the mean of `weight |z - mean|^2`. So
        the mean is the least-squares E-step.
        """
        size, area, lead = self.torus.size, math.prod(self.torus.shape), self.samples.shape[:-1]
        windows = torch.cat([self.samples, matching.forward], -1)
        corners = torch.cat([matching.inverse, self._z_q], -1)
        step, batch = 8 * chunk_length(size * size * values.channels, corners.device), lead.numel()
        totals = values.pixels.new_zeros(batch * area, values.channels + 1)
        chunks = windows.split(step, -1), corners.split(step, -1), self._weights.split(step, -2)
        for own, at, weights in zip(*chunks, strict=True):
            pixels = joint_index(self.torus.pixels_of(at), batch, area)
            votes = F.pad(values.windows(own, size).view(*pixels.shape, -1), (0, 1), value=1.0)
            votes = (votes * weights[..., None]).flatten(0, -2)
            totals += sum_by_index(votes, pixels.flatten(), len(totals))
        sums, weight = totals.view(*lead, *self.torus.shape, -1).split(values.channels, -1)
        return sums / weight.clamp(min=1e-20), weight * area

    @cached_property
    def _z_q(self) -> Tensor:
        return self.torus.lattice_corners.expand(*self.samples.shape[:-1], -1)

    @cached_property
    def _weights(self) -> Tensor:
        """`(K + N, 1)`: the weight of each pixel of each match."""
        count = len(self.torus.lattice_corners)
        weights = F.pad(self.shares, (0, count), value=self.alpha / count)
        return weights[..., None] / self.torus.size**2
