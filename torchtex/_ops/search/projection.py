"""Principal components, which make long vectors cheap to compare."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtex._ops.random import RandomStream


@dataclass(frozen=True)
class Projection:
    """A PCA projection from `(N, D)` to `(N, d)`. `mean` `(d,)` is the projected mean."""

    mean: Tensor
    basis: Tensor

    @classmethod
    def fit(cls, sample: Tensor, dimensions: int, rng: RandomStream) -> "Projection":
        """Fit it to `sample` `(N, D)` by subspace iteration, which is faster than a full SVD."""
        mean = sample.mean(0)
        centred = sample - mean
        basis = rng.normal(len(mean), min(dimensions, len(mean)))
        for _ in range(3):
            basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
        return cls(mean @ basis, basis)

    def __call__(self, vectors: Tensor) -> Tensor:
        return torch.addmm(self.mean, vectors, self.basis, beta=-1)
