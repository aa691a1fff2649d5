"""Tree-structured vector quantization, or TSVQ (Wei et al. 2008, Section 4.2)."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.random import RandomStream

_LLOYD_STEPS = 2  # for each split; more gives tighter clusters, and takes longer


class Clusters(NamedTuple):
    """A clustering of `N` vectors.

    Attributes:
        centres: `(K,)`: the index of the vector that represents each cluster.
        shares: `(K,)`: each cluster's size over `N`.
    """

    centres: Tensor
    shares: Tensor


def cluster(vectors: Tensor, count: int, rng: RandomStream) -> Clusters:
    """At most `count` clusters of `vectors` `(N, D)`.

    Each centre is a random member, since a mean or a median would be smoother than the members.
    """
    leaves = grow_tree(vectors, count, rng)
    sizes = _sizes(leaves, count)
    centres = _least_member(rng.uniform(len(vectors)), leaves, count)
    filled = sizes.nonzero()[:, 0]
    return Clusters(centres[filled], sizes[filled] / len(vectors))


def grow_tree(vectors: Tensor, count: int, rng: RandomStream) -> Tensor:
    """The leaf `(N,)` of each vector, in a tree of `count` leaves."""
    return deque(tree_cuts(vectors, count, rng), maxlen=1)[0][1]


def distortions(vectors: Tensor, leaves: Tensor, count: int) -> Tensor:
    """`(N,)`: each vector's squared distance from the mean of its leaf."""
    return torch.linalg.vector_norm(_deviations(vectors, leaves, count), dim=1).square_()


def tree_cuts(vectors: Tensor, count: int, rng: RandomStream) -> Iterator[tuple[int, Tensor]]:
    """Grow a tree to `count` leaves. Each round splits the more distorted half of the leaves.

    Yields:
        After each round, the number of leaves and the leaf `(N,)` of each vector.
    """
    leaves = torch.zeros(len(vectors), dtype=torch.int64, device=vectors.device)
    grown = 1
    yield grown, leaves
    while grown < count:
        splits = min((grown + 1) // 2, count - grown)
        deviations = _deviations(vectors, leaves, grown)
        errors = torch.linalg.vector_norm(deviations, dim=1).square_()
        worst = sum_by_index(errors, leaves, grown).topk(splits).indices
        sibling = torch.arange(grown, device=vectors.device)
        sibling[worst] = torch.arange(grown, grown + splits, device=vectors.device)
        # Split each leaf by a plane through its mean. The plane's normal starts towards a distant
        # member, and Lloyd's algorithm refines it.
        far = _least_member(-errors * rng.uniform(len(errors)), leaves, grown)
        normals = deviations[far.clamp(max=len(vectors) - 1)]
        for step in range(_LLOYD_STEPS + 1):
            side = (deviations * normals.index_select(0, leaves)).sum(1) > 0
            if step < _LLOYD_STEPS:
                normals = sum_by_index(deviations * side[:, None], leaves, grown)
        leaves = sibling[leaves].where(side, leaves)
        grown += splits
        yield grown, leaves


def _sizes(leaves: Tensor, count: int) -> Tensor:
    return sum_by_index(torch.ones_like(leaves, dtype=torch.float32), leaves, count)


def _deviations(vectors: Tensor, leaves: Tensor, count: int) -> Tensor:
    means = sum_by_index(vectors, leaves, count) / _sizes(leaves, count).clamp(min=1)[:, None]
    return vectors - means.index_select(0, leaves)


def _least_member(scores: Tensor, leaves: Tensor, count: int) -> Tensor:
    """For each leaf, its member with the lowest score; `len(scores)` if the leaf is empty."""
    least = scores.new_full((count,), torch.inf).scatter_reduce_(0, leaves, scores, "amin")
    members = torch.arange(len(scores), device=scores.device)
    members = members.where(scores == least[leaves], len(scores))
    return leaves.new_full((count,), len(scores)).scatter_reduce_(0, leaves, members, "amin")
