"""Nearest-neighbor search by tiled matrix product."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length

# A minimum without its index is ten times faster than one with it. So the search finds the best
# block of keys first, and then the index inside it. Larger blocks make that second step slower.
_BLOCK = 16
_GROUP = 16  # blocks in a group, which repeats the trick one level up


class Penalty(NamedTuple):
    """A low-rank term that is added to a search's distances: `of_queries[n] . of_keys[m]`.

    The matrices are `(N, P)` and `(M, P)`. They join the search's own product, so they cost little.
    """

    of_queries: Tensor
    of_keys: Tensor


def nearest(queries: Tensor, keys: Tensor, k: int = 1, penalty: Penalty | None = None) -> Tensor:
    """Indices `(N, k)` of the keys with the least `|query - key|^2 + penalty`."""
    queries, keys = _distance_factors(queries, keys, _BLOCK, penalty)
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
    """Like `nearest`, but takes at most one key from each run of `size` consecutive keys."""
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
    """Longer queries and keys, whose plain distances rank the keys as the penalised ones do.

    It serves a user's search that takes no penalty. `|a + b / 2|^2 = |a|^2 + a . b + |b / 2|^2`.
    The first term is constant for each query, and one more coordinate makes the last constant too.
    """
    if penalty is None:
        return queries, keys
    squares = penalty.of_keys.square().sum(1, keepdim=True) / 4
    return (
        F.pad(torch.cat([queries, penalty.of_queries], 1), (0, 1)),
        torch.cat([keys, -penalty.of_keys / 2, (squares.max() - squares).sqrt()], 1),
    )


def mutual_nearest(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows of each matrix, the nearest rows of the other, from one pass of products."""
    queries, keys = _distance_factors(first, second, 1)
    queries = torch.cat([queries, first.square().sum(1, keepdim=True)], 1)
    keys = F.pad(keys, (0, 1), value=1.0)
    side = math.isqrt(chunk_length(1, first.device)) // _BLOCK * _BLOCK
    # Copies of the last row fill the blocks.
    queries, keys = (torch.cat([x, x[-1:].expand(-len(x) % _BLOCK, -1)]) for x in (queries, keys))
    least = [x.new_full((len(x),), torch.inf) for x in (queries, keys)]
    found = [torch.zeros_like(each, dtype=torch.int64) for each in least]
    buffer = queries.new_empty(side * side)
    for top, left in product(range(0, len(queries), side), range(0, len(keys), side)):
        band, columns = queries[top : top + side], keys[left : left + side]
        tile = torch.mm(band, columns.T, out=buffer[: len(band) * len(columns)].view(len(band), -1))
        _update_minima(tile, 1, left, least[0][top:], found[0][top:])
        _update_minima(tile, 0, top, least[1][left:], found[1][left:])
    forth, back = found[0][: len(first)], found[1][: len(second)]
    return forth.clamp_(max=len(second) - 1), back.clamp_(max=len(first) - 1)


def _update_minima(tile: Tensor, axis: int, offset: int, least: Tensor, found: Tensor) -> None:
    """Update the running minima `least` and their indices `found` with a tile's, along `axis`."""
    places = tile.unflatten(axis, (_BLOCK, -1)).amin(axis).min(axis).indices
    steps = torch.arange(_BLOCK, device=tile.device) * (tile.shape[axis] // _BLOCK)
    places, rows = places[:, None] + steps, slice(len(places))
    values, best = tile.movedim(axis, 1).gather(1, places).min(1)
    winners = places.gather(1, best[:, None])[:, 0] + offset
    found[rows] = winners.where(values < least[rows], found[rows])
    least[rows].clamp_(max=values)


def group_distances(groups: Tensor, queries: Tensor) -> Tensor:
    """Squared distance `(G, N)` from the nearest key of each group `(G, M, D)` to each query."""
    extended, keys = _distance_factors(queries, groups.flatten(0, 1), groups.shape[1])
    bands = _block_minima(extended, keys.unflatten(0, groups.shape[:2]))
    least = torch.cat([minima for _, minima in bands], 1)
    return least.add_(queries.square().sum(1)).clamp_(min=0)


def _distance_factors(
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
    """Multiply bands of `queries` `(N, D)` with the `blocks` of keys `(G, M, D)`.

    Yields:
        Each band `(n, D)`, and its least product `(G, n)` in each block.
    """
    count, size, dimensions = blocks.shape
    # Small tiles stay in the cache. With long vectors the product dominates, and likes large ones.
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
