"""Sums of squared differences at every offset (Kwatra et al. 2003, Equation 6)."""

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.blur import box_sums

_LARGEST_CONVOLUTION = 25  # pixels in a template; past this the FFT wins
_CONVOLUTIONS = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}


class PreparedImage:
    """An image `(C, *grid)` that keeps its spectra, to be compared with many templates."""

    def __init__(self, image: Tensor) -> None:
        self._axes = tuple(range(1 - image.ndim, 0))
        # Centring keeps the terms of a^2 - 2ab + b^2 small, so that they cancel accurately.
        self._mean = image.detach().mean(self._axes, keepdim=True)
        self._image = image - self._mean
        self._squares = self._image.square().sum(0)
        self._padded = [_smooth_length(side) for side in image.shape[1:]]

    def __call__(self, template: Tensor, mask: Tensor | None = None) -> Tensor:
        """Costs at the offsets that keep `template` `(C, *window)` inside the image."""
        template = template - self._mean
        weighted = template if mask is None else template * mask
        window = template.shape[1:]
        small = math.prod(window) <= _LARGEST_CONVOLUTION and len(window) in _CONVOLUTIONS
        # Only on the CPU: cuDNN convolves in TF32, whose rounding the cancellation would magnify.
        if small and template.device.type == "cpu":
            weights = torch.ones_like(template[0]) if mask is None else mask
            stack = torch.cat([self._image, self._squares[None]])
            kernel = torch.cat([-2 * weighted, weights[None]])
            costs = _CONVOLUTIONS[len(window)](stack[None], kernel[None])[0, 0]
        else:
            costs = self._by_fft(weighted, mask)
        return (costs + (weighted * template).sum()).clamp(min=0)

    def _by_fft(self, weighted: Tensor, mask: Tensor | None) -> Tensor:
        window = weighted.shape[1:]
        product = (self._spectrum * self._transform(-2 * weighted).conj()).sum(0)
        if mask is not None:
            product = product + self._square_spectrum * self._transform(mask).conj()
        sides = zip(self._squares.shape, window, strict=True)
        inside = tuple(slice(outer - inner + 1) for outer, inner in sides)
        costs = torch.fft.irfftn(product, self._padded, self._axes)[inside]
        return costs + box_sums(self._squares, window) if mask is None else costs

    def _transform(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, self._padded, self._axes)

    @cached_property
    def _spectrum(self) -> Tensor:
        return self._transform(self._image)

    @cached_property
    def _square_spectrum(self) -> Tensor:
        return self._transform(self._squares)


def _smooth_length(length: int) -> int:
    """The first length from this one on with no prime factor above 5, where the FFT is fast."""
    while 30 ** length.bit_length() % length:
        length += 1
    return length
