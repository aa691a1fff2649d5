"""Nearest-neighbor search by tiled matrix product."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops import settings
from torchtex._ops.draws import Draws
from torchtex._ops.tensors import (
    check_device,
    check_finite,
    check_tensor,
    chunk_length,
    solving,
    working_dtype,
)

_BLOCK = 16  # keys per block: a plain minimum is ten times cheaper than one with its index
_GROUP = 16  # blocks per group, for the same reason


class Matches(NamedTuple):
    """Squared distances `(N, k)`, nearest first, and the keys' indices `(N, k)`."""

    distances: Tensor
    indices: Tensor


class Penalty(NamedTuple):
    """`of_queries[n] . of_keys[m]` is added to the distance, as part of the same product."""

    of_queries: Tensor
    of_keys: Tensor


class PatchSearch(nn.Module):
    """The exact `k` nearest keys of each query, in memory that is linear in the inputs.

    Queries are `(N, D)` and keys `(M, D)`, or both have a leading `B`.
    `distances[n, j] = |queries[n] - keys[indices[n, j]]|^2`, with gradients to both, in float32
    (float64 if an input is).

    >>> PatchSearch()(torch.tensor([[0.0, 3.0]]), torch.tensor([[0.0, 0.0], [0.0, 5.0]]))
    Matches(distances=tensor([[4.]]), indices=tensor([[1]]))
    """

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        self.k = settings.whole("k", k)

    def forward(self, queries: Tensor, keys: Tensor) -> Matches:
        self._check(queries, keys)
        if queries.ndim == 3:
            items = [self.forward(*item) for item in zip(queries, keys, strict=True)]
            return Matches(*map(torch.stack, zip(*items, strict=True)))
        dtype = working_dtype(queries, keys)
        queries, keys = queries.to(dtype), keys.to(dtype)
        with solving(keys.device):
            exact = torch.float64 if _products_are_rounded(keys.device) else dtype
            # Far from the origin the norms would swamp the differences, or overflow.
            centre = keys.mean(0).to(exact)
            centred = queries - centre, keys - centre
            reach = torch.stack([*centred[0].aminmax(), *centred[1].aminmax()]).abs().max()
            reach = reach.where(reach > 0, 1)
            indices = nearest(centred[0].div_(reach), centred[1].div_(reach), self.k)
        distances = torch.cat(
            [
                (keys[found] - chunk[:, None]).square().sum(2)
                for chunk, found in zip(queries.split(1024), indices.split(1024), strict=True)
            ]
        )
        distances, order = distances.sort(stable=True)
        return Matches(distances, indices.gather(1, order))

    def extra_repr(self) -> str:
        return f"k={self.k}"

    def _check(self, queries: Tensor, keys: Tensor) -> None:
        for name, vectors in (("queries", queries), ("keys", keys)):
            check_finite(name, check_tensor(name, vectors, {2: "(N, D)", 3: "(B, N, D)"}))
        check_device("queries", queries, "keys", keys)
        if queries.shape[:-2] != keys.shape[:-2] or queries.shape[-1] != keys.shape[-1]:
            raise ValueError(
                f"queries {tuple(queries.shape)} and keys {tuple(keys.shape)} must agree in "
                "batch size and in their last dimension"
            )
        if self.k > keys.shape[-2]:
            raise ValueError(f"k is {self.k}, but there are only {keys.shape[-2]} keys; lower k")


def nearest(queries: Tensor, keys: Tensor, k: int = 1, penalty: Penalty | None = None) -> Tensor:
    """Indices `(N, k)` of the keys with the least `|query - key|^2 + penalty`."""
    queries, keys = _factors(queries, keys, _BLOCK, penalty)
    blocks, found = keys.view(-1, _BLOCK, keys.shape[1]), []
    step = chunk_length(min(k, len(blocks)) * blocks[0].numel(), keys.device)
    for band, minima in _block_minima(queries, blocks):
        # The k best keys lie within the k blocks that have the best minima.
        winners = _least_rows(minima, k)
        for own, chosen in zip(band.split(step), winners.split(step), strict=True):
            inside = blocks.index_select(0, chosen.flatten()).view(len(own), -1, keys.shape[1])
            place = _least((own[:, None] @ inside.mT)[:, 0], k)
            found.append(chosen.gather(1, place // _BLOCK) * _BLOCK + place % _BLOCK)
    return torch.cat(found)


def mutual_nearest(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of one matrix the nearest of the other, both ways from the same products."""
    queries, keys = _factors(first, second, 1)
    queries = torch.cat([queries, first.square().sum(1, keepdim=True)], 1)
    keys = F.pad(keys, (0, 1), value=1.0)
    side = math.isqrt(chunk_length(1, first.device)) // _BLOCK * _BLOCK
    # Copies of the last row fill the blocks.
    queries, keys = (torch.cat([x, x[-1:].expand(-len(x) % _BLOCK, -1)]) for x in (queries, keys))
    least = [x.new_full((len(x),), torch.inf) for x in (queries, keys)]
    found = [torch.zeros_like(each, dtype=torch.int64) for each in least]
    buffer, steps = queries.new_empty(side * side), torch.arange(_BLOCK, device=first.device)
    for top, left in product(range(0, len(queries), side), range(0, len(keys), side)):
        band, columns = queries[top : top + side], keys[left : left + side]
        tile = torch.mm(band, columns.T, out=buffer[: len(band) * len(columns)].view(len(band), -1))
        for own, (start, other) in enumerate(((top, left), (left, top))):
            # A plain minimum over 16 slices first, since one with its index is far slower.
            if own:
                places = tile.unflatten(0, (_BLOCK, -1)).amin(0).min(0).indices
                scores, count = tile.T, len(band) // _BLOCK
            else:
                places = tile.unflatten(1, (_BLOCK, -1)).amin(1).min(1).indices
                scores, count = tile, len(columns) // _BLOCK
            places = places[:, None] + steps * count
            values, best = scores.gather(1, places).min(1)
            part = slice(start, start + len(values))
            winners = places.gather(1, best[:, None])[:, 0] + other
            found[own][part] = winners.where(values < least[own][part], found[own][part])
            least[own][part].clamp_(max=values)
    return found[0][: len(first)].clamp_(max=len(second) - 1), found[1][: len(second)].clamp_(
        max=len(first) - 1
    )


def group_distances(groups: Tensor, queries: Tensor) -> Tensor:
    """Squared distance `(G, N)` from the nearest key of each group `(G, M, D)` to each query."""
    extended, keys = _factors(queries, groups.flatten(0, 1), groups.shape[1])
    bands = _block_minima(extended, keys.unflatten(0, groups.shape[:2]))
    least = torch.cat([minima for _, minima in bands], 1)
    return least.add_(queries.square().sum(1)).clamp_(min=0)


@dataclass(frozen=True)
class Projection:
    """Coordinates in the subspace where a sample of vectors varies most."""

    mean: Tensor
    basis: Tensor

    @classmethod
    def fit(cls, sample: Tensor, dimensions: int, draws: Draws) -> "Projection":
        """By subspace iteration, which costs far less than a full eigendecomposition."""
        mean = sample.mean(0)
        centred = sample - mean
        basis = draws.normal(len(mean), min(dimensions, len(mean)))
        for _ in range(3):
            basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
        return cls(mean @ basis, basis)

    def __call__(self, vectors: Tensor) -> Tensor:
        return torch.addmm(self.mean, vectors, self.basis, beta=-1)


def _factors(
    queries: Tensor, keys: Tensor, block: int, penalty: Penalty | None = None
) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is `|key|^2 - 2 query . key`, with the keys in whole blocks."""
    of_queries, of_keys = ([], []) if penalty is None else ([penalty[0]], [penalty[1]])
    queries = torch.cat([queries, *of_queries, torch.ones_like(queries[:, :1])], 1)
    norms = torch.linalg.vector_norm(keys, dim=1, keepdim=True).square_()
    extended = keys.new_zeros(len(keys) + -len(keys) % block, queries.shape[1])
    torch.cat([keys, *of_keys, norms], 1, out=extended[: len(keys)])
    extended[:, : keys.shape[1]] *= -2
    extended[len(keys) :, -1] = torch.finfo(keys.dtype).max / 2
    return queries, extended


def _block_minima(queries: Tensor, blocks: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Bands of queries `(n, D)`, each with its least product `(G, n)` in each block `(G, M, D)`."""
    count, size, dimensions = blocks.shape
    # Short vectors make the cache the limit, and long ones the product, which likes large tiles.
    budget = chunk_length(1, queries.device) * (4 if dimensions > 128 else 1)
    height = min(len(queries), max(min(math.isqrt(budget), 8 * budget // count), 64))
    step = min(max(budget // (height * size), 1), count)
    buffer = queries.new_empty(step * size * height)
    for band in queries.split(height):
        minima, columns = band.new_empty(count, len(band)), band.T.contiguous()
        for keys, least in zip(blocks.split(step), minima.split(step), strict=True):
            tile = buffer[: len(keys) * size * len(band)].view(-1, len(band))
            torch.mm(keys.flatten(0, 1), columns, out=tile)
            torch.amin(tile.view(len(keys), size, -1), 1, out=least)
        yield band, minima


def _least_rows(minima: Tensor, k: int) -> Tensor:
    """The rows `(n, k)` with the least values in each column of `minima` `(G, n)`."""
    if len(minima) % _GROUP or len(minima) < 4 * _GROUP * k:
        return _least(minima.T, k)
    groups = _least(minima.unflatten(0, (-1, _GROUP)).amin(1).T, k)
    rows = (groups[:, :, None] * _GROUP + torch.arange(_GROUP, device=minima.device)).flatten(1)
    return rows.gather(1, _least(minima.T.gather(1, rows), k))


def _least(scores: Tensor, k: int) -> Tensor:
    if k == 1:
        return scores.min(1, keepdim=True).indices
    return scores.topk(min(k, scores.shape[1]), largest=False).indices


def _products_are_rounded(device: torch.device) -> bool:
    """Whether the user lets float32 products run in TF32 or bfloat16."""
    if device.type not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if precision is None:  # torch before 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return precision in ("tf32", "bf16")
