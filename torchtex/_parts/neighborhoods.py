"""Neighborhood extraction and its adjoint."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.tensors import check_tensor, indexable
from torchtex._ops.images.windows import add_windows, corner_grid, take_windows, wrap_pad


class Neighborhoods(nn.Module):
    """Every `size` window of an image at steps of `stride`, one per row.

    `(C, H, W)` becomes `(N, C * h * w)`, and a batch `(B, N, C * h * w)`. Windows are in row-major
    order of their top left corners, and values in the order of `torch.nn.Unfold`. On an axis that
    wraps, windows start all along it and continue from the opposite border.

    >>> Neighborhoods(2, wrap=(False, True))(torch.arange(6).view(1, 2, 3))
    tensor([[0, 1, 3, 4],
            [1, 2, 4, 5],
            [2, 0, 5, 3]])
    """

    def __init__(self, size: Size, *, stride: Size = 1, wrap: Wrap = False) -> None:
        super().__init__()
        self.size = settings.height_width("size", size)
        self.stride = settings.height_width("stride", stride)
        self.wrap = settings.per_axis("wrap", wrap)

    def forward(self, image: Tensor) -> Tensor:
        check_tensor("image", image, {3: "(C, H, W)", 4: "(B, C, H, W)"})
        if image.ndim == 4:
            return torch.stack([self.forward(item) for item in image])
        rows, columns = self._starts(image.shape[1:], image.device)
        pixels = wrap_pad(indexable(image).permute(1, 2, 0), self._margins())
        windows = take_windows(pixels, corner_grid(rows, columns, pixels.shape[1]), self.size)
        windows = windows.view(len(windows), -1, len(image)).mT.flatten(1)
        return windows.view(image.dtype) if windows.dtype != image.dtype else windows

    def fold(self, neighborhoods: Tensor, size: Size) -> Tensor:
        """The adjoint of `forward`: sum `(N, C * h * w)` back into an image `(C, *size)`."""
        check_tensor("neighborhoods", neighborhoods, {2: "(N, D)", 3: "(B, N, D)"})
        if neighborhoods.ndim == 3:
            return torch.stack([self.fold(item, size) for item in neighborhoods])
        shape = settings.height_width("size", size)
        rows, columns = self._starts(shape, neighborhoods.device)
        count, area = len(rows) * len(columns), self.size[0] * self.size[1]
        if len(neighborhoods) != count or neighborhoods.shape[1] % area:
            raise ValueError(
                f"neighborhoods has shape {tuple(neighborhoods.shape)}, but an image of size "
                f"{shape} has ({count}, C * {area}); pass the size they were taken from"
            )
        windows = neighborhoods.unflatten(1, (-1, *self.size)).permute(0, 2, 3, 1)
        return add_windows(windows, corner_grid(rows, columns, shape[1]), shape).permute(2, 0, 1)

    def extra_repr(self) -> str:
        return f"size={self.size}, stride={self.stride}, wrap={self.wrap}"

    def _margins(self) -> list[int]:
        return [(side - 1) * wraps for side, wraps in zip(self.size, self.wrap, strict=True)]

    def _starts(self, shape: Sequence[int], device: torch.device) -> list[Tensor]:
        counts = [shape[axis] + self._margins()[axis] - self.size[axis] + 1 for axis in (0, 1)]
        if min(counts) < 1:
            raise ValueError(
                f"image is {shape[0]} x {shape[1]}, smaller than a neighborhood of size "
                f"{self.size}; use a larger image or a smaller size"
            )
        return [torch.arange(0, counts[axis], self.stride[axis], device=device) for axis in (0, 1)]
