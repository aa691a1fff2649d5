"""Feathering and multi-resolution splining, as weights on the patches that lie near a pixel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.results.sampling import SamplingMap


class Blend(NamedTuple):
    """The weights with which neighboring patches are mixed into the pixels near a seam.

    In frequency band `l` of the source, pixel `pixels[n]` moves by `weights[l, n]` of the way to
    what `taps` reads at `n`. One band is feathering; several are Burt and Adelson's spline.

    Attributes:
        pixels: int64 `(N,)`: flat places in the picture, which may repeat.
        taps: For each of those, where the neighboring patch reads its source.
        weights: `(L, N)`, the finest band first.
        sigmas: The Gaussian blurs that separate each band from the next.
        masks: Each source's readable pixels.
    """

    pixels: Tensor
    taps: SamplingMap
    weights: Tensor
    sigmas: tuple[float, ...]
    masks: tuple[Tensor, ...]

    def shift(self, maps: Sequence[Tensor], own: SamplingMap, normals: str | None) -> Tensor:
        """`(K, *out)`: what blending adds to `own.read(maps)`."""
        shape = own.source_index.shape
        here = SamplingMap._make(
            each if each is None else each.flatten(-len(shape))[..., self.pixels] for each in own
        )
        moves = []
        # Summed by parts: each blur of the source enters with the rise in weight at its band.
        rises = self.weights.diff(dim=0, prepend=torch.zeros_like(self.weights[:1]))
        for sigma, rise in zip((0, *self.sigmas), rises, strict=True):
            low = [blur_within(m, sigma, mask) for m, mask in zip(maps, self.masks, strict=True)]
            moves.append(rise * (self.taps.read(low, normals) - here.read(low, normals)))
        total = sum_by_index(torch.stack(moves).sum(0).T, self.pixels, math.prod(shape))
        return total.T.reshape(-1, *shape)
