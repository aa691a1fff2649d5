"""Nearest-neighbor search by tiled matrix product."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops import settings
from torchtex._ops.draws import Draws
from torchtex._ops.tensors import check_device, check_finite, check_tensor, solving, working_dtype

_BLOCK = 128  # keys per block: a plain minimum is ten times cheaper than one with its index
_TILE_KEYS = 16384
_TILE_SCORES = {"cpu": 2**21}  # within the cache
_DEVICE_TILE_SCORES = 2**26  # enough to hide a kernel's launch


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
    scores = queries.new_full((len(queries), k), torch.inf)
    indices = torch.zeros(len(queries), k, dtype=torch.int64, device=queries.device)
    for rows, first, tile in _score_tiles(queries, keys, _BLOCK, penalty):
        # The k best keys lie within the k blocks that have the best minima.
        blocks = _least(tile.amin(2), k)[1]
        inside = tile.gather(1, blocks[:, :, None].expand(-1, -1, _BLOCK))
        best, place = _least(inside.flatten(1), k)
        found = first + blocks.gather(1, place // _BLOCK) * _BLOCK + place % _BLOCK
        if first or best.shape[1] < k:
            best, order = _least(torch.cat([scores[rows], best], 1), k)
            found = torch.cat([indices[rows], found], 1).gather(1, order)
        scores[rows], indices[rows] = best, found
    return indices


def group_distances(queries: Tensor, groups: Tensor) -> Tensor:
    """Squared distance `(N, G)` from each query to the nearest key of each group `(G, M, D)`."""
    count, size, _ = groups.shape
    least = queries.new_empty(len(queries), count)
    for rows, first, tile in _score_tiles(queries, groups.flatten(0, 1), size):
        least[rows, first // size : first // size + tile.shape[1]] = tile.amin(2)
    return least.add_(queries.square().sum(1, keepdim=True)).clamp_(min=0)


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


def _score_tiles(
    queries: Tensor, keys: Tensor, block: int, penalty: Penalty | None = None
) -> Iterator[tuple[slice, int, Tensor]]:
    """Tiles `(n, blocks, block)` of `|key|^2 - 2 query . key`, with their rows and first key.

    The tiles share one buffer, so each is valid only until the next.
    """
    norms, keys = keys.square().sum(1), -2 * keys
    if penalty is not None:
        queries = torch.cat([queries, penalty.of_queries], 1)
        keys = torch.cat([keys, penalty.of_keys], 1)
    spare = -len(keys) % block
    norms = F.pad(norms, (0, spare), value=torch.finfo(keys.dtype).max / 2)
    keys = torch.cat([F.pad(keys, (0, 0, 0, spare)), norms[:, None]], 1)
    queries = F.pad(queries, (0, 1), value=1.0)
    width = min(len(keys), max(_TILE_KEYS // block, 1) * block)
    height = max(_TILE_SCORES.get(keys.device.type, _DEVICE_TILE_SCORES) // width, 1)
    buffer = keys.new_empty(min(height, len(queries)) * width)
    for first in range(0, len(keys), width):
        columns = keys[first : first + width].T
        for top in range(0, len(queries), height):
            chunk = queries[top : top + height]
            tile = buffer[: len(chunk) * columns.shape[1]].view(len(chunk), -1)
            torch.mm(chunk, columns, out=tile)
            yield slice(top, top + height), first, tile.view(len(chunk), -1, block)


def _least(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    if k == 1:
        return scores.min(1, keepdim=True)
    return scores.topk(min(k, scores.shape[1]), largest=False)


def _products_are_rounded(device: torch.device) -> bool:
    """Whether the user lets float32 products run in TF32 or bfloat16."""
    if device.type not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if precision is None:  # torch before 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return precision in ("tf32", "bf16")
