"""Sums of squared differences at every offset."""

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Wrap
from torchtex._ops.checks.tensors import check_device, check_finite, check_tensor, working_dtype
from torchtex._ops.execution import eager
from torchtex._ops.images.windows import wrap_pad
from torchtex._ops.search.offset_costs import PreparedImage
from torchtex._released import public


@public
class SSD(nn.Module):
    """The sum of squared differences between a template and an image, at every offset.

    At offset `t`, it is::

        cost[t] = sum_p mask[p] |image[:, t + p] - template[:, p]|^2

    This is the cost of sub-patch matching (Kwatra et al. 2003, Equation 4). Small templates are
    convolved, and large ones go through the FFT (Equation 6).

    Args:
        dims: The number of axes after the channels: 2 for pictures, and 3 for video.
        wrap: Whether the image continues from its opposite border; one flag, or one per axis.

    >>> tt.SSD()(torch.tensor([[[0.0, 1.0, 2.0, 5.0]]]), torch.tensor([[[1.0, 2.0]]]))
    tensor([[ 2.,  0., 10.]])
    """

    def __init__(self, *, dims: int = 2, wrap: Wrap = False) -> None:
        super().__init__()
        self.dims = settings.whole("dims", dims)
        self.wrap = settings.per_axis("wrap", wrap, self.dims)

    def prepare(self, image: Tensor) -> PreparedImage:
        """Keep an image's Fourier transforms, for comparing many templates with it.

        Args:
            image: `(C, H, W)`; not a batch.

        Returns:
            An object to pass to `forward` in place of the image. Such a call checks nothing, and
            needs the template and the mask in the dtype of the result.
        """
        if any(self.wrap):
            raise ValueError("a prepared image cannot wrap; pad it, and leave wrap out")
        check_finite(
            "image", check_tensor("image", image, {self.dims + 1: f"(C, {self.dims} axes)"})
        )
        return PreparedImage(image.to(working_dtype(image)))

    @eager
    def forward(
        self, image: Tensor | PreparedImage, template: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """Compare the template with the image at every offset.

        Args:
            image: `(C, H, W)`, a batch `(B, C, H, W)`, or what `prepare` returned.
            template: `(C, h, w)`, or `(B, C, h, w)` with a batch of images.
            mask: `(h, w)` or `(B, h, w)`: bools, or weights of at least 0. The template's pixels
                of weight 0 are never read, and may be NaN.

        Returns:
            The costs `(H - h + 1, W - w + 1)`, after any `B`; an axis that wraps keeps its whole
            length. They are float32, or float64 if an input is, and carry gradients.
        """
        if isinstance(image, PreparedImage):
            with torch.autocast(template.device.type, enabled=False):
                return image(template, mask)
        self._check(image, template, mask)
        dtype = working_dtype(image, template)
        image, template = image.to(dtype), template.to(dtype)
        if mask is not None:
            mask = mask.to(dtype).expand_as(template.select(-self.dims - 1, 0))
            template = template.where(mask.unsqueeze(-self.dims - 1) != 0, 0)
        check_finite("image", image)
        check_finite("template", template, "replace those values or mask them out")
        sides = zip(template.shape[-self.dims :], self.wrap, strict=True)
        margins = [(side - 1) * wraps for side, wraps in sides]
        image = wrap_pad(image, [0] * (image.ndim - self.dims) + margins)
        with torch.autocast(image.device.type, enabled=False):
            return PreparedImage(image, self.dims)(template, mask)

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
