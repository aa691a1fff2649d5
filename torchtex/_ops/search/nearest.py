"""Nearest-neighbor search by tiled matrix product.

Queries are `(N, D)` and keys `(M, D)`. Except in `with_penalty_folded_in`, every tensor may also
have a leading `B`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.tensors import chunk_length, in_chunks
from torchtex._ops.constants import multiples

# A minimum without its index is ten times faster than one with it. So the search finds the best
# block of keys first, and then the index inside it. Larger blocks make that second step slower.
_BLOCK = 16
_GROUP = 16  # blocks in a group, which repeats the trick one level up
_SMALL_TILE = 16  # the trick is not worth its steps for products this many times less than a chunk


class Penalty(NamedTuple):
    """A low-rank term that is added to a search's distances: `of_queries[n] . of_keys[m]`.

    The matrices are `(N, P)` and `(M, P)`. They join the search's own product, so they cost little.
    """

    of_queries: Tensor
    of_keys: Tensor


def nearest(
    queries: Tensor,
    keys: Tensor,
    k: int = 1,
    penalty: Penalty | None = None,
    group_size: int = 1,
) -> Tensor:
    """Indices `(N, k)` of the keys with the least `|query - key|^2 + penalty`.

    It takes at most one key from each run of `group_size` consecutive keys.
    """
    pairs = queries.shape[-2] * keys.shape[-2]
    # Reading the best blocks again costs more than a whole row of few, long keys.
    is_short = keys.shape[-2] <= k * _BLOCK * keys.shape[-1] // 2
    if group_size > 1 or is_short or pairs <= chunk_length(_SMALL_TILE, keys.device):
        search, block = partial(_from_whole_rows, k=k, group_size=group_size), group_size
    else:
        search, block = partial(_from_block_minima, k=k), _BLOCK
    return _by_items(search, pairs, *_distance_factors(queries, keys, block, penalty))


def _by_items(function: Callable[..., Tensor], pairs: int, *tensors: Tensor) -> Tensor:
    """A function of batches, on as many items at a time as fit one tile, or on a single item."""
    if tensors[0].ndim == 2:
        return function(*(each[None] for each in tensors))[0]
    return in_chunks(function, pairs, *tensors)


def _from_whole_rows(queries: Tensor, keys: Tensor, k: int, group_size: int) -> Tensor:
    def of_band(band: Tensor) -> Tensor:
        costs = torch.bmm(band, keys.mT)
        if group_size == 1:
            return _least(costs, k)
        costs, inside = costs.unflatten(2, (-1, group_size)).min(3)
        groups = _least(costs, k)
        return inside.gather(2, groups).add_(groups, alpha=group_size)

    return in_chunks(of_band, keys.shape[1], queries, dim=1)


def _from_block_minima(queries: Tensor, keys: Tensor, k: int) -> Tensor:
    batch, _, dimensions = keys.shape
    blocks = keys.view(batch, -1, _BLOCK * dimensions)

    def within(band: Tensor, chosen: Tensor) -> Tensor:
        inside = take_each(blocks, chosen).view(chosen.shape[1] * batch, -1, dimensions)
        costs = torch.bmm(band.reshape(-1, 1, dimensions), inside.mT)
        place = _least(costs.view(*chosen.shape[:2], -1), k)
        return chosen.gather(2, place // _BLOCK).mul_(_BLOCK).add_(place % _BLOCK)

    # The k best keys lie within the k blocks that have the best minima.
    found = [
        in_chunks(within, batch * k * blocks.shape[2], band, _least_rows(minima, k), dim=1)
        for band, minima in _block_minima(queries, keys, _BLOCK)
    ]
    return torch.cat(found, 1)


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


def mutual_nearest(first: Tensor, second: Tensor) -> Sequence[Tensor]:
    """For the rows of each matrix, the nearest rows of the other, from one pass of products."""
    counts = [first.shape[-2], second.shape[-2]]
    return _by_items(_mutual_nearest, math.prod(counts), first, second).split(counts, -1)


def _mutual_nearest(first: Tensor, second: Tensor) -> Tensor:
    queries, keys = _distance_factors(first, second, 1, None)
    queries = torch.cat([queries, first.square().sum(2, keepdim=True)], 2)
    keys = F.pad(keys, (0, 1), value=1.0)
    side = max(math.isqrt(chunk_length(1, first.device)) // _BLOCK, 1) * _BLOCK
    # Copies of the last row fill the blocks.
    queries, keys = (
        F.pad(x, (0, 0, 0, -x.shape[1] % _BLOCK), "replicate") for x in (queries, keys)
    )
    least = [x.new_full(x.shape[:2], torch.inf) for x in (queries, keys)]
    found = [torch.zeros_like(each, dtype=torch.int64) for each in least]
    buffer = queries.new_empty(len(keys) * min(side, queries.shape[1]) * min(side, keys.shape[1]))
    for top, left in product(range(0, queries.shape[1], side), range(0, keys.shape[1], side)):
        band, columns = queries[:, top : top + side], keys[:, left : left + side]
        shape = len(band), band.shape[1], columns.shape[1]
        tile = torch.bmm(band, columns.mT, out=buffer[: math.prod(shape)].view(shape))
        _update_minima(tile, 2, left, least[0][:, top:], found[0][:, top:])
        _update_minima(tile, 1, top, least[1][:, left:], found[1][:, left:])
    forth = found[0][:, : first.shape[1]].clamp_(max=second.shape[1] - 1)
    return torch.cat([forth, found[1][:, : second.shape[1]].clamp_(max=first.shape[1] - 1)], 1)


def _update_minima(tile: Tensor, axis: int, offset: int, least: Tensor, found: Tensor) -> None:
    """Update the running minima `least` and their indices `found` with a tile's, along `axis`."""
    places = tile.unflatten(axis, (_BLOCK, -1)).amin(axis).min(axis).indices
    places = places[..., None] + multiples(_BLOCK, tile.shape[axis] // _BLOCK, 1, tile.device)
    least, found = least[:, : places.shape[1]], found[:, : places.shape[1]]
    values, best = tile.movedim(axis, 2).gather(2, places).min(2)
    winners = places.gather(2, best[..., None])[..., 0] + offset
    found.copy_(winners.where(values < least, found))
    least.clamp_(max=values)


def squared_distances(queries: Tensor, keys: Tensor) -> Tensor:
    """The whole matrix `(B, N, M)`, for batches of few vectors near the origin."""
    of_queries, of_keys = (
        torch.linalg.vector_norm(x, dim=2, keepdim=True).square_() for x in (queries, keys)
    )
    return torch.baddbmm(of_queries, queries, keys.mT, alpha=-2).add_(of_keys.mT).clamp_(min=0)


def group_distances(groups: Tensor, queries: Tensor) -> Tensor:
    """Squared distance `(G, N)` from the nearest key of each group `(G, M, D)` to each query."""
    size, keys = groups.shape[-2], groups.flatten(-3, -2)

    def minima(queries: Tensor, keys: Tensor) -> Tensor:
        return torch.cat([least for _, least in _block_minima(queries, keys, size)], 2)

    pairs = queries.shape[-2] * keys.shape[-2]
    least = _by_items(minima, pairs, *_distance_factors(queries, keys, size, None))
    return least.add_(queries.square().sum(-1).unsqueeze(-2)).clamp_(min=0)


def _distance_factors(
    queries: Tensor, keys: Tensor, block: int, penalty: Penalty | None
) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is `|key|^2 - 2 query . key`, with the keys in whole blocks."""
    of_queries, of_keys = ([], []) if penalty is None else ([penalty[0]], [penalty[1]])
    ones = queries.new_ones(*queries.shape[:-1], 1)
    norms = keys.square().sum(-1, keepdim=True)  # exact for whole numbers, unlike a squared root
    queries = torch.cat([-2 * queries, *of_queries, ones], -1)
    keys = torch.cat([keys, *of_keys, norms], -1)
    if spare := -keys.shape[-2] % block:
        keys = F.pad(keys, (0, 0, 0, spare))
        keys[..., -spare:, -1] = torch.finfo(keys.dtype).max / 2
    return queries, keys


def _block_minima(queries: Tensor, keys: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Multiply bands of `queries` `(B, N, D)` with `G` blocks of `size` `keys` `(B, G * size, D)`.

    Yields:
        Each band `(B, n, D)`, and its least product `(B, G, n)` in each block.
    """
    batch, count = len(keys), keys.shape[1] // size
    # Small tiles stay in the cache. With long vectors the product dominates, and likes large ones.
    budget = chunk_length(batch, queries.device) * (4 if keys.shape[2] > 128 else 1)
    if queries.shape[1] * keys.shape[1] <= budget:
        yield queries, torch.bmm(keys, queries.mT).view(batch, count, size, -1).amin(2)
        return
    height = min(queries.shape[1], max(min(math.isqrt(budget), 8 * budget // count), 64))
    step = min(max(budget // (height * size), 1), count)
    buffer = queries.new_empty(batch * step * size * height)
    for band in queries.split(height, 1):
        minima, columns = band.new_empty(batch, count, band.shape[1]), band.mT.contiguous()
        for some, least in zip(keys.split(step * size, 1), minima.split(step, 1), strict=True):
            tile = buffer[: least.numel() * size].view(batch, -1, band.shape[1])
            torch.bmm(some, columns, out=tile)
            torch.amin(tile.unflatten(1, (-1, size)), 2, out=least)
        yield band, minima


def _least_rows(minima: Tensor, k: int) -> Tensor:
    """The rows `(B, n, k)` with the least values in each column of `minima` `(B, G, n)`."""
    if minima.shape[1] % _GROUP or minima.shape[1] < 4 * _GROUP * k:
        return _least(minima.mT, k)
    groups = _least(minima.unflatten(1, (-1, _GROUP)).amin(2).mT, k)
    rows = (groups[..., None] * _GROUP + multiples(_GROUP, 1, 1, minima.device)).flatten(2)
    return rows.gather(2, _least(minima.mT.gather(2, rows), k))


def _least(scores: Tensor, k: int) -> Tensor:
    if k == 1:
        return scores.min(-1, keepdim=True).indices
    return scores.topk(min(k, scores.shape[-1]), largest=False).indices
