"""Equation 1, and the least-squares solution of its E-step."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import add_windows
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.window_index import window_distances


class Votes(NamedTuple):
    """The matches of both terms. Each votes that a part of the compaction equal a source window.

    Attributes:
        windows: `(V,)`: the source windows' corners in their atlas.
        corners: `(V,)`: where they lie on the compaction, as `row * W + column`.
        weights: `(V,)`: scaled so that the inverse term's votes total 1 at an average pixel.
    """

    windows: Tensor
    corners: Tensor
    weights: Tensor


class Matching(NamedTuple):
    """The result of both M-steps.

    Attributes:
        inverse: `(K,)`: the corner of `z_p` in the compaction's atlas, for each sample `x_p`.
        forward: `(N,)`: the corner of `x_q` in the source's atlas, for each lattice window `z_q`.
        energy: Equation 1 under these matches.
        votes: The same matches, in the form that the E-step needs.
    """

    inverse: Tensor
    forward: Tensor
    energy: Tensor
    votes: Votes


@dataclass(frozen=True)
class Objective:
    """Equation 1 per pixel: `sum_p share_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2`.

    Attributes:
        x: The source.
        lattice: The compaction's windows `z_q`.
        samples: `(K,)`: the corners of the source's windows `x_p`.
        shares: `(K,)`: the fraction of the source that each of them represents.
        alpha: The weight of the forward term.
    """

    x: Atlas
    lattice: Lattice
    samples: Tensor
    shares: Tensor
    alpha: float

    def rematch(self, z: Atlas, z_p: Tensor, x_q: Tensor, previous: Matching | None) -> Matching:
        """Choose the best of the candidates `z_p` `(K, i)` and `x_q` `(N, j)`.

        The `previous` matches compete too, so an approximate search cannot raise the energy.
        """
        if previous is not None:
            z_p = torch.cat([previous.inverse[:, None], z_p], 1)
            x_q = torch.cat([previous.forward[:, None], x_q], 1)
        size, z_q, (height, width) = self.lattice.size, self.lattice.corners(z), self.lattice.shape
        inverse_term, p = window_distances(self.x, self.samples, z, z_p, size).min(1)
        forward_term, q = window_distances(z, z_q, self.x, x_q, size).min(1)
        energy = ((inverse_term * self.shares).sum() + self.alpha * forward_term.mean()) / size**2
        z_p, x_q = z_p.gather(1, p[:, None])[:, 0], x_q.gather(1, q[:, None])[:, 0]
        corners = torch.cat([z_p, z_q])
        weights = F.pad(self.shares, (0, len(z_q)), value=self.alpha / len(z_q))
        votes = Votes(
            torch.cat([self.samples, x_q]),
            corners // z.width * width + corners % z.width,
            weights * (height * width / size**2),
        )
        return Matching(z_p, x_q, energy, votes)


def mean_vote(votes: Votes, atlas: Atlas, lattice: Lattice) -> tuple[Tensor, Tensor]:
    """The weighted mean `(H, W, F)` of the votes on each pixel, and their weight `(H, W, 1)`.

    With the matches fixed, Equation 1 is a constant plus a multiple of `sum weight |z - mean|^2`.
    So the mean is the least-squares E-step.
    """
    size = lattice.size
    totals = atlas.pixels.new_zeros(*lattice.shape, atlas.channels + 1)
    step = 8 * chunk_length(size * size * atlas.channels, totals.device)
    for windows, corners, weights in zip(*(each.split(step) for each in votes), strict=True):
        values = atlas.windows(windows, size).view(len(windows), size, size, -1)
        weighted = F.pad(values, (0, 1), value=1.0) * weights.view(-1, 1, 1, 1)
        totals = totals + add_windows(weighted, corners, lattice.shape)
    return totals[..., :-1] / totals[..., -1:].clamp(min=1e-12), totals[..., -1:]
