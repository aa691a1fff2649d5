"""Searching the windows of an atlas for the ones most like given windows."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.projection import Projection

_COMPONENTS = 32
_FITTED_WINDOWS = 2048


class WindowIndex:
    """Square windows of an atlas, searched by their principal components.

    Attributes:
        corners: `(M,)`: the windows that are searched.
        keys: `(M, D)`: their components.
    """

    def __init__(
        self, atlas: Atlas, size: int, corners: Tensor, project: Projection, parts: Parts
    ) -> None:
        self.parts = parts
        self.atlas, self.size, self.corners, self.project = atlas, size, corners, project
        self.keys = self.describe(atlas, corners)

    @classmethod
    def sampled(
        cls, atlas: Atlas, size: int, most: int, parts: Parts, rng: RandomStream
    ) -> "WindowIndex":
        """All the usable windows, or `most` of them, so that a search's cost has a bound."""
        corners = rng.sample(atlas.corners((size, size)), most)
        fitted = atlas.windows(rng.sample(corners, _FITTED_WINDOWS), size)
        return cls(atlas, size, corners, Projection.fit(fitted, _COMPONENTS, rng), parts)

    def describe(self, atlas: Atlas, corners: Tensor) -> Tensor:
        """The components `(N, D)` of windows of this or another atlas."""
        chunks = corners.split(chunk_length(len(self.project.basis), corners.device))
        return torch.cat(
            [self.project(self.parts.windows(atlas, part, self.size)) for part in chunks]
        )

    def similar(self, described: Tensor, count: int = 1, penalty: Penalty | None = None) -> Tensor:
        """Corners `(N, count)` of the searched windows nearest to components `(N, D)`."""
        return self.corners[
            self.parts.nearest(described, self.keys, min(count, len(self.keys)), penalty)
        ]

    def usable(self, candidates: Tensor) -> Tensor:
        """The corners, with a searched window in place of each that is not usable throughout."""
        fits = self.atlas.fits((self.size, self.size))[candidates]
        return candidates.where(fits, self.corners[candidates % len(self.corners)])


def window_distances(
    picture: Atlas, corners: Tensor, source: Atlas, candidates: Tensor, size: int
) -> Tensor:
    """Squared distances `(N, K)` from the windows at `corners` `(N,)` to their `candidates`."""
    step = chunk_length(candidates.shape[1] * size * size * source.channels, corners.device)
    parts = []
    for own, theirs in zip(corners.split(step), candidates.split(step), strict=True):
        found = source.windows(theirs.flatten(), size).view(*theirs.shape, -1)
        parts.append(
            torch.linalg.vector_norm(found.sub_(picture.windows(own, size)[:, None]), dim=2)
        )
    return torch.cat(parts).square_()
