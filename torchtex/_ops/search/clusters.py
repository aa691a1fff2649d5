"""Tree-structured vector quantization, or TSVQ (Wei et al. 2008, Section 4.2).

Vectors are `(N, D)`. With a leading `B` on them and on the random stream, each item gets a tree.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import joint_index
from torchtex._ops.checks.tensors import take
from torchtex._ops.execution import portable
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.random import RandomStream


class Growth(NamedTuple):
    """How a tree grows. Smaller shares and more steps give tighter clusters, and take longer.

    Attributes:
        share: The part of the leaves that each round splits. The most distorted ones are split.
        lloyd_steps: How often each split is refined.
    """

    share: float
    lloyd_steps: int


CAREFUL, QUICK = Growth(0.5, 2), Growth(1.0, 0)


class Clusters(NamedTuple):
    """A clustering of `N` vectors.

    Attributes:
        centres: `(K,)`: the index of the vector that represents each cluster.
        shares: `(K,)`: each cluster's size over `N`. An empty cluster has an arbitrary centre.
    """

    centres: Tensor
    shares: Tensor


def cluster(vectors: Tensor, count: int, rng: RandomStream, growth: Growth = CAREFUL) -> Clusters:
    """`count` clusters of the `vectors`, of which some may be empty.

    Each centre is a random member, since a mean or a median would be smoother than the members.
    """
    leaves, length = grow_tree(vectors, count, rng, growth), vectors.shape[-2]
    empty = leaves.new_zeros(*leaves.shape[:-1], count)
    # A member's number is kept in the low digits of a random score, so one maximum picks it.
    scores = rng.integers(2**30, length) * length + torch.arange(length, device=leaves.device)
    best = empty.clone().scatter_reduce_(-1, leaves, scores, "amax")
    centres = portable(torch.remainder, best, length)
    sizes = empty.scatter_add(-1, leaves, torch.ones_like(leaves))
    return Clusters(centres, sizes.float() / length)


def grow_tree(vectors: Tensor, count: int, rng: RandomStream, growth: Growth = CAREFUL) -> Tensor:
    """The leaf `(N,)` of each vector, in a tree of `count` leaves."""
    return deque(tree_cuts(vectors, count, rng, growth), maxlen=1)[0][1]


def distortions(vectors: Tensor, leaves: Tensor, count: int) -> Tensor:
    """`(N,)`: each vector's squared distance from the mean of its leaf, for a single item."""
    deviations = _deviations(F.pad(vectors, (0, 1), value=1.0), leaves, count)
    return torch.linalg.vector_norm(deviations, dim=1).square_()


def tree_cuts(
    vectors: Tensor, count: int, rng: RandomStream, growth: Growth = CAREFUL
) -> Iterator[tuple[int, Tensor]]:
    """Grow a tree to `count` leaves.

    Yields:
        After each round, the number of leaves and the leaf `(N,)` of each vector.
    """
    lead, batch = vectors.shape[:-2], math.prod(vectors.shape[:-2])
    counted = F.pad(vectors, (0, 1), value=1.0).flatten(0, -2)
    leaves = vectors.new_zeros(vectors.shape[:-1], dtype=torch.int64)
    numbers = torch.arange(count, device=vectors.device).expand(*lead, -1)
    chances, grown = rng.uniform(vectors.shape[-2]).reshape(-1, 1), 1
    yield grown, leaves
    while grown < count:
        splits = min(math.ceil(growth.share * grown), count - grown)
        joint = joint_index(leaves, batch, grown).flatten()
        deviations = _deviations(counted, joint, batch * grown)
        errors = torch.linalg.vector_norm(deviations, dim=1, keepdim=True).square_()
        # Split each leaf by a plane through its mean. The plane's normal starts towards a few
        # distant members, and Lloyd's algorithm refines it.
        weights = (errors * chances).square_()
        for _ in range(1 + growth.lloyd_steps):
            normals = sum_by_index(deviations * weights, joint, batch * grown)
            weights = (deviations * take(normals, joint)).sum(1, keepdim=True) > 0
        if splits == grown:
            leaves = leaves.add(weights.view_as(leaves), alpha=grown)
        else:
            worst = sum_by_index(errors, joint, batch * grown).view(*lead, -1).topk(splits).indices
            siblings = numbers.scatter(-1, worst, numbers[..., grown : grown + splits])
            leaves = siblings.gather(-1, leaves).where(weights.view_as(leaves), leaves)
        grown += splits
        yield grown, leaves


def _deviations(counted: Tensor, leaves: Tensor, count: int) -> Tensor:
    """Each vector minus its leaf's mean. The vectors end in a 1, whose sum is the leaf's size."""
    sums = sum_by_index(counted, leaves, count)
    return counted - take(sums / sums[:, -1:], leaves)
