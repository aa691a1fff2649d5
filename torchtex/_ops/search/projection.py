"""Principal components, which make long vectors cheap to compare."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._ops.random import RandomStream


@dataclass(frozen=True)
class Projection:
    """A PCA projection from `(N, D)` to `(N, d)`. `mean` `(d,)` is the projected mean.

    With a leading `B` on every tensor, each item has its own projection, and `mean` is `(B, 1, d)`.
    """

    mean: Tensor
    basis: Tensor

    @classmethod
    def fit(cls, sample: Tensor, dimensions: int, rng: RandomStream) -> "Projection":
        """Fit it to `sample` `(N, D)` by subspace iteration, which is faster than a full SVD."""
        multiply = torch.bmm if sample.ndim == 3 else torch.mm
        mean, length = sample.mean(-2, keepdim=True), sample.shape[-1]
        centred = sample - mean
        transposed = centred.mT
        basis = rng.normal(length, min(dimensions, length)).expand(*sample.shape[:-2], -1, -1)
        for _ in range(3):
            basis = torch.linalg.qr(multiply(transposed, multiply(centred, basis))).Q
        return cls(multiply(mean, basis) if sample.ndim == 3 else mean[0] @ basis, basis)

    def __call__(self, vectors: Tensor) -> Tensor:
        multiply_add = torch.baddbmm if vectors.ndim == 3 else torch.addmm
        return multiply_add(self.mean, vectors, self.basis, beta=-1)
