"""A search index over the windows of an atlas."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.projection import Projection

COMPONENTS = 32  # of a window; more finds better matches, and slows every search
_FITTED_WINDOWS = 2048  # that the components are fitted to


class WindowIndex:
    """Square windows of an atlas, searched by their principal components.

    Attributes:
        corners: `(M,)`: the windows that are searched.
        keys: `(M, D)`: their components.
    """

    def __init__(
        self, atlas: Atlas, size: int, corners: Tensor, project: Projection, parts: Parts
    ) -> None:
        self.atlas, self.size, self.corners = atlas, size, corners
        self.project, self.parts = project, parts
        self.keys = self.describe(atlas, corners)

    @classmethod
    def sampled(
        cls, atlas: Atlas, size: int, most: int, parts: Parts, rng: RandomStream
    ) -> "WindowIndex":
        """An index of all the usable windows, or of an even sample of `most` of them."""
        corners = rng.sample(atlas.corners((size, size)), most)
        fitted = atlas.windows(rng.sample(corners, _FITTED_WINDOWS), size)
        return cls(atlas, size, corners, Projection.fit(fitted, COMPONENTS, rng), parts)

    def describe(self, atlas: Atlas, corners: Tensor) -> Tensor:
        """The components `(N, D)` of windows of this or another atlas."""
        chunks = corners.split(chunk_length(len(self.project.basis), corners.device))
        windows = (self.parts.windows(atlas, chunk, self.size) for chunk in chunks)
        return torch.cat([self.project(each) for each in windows])

    def similar(self, described: Tensor, count: int = 1, penalty: Penalty | None = None) -> Tensor:
        """Corners `(N, count)` of the searched windows nearest to components `(N, D)`."""
        count = min(count, len(self.keys))
        return self.corners[self.parts.nearest(described, self.keys, count, penalty)]

    def usable(self, candidates: Tensor) -> Tensor:
        """The `candidates`, with an arbitrary usable window in place of each unusable one."""
        fits = self.atlas.fits((self.size, self.size))[candidates]
        return candidates.where(fits, self.corners[candidates % len(self.corners)])


def window_distances(
    image: Atlas, corners: Tensor, source: Atlas, candidates: Tensor, size: int
) -> Tensor:
    """Squared distances `(N, K)` from the image's windows to candidates in the source.

    `corners` `(N,)` are in `image`, and `candidates` `(N, K)` are corners in `source`.
    """
    step = chunk_length(candidates.shape[1] * size * size * source.channels, corners.device)
    parts = []
    for own, theirs in zip(corners.split(step), candidates.split(step), strict=True):
        found = source.windows(theirs.flatten(), size).view(*theirs.shape, -1)
        found -= image.windows(own, size)[:, None]
        parts.append(torch.linalg.vector_norm(found, dim=2))
    return torch.cat(parts).square_()
