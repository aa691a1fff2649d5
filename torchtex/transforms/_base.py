"""What the transforms share: the kinds of input, and the chance of being applied."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms.v2 import Transform

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import indexable
from torchtex._ops.results.synthesis import Synthesis

Picture = Tensor | Image.Image


class TextureTransform(Transform):
    def __init__(self, p: float) -> None:
        super().__init__()
        self.p = settings.share("p", p)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        # By name, since older versions of torchvision have no KeyPoints.
        for each in flat_inputs:
            if {"BoundingBoxes", "KeyPoints"} & {kind.__name__ for kind in type(each).__mro__}:
                raise TypeError(
                    f"{type(self).__name__} cannot move {type(each).__name__} with a texture; "
                    "leave them out of the sample, or draw them as a Mask"
                )

    def extra_repr(self) -> str:
        return settings.describe(self)

    def _warn_of_plain_masks(self, flat_inputs: list[Any], moved: list[bool]) -> None:
        """torchvision moves one plain tensor at most, so a plain mask would lose its alignment."""
        pairs = list(zip(flat_inputs, moved, strict=True))
        sizes = {size_of(each) for each, moves in pairs if moves}
        if any(not moves and isinstance(x, Tensor) and size_of(x) in sizes for x, moves in pairs):
            warnings.warn(
                f"{type(self).__name__} leaves a plain tensor of the image's size as it is; wrap "
                "it in tv_tensors.Mask or tv_tensors.Image to move it with the image",
                stacklevel=2,
            )

    def _applies(self) -> bool:
        return bool(torch.rand((), device="cpu") < self.p)

    def _images(self, flat_inputs: list[Any]) -> list[Picture]:
        """The sample's images without its masks, after checking that all have one size."""
        images = [each for each in flat_inputs if not is_mask(each)]
        if not images:
            raise TypeError(f"{type(self).__name__} needs an image, but the sample has none")
        for each in images:
            if isinstance(each, Tensor) and (each.ndim < 3 or not each.numel()):
                raise ValueError(
                    f"an image must be (..., C, H, W) and not empty, got shape {tuple(each.shape)}"
                )
        sizes = {size_of(each) for each in flat_inputs}
        if len(sizes) > 1:
            raise ValueError(
                f"the sample's images and masks must have one size, got {sorted(sizes)}"
            )
        return images


def is_mask(value: object) -> bool:
    return isinstance(value, tv_tensors.Mask)


def size_of(picture: Picture) -> tuple[int, ...]:
    return tuple(picture.shape[-2:]) if isinstance(picture, Tensor) else picture.size[::-1]


def values_of(picture: Picture) -> Tensor:
    """The stored values `(..., H, W)`, as a plain tensor; a palette's indices."""
    if isinstance(picture, Tensor):
        return picture.texture if isinstance(picture, Synthesis) else picture.as_subclass(Tensor)
    array = np.array(picture)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return torch.from_numpy(array.reshape(*array.shape[:2], -1)).permute(2, 0, 1)


def colours_of(picture: Picture) -> Tensor:
    """The colours `(..., C, H, W)` to match patches on, with a video's frames on the channels."""
    if isinstance(picture, Image.Image) and picture.mode in ("P", "PA", "1"):
        picture = picture.convert("L" if picture.mode == "1" else "RGB")
    values = values_of(picture)
    return values.flatten(-4, -3) if isinstance(picture, tv_tensors.Video) else values


def changed(picture: Picture, change: Callable[[Tensor], Tensor]) -> Picture:
    """A picture of the same kind, from a function that only moves values `(..., H, W)`."""
    values = values_of(picture)
    result = change(indexable(values))
    return like(picture, result if result.dtype == values.dtype else result.view(values.dtype))


def like(picture: Picture, values: Tensor) -> Picture:
    """`values` as the same kind of picture, with its mode, palette and metadata."""
    if isinstance(picture, tv_tensors.TVTensor):
        return tv_tensors.wrap(values, like=picture)
    if isinstance(picture, Tensor):
        return values
    array = values.permute(1, 2, 0).numpy()
    if picture.mode == "1":
        return Image.fromarray(array[..., 0])
    array = array.astype(np.asarray(picture.crop((0, 0, 1, 1))).dtype, copy=False)
    made = Image.frombytes(picture.mode, array.shape[1::-1], array.tobytes())
    if picture.palette is not None:
        made.putpalette(picture.palette)
    made.info = dict(picture.info)
    return made
