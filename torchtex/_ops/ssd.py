"""Sums of squared differences at every offset."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops import settings
from torchtex._ops.neighborhoods import wrap_pad
from torchtex._ops.settings import Wrap
from torchtex._ops.tensors import check_device, check_finite, check_tensor, working_dtype

_LARGEST_CONVOLUTION = 25  # pixels in a template; past this the FFT wins
_CONVOLUTIONS = {1: F.conv1d, 2: F.conv2d, 3: F.conv3d}


class SSD(nn.Module):
    """`cost[t] = sum_p mask[p] |image[:, t + p] - template[:, p]|^2` at every offset `t`.

    `image` is `(C, H, W)` and `template` `(C, h, w)`, with `dims` axes after the channels and
    optionally a leading `B` on both. `mask` is `(h, w)`, bool or weights; a template's pixels of
    weight 0 are never read. The result is `(H - h + 1, W - w + 1)`, or the whole length of an axis
    that wraps. It is float32 (float64 if an input is), and carries gradients.

    Small templates are convolved; large ones go through the FFT and summed-area tables
    (Kwatra et al. 2003, Equation 6).

    >>> SSD()(torch.tensor([[[0.0, 1.0, 2.0, 5.0]]]), torch.tensor([[[1.0, 2.0]]]))
    tensor([[ 2.,  0., 10.]])
    """

    def __init__(self, *, dims: int = 2, wrap: Wrap = False) -> None:
        super().__init__()
        self.dims = settings.whole("dims", dims)
        self.wrap = settings.per_axis("wrap", wrap, self.dims)

    def forward(self, image: Tensor, template: Tensor, mask: Tensor | None = None) -> Tensor:
        self._check(image, template, mask)
        if image.ndim == self.dims + 2:
            shape = (len(image), *template.shape[2:])
            masks = [None] * len(image) if mask is None else list(mask.expand(shape))
            return torch.stack(list(map(self.forward, image, template, masks)))
        dtype = working_dtype(image, template)
        image, template = image.to(dtype), template.to(dtype)
        if mask is not None:
            mask = mask.to(dtype)
            template = template.where(mask != 0, 0)
        check_finite("image", image)
        check_finite("template", template, "replace those values or mask them out")
        sides = zip(template.shape[1:], self.wrap, strict=True)
        image = wrap_pad(image, [0] + [(side - 1) * wraps for side, wraps in sides])
        with torch.autocast(image.device.type, enabled=False):
            return OffsetCosts(image)(template, mask)

    def extra_repr(self) -> str:
        return f"dims={self.dims}, wrap={self.wrap}"

    def _check(self, image: Tensor, template: Tensor, mask: Tensor | None) -> None:
        dims = self.dims
        layouts = {dims + 1: f"(C, {dims} axes)", dims + 2: f"(B, C, {dims} axes)"}
        check_tensor("image", image, layouts)
        check_device("template", check_tensor("template", template, layouts), "image", image)
        sides = zip(template.shape[-dims:], image.shape[-dims:], self.wrap, strict=True)
        too_large = any(inner > outer and not wraps for inner, outer, wraps in sides)
        if image.shape[:-dims] != template.shape[:-dims] or too_large:
            raise ValueError(
                f"template {tuple(template.shape)} must fit inside image {tuple(image.shape)} "
                "and have its channels and batch size"
            )
        if mask is None:
            return
        check_tensor("mask", mask, {dims: f"({dims} axes)", dims + 1: f"(B, {dims} axes)"})
        check_device("mask", mask, "image", image)
        grid = template.shape[-dims:]
        if mask.shape not in (grid, template.shape[: -dims - 1] + grid):
            raise ValueError(f"mask is {tuple(mask.shape)}, but the template is {tuple(grid)}")
        check_finite("mask", mask)
        if (mask < 0).any():
            raise ValueError(f"mask holds {mask.min().item()}; weights must be at least 0")


class OffsetCosts:
    """`SSD` against one image `(C, *grid)`, whose spectra are kept between templates."""

    def __init__(self, image: Tensor) -> None:
        self._axes = tuple(range(1 - image.ndim, 0))
        # Without its mean, the three terms are small and cancel accurately.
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
        # cuDNN convolves in TF32 by default, which the three terms' cancelling would magnify.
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


def box_sums(values: Tensor, window: Sequence[int]) -> Tensor:
    """The sum over every `window` of the last axes, from a summed-area table built axis by axis."""
    for axis, side in enumerate(window, values.ndim - len(window)):
        table = values.cumsum(axis, dtype=values.dtype)
        count = values.shape[axis] - side + 1
        values = table.narrow(axis, side - 1, count).clone()
        values.narrow(axis, 1, count - 1).sub_(table.narrow(axis, 0, count - 1))
    return values


def _smooth_length(length: int) -> int:
    """The first length from this one on with no prime factor above 5, where the FFT is fast."""
    while 30 ** length.bit_length() % length:
        length += 1
    return length
