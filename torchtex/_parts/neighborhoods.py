"""Neighborhood extraction and its adjoint."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtex._ops.batches import joint_index
from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.tensors import check_tensor, indexable
from torchtex._ops.images.windows import add_windows, corner_grid, take_windows, wrap_pad
from torchtex._released import public


@public
class Neighborhoods(nn.Module):
    """Extracts the neighborhoods (windows) of an image, one per row.

    The rows are the vectors `x_p` of Wei et al. 2008, Equation 1, ready for `PatchSearch`.
    `(C, H, W)` becomes `(N, C * h * w)`, and a batch `(B, N, C * h * w)`. Windows are in row-major
    order of their top left corners, and values in the order of `torch.nn.Unfold`. On an axis that
    wraps, windows start all along it and continue from the opposite border.

    Args:
        size: A window's side, or `(height, width)`.
        stride: The step between windows.
        wrap: Whether the image is periodic; or one flag each for vertically and horizontally.
        channels_last: Images are `(H, W, C)`, and a window's values are in that order too. It is
            faster, so the solvers use it.

    >>> Neighborhoods(2, wrap=(False, True))(torch.arange(6).view(1, 2, 3))
    tensor([[0, 1, 3, 4],
            [1, 2, 4, 5],
            [2, 0, 5, 3]])
    """

    channels_last = False  # for modules that were pickled without it

    def __init__(
        self, size: Size, *, stride: Size = 1, wrap: Wrap = False, channels_last: bool = False
    ) -> None:
        super().__init__()
        self.size = settings.height_width("size", size)
        self.stride = settings.height_width("stride", stride)
        self.wrap = settings.per_axis("wrap", wrap)
        self.channels_last = settings.flag("channels_last", channels_last)

    def forward(
        self, image: Tensor, *, corners: Tensor | None = None, size: Size | None = None
    ) -> Tensor:
        """The windows of `image`, one per row.

        Args:
            image: `(C, H, W)` or `(B, C, H, W)`, unless `channels_last`.
            corners: int64 `(N,)`: take only the windows whose top left pixels are at these places,
                `row * W + column`. They must lie inside the image, except on axes that wrap.
            size: The windows' size, if not the module's.

        Returns:
            `(N, C * h * w)` or `(B, N, C * h * w)`, in the image's dtype.
        """
        check_tensor("image", image, {3: "(C, H, W)", 4: "(B, C, H, W)"})
        sides = self.size if size is None else settings.height_width("size", size)
        pixels = indexable(image if self.channels_last else image.movedim(-3, -1))
        *batch, height, width, channels = pixels.shape
        pixels = wrap_pad(pixels, [0] * len(batch) + self._margins(sides))
        if corners is None:
            rows, columns = self._starts((height, width), sides, image.device)
            corners = corner_grid(rows, columns, pixels.shape[-2])
        elif self.wrap[1]:
            corners = corners // width * pixels.shape[-2] + corners % width
        if batch:
            corners = joint_index(corners[None], batch[0], pixels.shape[1:3].numel())
        windows = take_windows(pixels, corners, sides)
        if not self.channels_last:
            windows = windows.unflatten(-1, (-1, channels)).mT.flatten(-2)
        return windows.view(image.dtype) if windows.dtype != image.dtype else windows

    def fold(self, neighborhoods: Tensor, size: Size) -> Tensor:
        """Sum windows back into an image. This is the adjoint of `forward`.

        Args:
            neighborhoods: `(N, C * h * w)` or `(B, N, C * h * w)`, ordered as `forward` gives them.
            size: The side, or `(H, W)`, of the image that they were taken from.

        Returns:
            `(C, H, W)` or `(B, C, H, W)`, unless `channels_last`.

        >>> windows = Neighborhoods(2)
        >>> windows.fold(windows(torch.ones(1, 2, 3)), (2, 3))
        tensor([[[1., 2., 1.],
                 [1., 2., 1.]]])
        """
        check_tensor("neighborhoods", neighborhoods, {2: "(N, D)", 3: "(B, N, D)"})
        if neighborhoods.ndim == 3:
            return torch.stack([self.fold(item, size) for item in neighborhoods])
        shape = settings.height_width("size", size)
        rows, columns = self._starts(shape, self.size, neighborhoods.device)
        count, area = len(rows) * len(columns), self.size[0] * self.size[1]
        if len(neighborhoods) != count or neighborhoods.shape[1] % area:
            raise ValueError(
                f"neighborhoods has shape {tuple(neighborhoods.shape)}, but an image of size "
                f"{shape} has ({count}, C * {area}); pass the size they were taken from"
            )
        corners = corner_grid(rows, columns, shape[1])
        if self.channels_last:
            return add_windows(neighborhoods.unflatten(1, (*self.size, -1)), corners, shape)
        windows = neighborhoods.unflatten(1, (-1, *self.size)).permute(0, 2, 3, 1)
        return add_windows(windows, corners, shape).permute(2, 0, 1)

    def extra_repr(self) -> str:
        return settings.describe(self)

    def _margins(self, size: Sequence[int]) -> list[int]:
        return [(side - 1) * wraps for side, wraps in zip(size, self.wrap, strict=True)]

    def _starts(
        self, shape: Sequence[int], size: Sequence[int], device: torch.device
    ) -> list[Tensor]:
        counts = [shape[axis] + self._margins(size)[axis] - size[axis] + 1 for axis in (0, 1)]
        if min(counts) < 1:
            raise ValueError(
                f"image is {shape[0]} x {shape[1]}, smaller than a neighborhood of size "
                f"{size}; use a larger image or a smaller size"
            )
        return [torch.arange(0, counts[axis], self.stride[axis], device=device) for axis in (0, 1)]
