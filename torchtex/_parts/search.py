"""Nearest-neighbor search."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtex._ops.batches import take_each
from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import (
    check_device,
    check_finite,
    check_tensor,
    in_chunks,
    take,
    working_dtype,
)
from torchtex._ops.execution import eager, solving
from torchtex._ops.search.nearest import Penalty, mutual_nearest, nearest
from torchtex._released import public


@public
class Matches(NamedTuple):
    """What `PatchSearch` returns.

    Attributes:
        distances: `(N, k)`: squared, with any penalty, and nearest first.
        indices: int64 `(N, k)`: the rows of the keys.

    >>> distances, indices = PatchSearch(k=2)(torch.rand(5, 3), torch.rand(9, 3))
    >>> indices.shape
    torch.Size([5, 2])
    """

    distances: Tensor
    indices: Tensor


@public
class PatchSearch(nn.Module):
    """The exact `k` nearest keys of each query, in memory that is linear in the inputs.

    `distances[n, j] = |queries[n] - keys[indices[n, j]]|^2`, with gradients to both, in float32
    (float64 if an input is). It is the search in the M-steps of Wei et al. 2008, Table 1.

    A synthesizer's `search=` takes any module in its place. The simplest has a
    `forward(queries, keys)` that returns the squared distances and the indices, each `(N,)`. A
    module that also takes this class's keywords, or `**options`, is passed them.

    Args:
        k: How many matches each query gets.

    >>> PatchSearch()(torch.tensor([[0.0, 3.0]]), torch.tensor([[0.0, 0.0], [0.0, 5.0]]))
    Matches(distances=tensor([[4.]]), indices=tensor([[1]]))
    """

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = settings.whole("k", k)

    @eager
    def forward(
        self,
        queries: Tensor,
        keys: Tensor,
        *,
        k: int | None = None,
        penalty: tuple[Tensor, Tensor] | None = None,
        group_size: int = 1,
        both_ways: bool = False,
        check: bool = True,
    ) -> Matches:
        """Match `queries` `(N, D)` with `keys` `(M, D)`. All tensors may have a leading `B`.

        Args:
            queries: The vectors to find matches for.
            keys: The vectors to choose from.
            k: How many matches each query gets, if not the module's `k`.
            penalty: Matrices `a` `(N, P)` and `b` `(M, P)`. `a[n] . b[m]` is added to the distance
                from query `n` to key `m`, at almost no cost.
            group_size: Take at most one match from each run of this many keys, for varied matches.
            both_ways: Also match each key with its nearest query, in `M` further rows. It shares
                the work of two searches, and takes none of the options above.
            check: `False` skips the checks and the centring, which wait for the device. It is for
                float inputs that are known to be finite and near the origin, as the solvers' are.

        Returns:
            The squared distances and the keys' indices, each `(N, k)`, nearest first.
        """
        k = self.k if k is None else k
        if check:
            _check(queries, keys, k, penalty, group_size, both_ways)
        return _search(queries, keys, penalty, k, group_size, both_ways, check)

    def extra_repr(self) -> str:
        return f"k={self.k}"


def _search(
    queries: Tensor,
    keys: Tensor,
    penalty: tuple[Tensor, Tensor] | None,
    k: int,
    group_size: int,
    both_ways: bool,
    exact: bool,
) -> Matches:
    dtype = working_dtype(queries, keys)
    queries, keys = queries.to(dtype), keys.to(dtype)
    added = None if penalty is None else Penalty(*(each.to(dtype) for each in penalty))
    with solving(keys.device):
        compared = _centred(queries, keys, added) if exact else (queries, keys, added)
        if both_ways:
            indices, back = (each[..., None] for each in mutual_nearest(*compared[:2]))
        else:
            indices = nearest(*compared[:2], k, compared[2], group_size)
    distances = _distances(queries, keys, indices, added)
    if both_ways:
        distances = torch.cat([distances, _distances(keys, queries, back, None)], -2)
        indices = torch.cat([indices, back], -2)
    elif exact:  # Rounding in the search's matrix product can swap nearly equal matches.
        distances, order = distances.sort(stable=True)
        indices = indices.gather(-1, order)
    return Matches(distances, indices)


def _centred(
    queries: Tensor, keys: Tensor, penalty: Penalty | None
) -> tuple[Tensor, Tensor, Penalty | None]:
    """An equivalent search near the origin, where norms neither hide differences nor overflow."""
    centre = keys.mean(-2, keepdim=True)
    queries, keys = queries - centre, keys - centre
    scale = torch.maximum(*(x.abs().amax((-2, -1), keepdim=True) for x in (queries, keys)))
    scale = scale.where(scale > 0, 1)
    scaled = None if penalty is None else Penalty(*(each / scale for each in penalty))
    return queries.div_(scale), keys.div_(scale), scaled


def _distances(queries: Tensor, keys: Tensor, indices: Tensor, penalty: Penalty | None) -> Tensor:
    """The exact, differentiable distances `(N, k)` to the keys that were found."""
    rows = take if keys.ndim == 2 else take_each

    def of_chunk(own: Tensor, found: Tensor) -> Tensor:
        return (rows(keys, found) - own.unsqueeze(-2)).square().sum(-1)

    values_each = indices.numel() // indices.shape[-2] * keys.shape[-1]
    distances = in_chunks(of_chunk, values_each, queries, indices, dim=-2)
    if penalty is None:
        return distances
    return distances + (rows(penalty.of_keys, indices) * penalty.of_queries.unsqueeze(-2)).sum(-1)


def _check(
    queries: Tensor,
    keys: Tensor,
    k: int,
    penalty: tuple[Tensor, Tensor] | None,
    group_size: int,
    both_ways: bool,
) -> None:
    names = ("queries", "keys", "the queries' penalty", "the keys' penalty")
    for name, vectors in zip(names, (queries, keys, *(penalty or ())), strict=False):
        check_finite(name, check_tensor(name, vectors, {2: "(N, D)", 3: "(B, N, D)"}))
        check_device(name, vectors, "queries", queries)
    if queries.shape[:-2] != keys.shape[:-2] or queries.shape[-1] != keys.shape[-1]:
        raise ValueError(
            f"queries {tuple(queries.shape)} and keys {tuple(keys.shape)} must agree in "
            "batch size and in their last dimension"
        )
    if penalty is not None:
        wanted = [(*each.shape[:-1], penalty[0].shape[-1]) for each in (queries, keys)]
        if (shapes := [tuple(each.shape) for each in penalty]) != wanted:
            raise ValueError(f"penalty must have the shapes {wanted}, got {shapes}")
    groups = -(-keys.shape[-2] // settings.whole("group_size", group_size))
    if settings.whole("k", k) > groups:
        kind = "keys" if group_size == 1 else "groups of keys"
        raise ValueError(f"k is {k}, but there are only {groups} {kind}; lower k")
    if both_ways and (k > 1 or group_size > 1 or penalty is not None):
        raise ValueError("both_ways finds one plain match; leave out k, penalty and group_size")
