"""Sums of squared differences at every offset (Kwatra et al. 2003, Equation 6)."""

import math
from copy import copy
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

_LARGEST_CONVOLUTION = 25  # pixels in a template; past this the FFT wins
_CONVOLUTIONS = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}


class PreparedImage:
    """An image `(C, *grid)` that keeps its spectra, to be compared with many templates.

    With `dims`, the number of axes of `grid`, it may be a batch `(B, C, *grid)`, and its templates
    are then a batch too. With `every_offset`, the costs have the shape `grid`; they are meaningless
    at the offsets that take a pixel of the mask outside the image.
    """

    def __init__(self, image: Tensor, dims: int | None = None, every_offset: bool = False) -> None:
        self._axes = tuple(range(-(dims or image.ndim - 1), 0))
        self._channels, self._every_offset = self._axes[0] - 1, every_offset
        self._grid = image.shape[self._axes[0] :]
        # Centring keeps the terms of a^2 - 2ab + b^2 small, so that they cancel accurately.
        self._mean = image.detach().mean(self._axes, keepdim=True)
        centred = image - self._mean
        squares = centred.square().sum(self._channels, keepdim=True)
        self._planes = torch.cat([centred.mul(-2), squares], self._channels)
        self._padded = [smooth_length(side) for side in self._grid]

    def of_items(self, items: Tensor) -> "PreparedImage":
        """The images of a batch that `items` `(N,)` names, for `N` templates with masks."""
        if len(self._mean) == 1:
            return self
        chosen = copy(self)
        chosen._mean = self._mean.index_select(0, items)
        chosen._spectra = self._spectra.index_select(0, items)
        return chosen

    def __call__(self, template: Tensor, mask: Tensor | None = None) -> Tensor:
        """Costs at the offsets that keep `template` `(C, *window)` inside the image."""
        template, window = template - self._mean, template.shape[self._axes[0] :]
        if mask is None:
            weighted, weights = template, torch.ones_like(template.narrow(self._channels, 0, 1))
        else:
            weights = mask.unsqueeze(self._channels)
            weighted = template * weights
        kernel = torch.cat([weighted, weights], self._channels)
        small = math.prod(window) <= _LARGEST_CONVOLUTION and len(window) in _CONVOLUTIONS
        # Only on the CPU: cuDNN convolves in TF32, whose rounding the cancellation would magnify.
        if small and template.device.type == "cpu" and template.ndim == len(window) + 1:
            costs = _CONVOLUTIONS[len(window)](self._planes[None], kernel[None])[0, 0]
        else:
            product = (self._spectra * self._transform(kernel).conj()).sum(self._channels)
            sides = zip(self._grid, window, strict=True)
            inside = (slice(n if self._every_offset else n - inner + 1) for n, inner in sides)
            costs = torch.fft.irfftn(product, self._padded, self._axes)[..., *inside]
        own = (weighted * template).sum(self._channels).sum(self._axes, keepdim=True)
        return (costs + own).clamp(min=0)

    def _transform(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, self._padded, self._axes)

    @cached_property
    def _spectra(self) -> Tensor:
        return self._transform(self._planes)


def smooth_length(length: int) -> int:
    """The first length from this one on with no prime factor above 5, where the FFT is fast."""
    while 30 ** length.bit_length() % length:
        length += 1
    return length
