"""Nearest-neighbor search."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import (
    check_device,
    check_finite,
    check_tensor,
    solving,
    working_dtype,
)
from torchtex._ops.search.nearest import nearest


class Matches(NamedTuple):
    """Squared distances `(N, k)`, nearest first, and the keys' indices `(N, k)`."""

    distances: Tensor
    indices: Tensor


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


def _products_are_rounded(device: torch.device) -> bool:
    """Whether the user lets float32 products run in TF32 or bfloat16."""
    if device.type not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if precision is None:  # torch before 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return precision in ("tf32", "bf16")
