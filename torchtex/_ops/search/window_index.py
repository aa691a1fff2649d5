"""A search index over the windows of an atlas."""

from copy import copy

import torch
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.tensors import in_chunks
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.projection import Projection

_FITTED_WINDOWS = 2048  # the most that the components are fitted to


class WindowIndex:
    """Square windows of an atlas, searched by their principal components.

    If the atlas is a batch, every tensor has a leading `B`.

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
    def fitted(
        cls,
        atlas: Atlas,
        size: int,
        corners: Tensor,
        components: int,
        parts: Parts,
        rng: RandomStream,
    ) -> "WindowIndex":
        """An index of the windows at `corners`, by that many of their own components."""
        count = min(max(corners.shape[-1] // 16, 8 * components), _FITTED_WINDOWS)
        some = corners.gather(-1, rng.places(corners.shape[-1], count))
        project = Projection.fit(atlas.windows(some, size), components, rng)
        return cls(atlas, size, corners, project, parts)

    def subset(self, places: Tensor) -> "WindowIndex":
        """An index of the windows at those `places` `(B, K)` of a batch's index."""
        index = copy(self)
        index.corners, index.keys = self.corners.gather(1, places), take_each(self.keys, places)
        return index

    def describe(self, atlas: Atlas, corners: Tensor) -> Tensor:
        """The components `(N, D)` of windows of this or another atlas."""

        def of_chunk(some: Tensor) -> Tensor:
            return self.project(self.parts.windows(atlas, some, self.size))

        values_each = self.project.basis.shape[:-1].numel()
        return in_chunks(of_chunk, values_each, corners, dim=corners.ndim - 1)

    def similar(self, described: Tensor, count: int = 1) -> Tensor:
        """Corners `(N, count)` of the searched windows nearest to components `(N, D)`."""
        found = self.parts.nearest(described, self.keys, min(count, self.keys.shape[-2]))
        return self.corners.gather(-1, found.flatten(-2)).view_as(found)


def window_distances(
    image: Atlas, corners: Tensor, source: Atlas, candidates: Tensor, size: int
) -> Tensor:
    """Squared distances `(..., N, K)` from the image's windows to candidates in the source.

    `corners` `(..., N)` are in `image`, and `candidates` `(..., N, K)` are corners in `source`.
    """

    def of_chunk(own: Tensor, theirs: Tensor) -> Tensor:
        gaps = source.windows(theirs, size).sub_(image.windows(own, size))
        return torch.linalg.vector_norm(gaps, dim=-1)

    values_each = candidates.numel() // corners.shape[-1] * size * size * source.channels
    return in_chunks(of_chunk, values_each, corners[..., None], candidates, dim=-2).square_()
