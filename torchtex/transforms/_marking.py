"""The base of the transforms that put a defect into an image, and return its mask."""

from collections.abc import Mapping
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import check_finite, indexable, is_label
from torchtex._ops.images.boxes import Slices
from torchtex.transforms._base import Picture, TextureTransform, is_mask, like, values_of

_KEY = "region"


class RegionTransform(TextureTransform):
    """Changes the sample's first image, and adds the `Mask` of the changed region to the sample."""

    def __init__(self, foreground: bool, p: float) -> None:
        super().__init__(p)
        self.foreground = settings.flag("foreground", foreground)

    def forward(self, *inputs: Any) -> Any:
        """The sample in `inputs` with a region changed, and with that region's mask added."""
        sample = inputs if len(inputs) > 1 else inputs[0]
        if isinstance(sample, Mapping) and _KEY in sample:
            raise ValueError(f"the sample already has a {_KEY!r}; rename that entry")
        # The region is an output that no input stands for, so this needs a forward of its own.
        flat, spec = tree_flatten(sample)
        self.check_inputs(flat)
        pictures = [
            x for x, moves in zip(flat, self._needs_transform_list(flat), strict=True) if moves
        ]
        params = self.make_params(pictures)
        outputs = [self.transform(each, params) for each in flat]
        sample, region = tree_unflatten(outputs, spec), tv_tensors.Mask(params["region"])
        if isinstance(sample, Mapping):
            return {**sample, _KEY: region}
        return (*sample, region) if isinstance(sample, tuple | list) else (sample, region)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        image = self._images(flat_inputs)[0]
        values = values_of(image)
        video = " video" if isinstance(image, tv_tensors.Video) else ""
        if video or is_coded(image) or is_label(values):
            raise TypeError(
                f"{type(self).__name__} takes grey or RGB images, with or without alpha, in uint8, "
                f"uint16 or floats; got {image.mode if is_coded(image) else values.dtype}{video}"
            )
        shape = *values.shape[:-3], *values.shape[-2:]
        allowed = self._foreground(flat_inputs, shape).to(values.device)
        if not self._applies():
            return {"image": None, "region": torch.zeros_like(allowed)}
        check_finite("the image", values)
        items = zip(values[None].flatten(0, -4), allowed[None].flatten(0, -3), strict=True)
        made, regions = zip(*(self._changed(*x) if x[1].any() else x for x in items), strict=True)
        changed = torch.stack(made).view(values.shape)
        return {"image": image, "values": changed, "region": torch.stack(regions).view(shape)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return (
            like(inpt, params["values"]) if inpt is not None and inpt is params["image"] else inpt
        )

    def _changed(self, image: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
        """A changed copy of `image` `(C, H, W)`, and the region `(H, W)`, within `allowed`."""
        raise NotImplementedError

    def _foreground(self, flat_inputs: list[Any], shape: tuple[int, ...]) -> Tensor:
        if not self.foreground:
            return torch.ones(shape, dtype=torch.bool, device="cpu")
        mask = next((values_of(each) for each in flat_inputs if is_mask(each)), None)
        if mask is None or mask.shape[: len(shape) - 2] != shape[:-2]:
            raise ValueError("foreground=True needs a tv_tensors.Mask for each image in the sample")
        return (indexable(mask) != 0).reshape(*shape[:-2], -1, *shape[-2:]).any(-3)


def is_coded(picture: Picture) -> bool:
    """Whether it is a PIL image in a mode such as palette or CMYK, rather than grey or RGB."""
    plain = ("L", "LA", "RGB", "RGBA", "F", "I;16", "I;16B")
    return isinstance(picture, Image.Image) and picture.mode not in plain


def pasted(image: Tensor, box: Slices, part: Tensor, where: Tensor) -> Tensor:
    """A copy of `image` `(C, H, W)` that shows `part` in the `box`, `where` that is true."""
    result = indexable(image).clone()
    result[:, *box] = indexable(part).where(where, indexable(image)[:, *box])
    return result if result.dtype == image.dtype else result.view(image.dtype)
