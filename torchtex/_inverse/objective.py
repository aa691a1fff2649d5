"""Equation 1 at one level of the pyramid."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.windows import add_windows, corner_grid
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.window_index import window_distances


class Matching(NamedTuple):
    """Both terms' matches, as corners, and the energy under them.

    Attributes:
        inverse: `(K,)`: `z_p`, in the compaction's atlas, for each sample `x_p` of the source.
        forward: `(N,)`: `x_q`, in the source's atlas, for each window `z_q` of the lattice.
    """

    inverse: Tensor
    forward: Tensor
    energy: Tensor


class Votes(NamedTuple):
    """Source windows `(V,)`, the flat corner in the compaction that each pulls on, and how hard."""

    windows: Tensor
    corners: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Objective:
    """`sum_p share_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2`, per pixel of a window.

    `samples` `(K,)` are the corners of the `x_p`, and `shares` how much of the source each stands
    for. The `z_q` are the windows of the `lattice`.
    """

    atlas: Atlas
    lattice: Lattice
    samples: Tensor
    shares: Tensor
    alpha: float

    def rematch(
        self, picture: Atlas, inverse: Tensor, forward: Tensor, previous: Matching | None
    ) -> Matching:
        """The best of the candidates `(K, i)` and `(N, j)`; a match stays until one is better."""
        if previous is not None:
            inverse = torch.cat([previous.inverse[:, None], inverse], 1)
            forward = torch.cat([previous.forward[:, None], forward], 1)
        size, corners = self.lattice.size, self.lattice.corners(picture)
        inverse_term, p = window_distances(self.atlas, self.samples, picture, inverse, size).min(1)
        forward_term, q = window_distances(picture, corners, self.atlas, forward, size).min(1)
        energy = ((inverse_term * self.shares).sum() + self.alpha * forward_term.mean()) / size**2
        return Matching(
            inverse.gather(1, p[:, None])[:, 0], forward.gather(1, q[:, None])[:, 0], energy
        )

    def votes(self, matching: Matching, picture: Atlas) -> Votes:
        """The matches as votes, weighted so that the inverse term's average 1 at a pixel."""
        (height, width), (rows, columns) = self.lattice.shape, self.lattice.starts
        inverse = matching.inverse // picture.width * width + matching.inverse % picture.width
        forward = self.shares.new_full(matching.forward.shape, self.alpha / len(matching.forward))
        return Votes(
            torch.cat([self.samples, matching.forward]),
            torch.cat([inverse, corner_grid(rows, columns, width)]),
            torch.cat([self.shares, forward]) * (height * width / self.lattice.size**2),
        )


def mean_vote(votes: Votes, atlas: Atlas, lattice: Lattice) -> tuple[Tensor, Tensor]:
    """The mean `(H, W, F)` of the votes on each pixel, and their total weight `(H, W, 1)`.

    Under fixed matches, Equation 1 is a constant plus a multiple of `sum weight |z - mean|^2`.
    """
    size = lattice.size
    totals = atlas.pixels.new_zeros(*lattice.shape, atlas.channels + 1)
    step = 8 * chunk_length(size * size * atlas.channels, totals.device)
    for windows, corners, weights in zip(*(each.split(step) for each in votes), strict=True):
        values = F.pad(
            atlas.windows(windows, size).view(len(windows), size, size, -1), (0, 1), value=1.0
        )
        totals = totals + add_windows(values * weights.view(-1, 1, 1, 1), corners, lattice.shape)
    return totals[..., :-1] / totals[..., -1:].clamp(min=1e-12), totals[..., -1:]
