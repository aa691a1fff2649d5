"""Nearest-neighbor search by tiled matrix product."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import (
    chunk_length,
)

_BLOCK = 16  # keys per block: a plain minimum is ten times cheaper than one with its index
_GROUP = 16  # blocks per group, for the same reason


class Penalty(NamedTuple):
    """`of_queries[n] . of_keys[m]` is added to the distance, as part of the same product."""

    of_queries: Tensor
    of_keys: Tensor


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


def nearest_of_groups(
    queries: Tensor, keys: Tensor, k: int, penalty: Penalty | None, size: int
) -> Tensor:
    """As `nearest`, with at most one key from each run of `size`. It suits few, long queries."""
    norms, found = keys.square().sum(1, keepdim=True), []
    for rows in torch.arange(len(queries), device=keys.device).split(64):
        costs = torch.addmm(norms, keys, queries[rows].T, alpha=-2)
        if penalty is not None:
            costs.addmm_(penalty.of_keys, penalty.of_queries[rows].T)
        costs = F.pad(costs.T, (0, -len(keys) % size), value=torch.inf)
        costs, inside = costs.unflatten(1, (-1, size)).min(2)
        groups = _least(costs, k)
        found.append(groups * size + inside.gather(1, groups))
    return torch.cat(found)


def with_penalty_folded_in(
    queries: Tensor, keys: Tensor, penalty: Penalty | None
) -> tuple[Tensor, Tensor]:
    """Longer vectors whose plain distances include the penalty, and a constant for each query.

    `|a + b / 2|^2 = |a|^2 + a . b + |b / 2|^2`, and one more coordinate evens out the last term.
    """
    if penalty is None:
        return queries, keys
    squares = penalty.of_keys.square().sum(1, keepdim=True) / 4
    return (
        F.pad(torch.cat([queries, penalty.of_queries], 1), (0, 1)),
        torch.cat([keys, -penalty.of_keys / 2, (squares.max() - squares).sqrt()], 1),
    )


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
