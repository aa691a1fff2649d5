"""Tree-structured vector quantization of the source's neighborhoods (Section 4.2)."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.random import RandomStream

_LLOYD_STEPS = 2


class Clusters(NamedTuple):
    """The member that stands for each cluster `(K,)`, and the cluster's share of all members."""

    centres: Tensor
    shares: Tensor


def cluster(vectors: Tensor, count: int, rng: RandomStream) -> Clusters:
    """At most `count` clusters of `vectors` `(N, D)`, each stood for by a random member."""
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
    """The count of leaves and each vector's `(N,)`; each round splits the more distorted half."""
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
        # Two-means through each leaf's mean, started from a member that lies far from it.
        far = _least_member(-errors * rng.uniform(len(errors)), leaves, grown)
        axes = deviations[far.clamp(max=len(vectors) - 1)]
        for step in range(_LLOYD_STEPS + 1):
            side = (deviations * axes.index_select(0, leaves)).sum(1) > 0
            if step < _LLOYD_STEPS:
                axes = sum_by_index(deviations * side[:, None], leaves, grown)
        leaves = sibling[leaves].where(side, leaves)
        grown += splits
        yield grown, leaves


def _sizes(leaves: Tensor, count: int) -> Tensor:
    return sum_by_index(torch.ones_like(leaves, dtype=torch.float32), leaves, count)


def _deviations(vectors: Tensor, leaves: Tensor, count: int) -> Tensor:
    means = sum_by_index(vectors, leaves, count) / _sizes(leaves, count).clamp(min=1)[:, None]
    return vectors - means.index_select(0, leaves)


def _least_member(scores: Tensor, leaves: Tensor, count: int) -> Tensor:
    """The first member of each leaf with its least score; `len(scores)` for an empty leaf."""
    least = scores.new_full((count,), torch.inf).scatter_reduce_(0, leaves, scores, "amin")
    members = torch.arange(len(scores), device=scores.device)
    members = members.where(scores == least[leaves], len(scores))
    return leaves.new_full((count,), len(scores)).scatter_reduce_(0, leaves, members, "amin")
