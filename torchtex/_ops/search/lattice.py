"""The lattice of overlapping windows on an image that is being synthesized."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Lattice:
    """Windows of an even `size` that cover an image of `shape`, at most `size / 2` apart.

    They are the subset of neighborhoods that the energy sums over: Z-dagger in Wei et al. 2008.

    Attributes:
        starts: The windows' first rows, and their first columns.
        origins: `(N, 2)`: the first row and column of each window, in row-major order.
    """

    def __init__(
        self, shape: Sequence[int], size: int, wrap: Sequence[bool], device: torch.device
    ) -> None:
        self.shape, self.size, self.wrap = tuple(shape), size, tuple(wrap)
        self.starts = [
            _starts(side, size, wraps, device) for side, wraps in zip(shape, wrap, strict=True)
        ]
        self.origins = torch.cartesian_prod(*self.starts)

    def places(self, points: Tensor) -> Tensor:
        """The flat pixels at rows and columns `(..., 2)`, which wrap or else are clamped."""
        rows, columns = (
            along % side if wraps else along.clamp(0, side - 1)
            for along, side, wraps in zip(points.unbind(-1), self.shape, self.wrap, strict=True)
        )
        return rows * self.shape[1] + columns


def _starts(side: int, size: int, wraps: bool, device: torch.device) -> Tensor:
    span = side if wraps else side - size
    gaps = -(-span // (size // 2))
    return torch.arange(gaps + (not wraps), device=device) * span // max(gaps, 1)
