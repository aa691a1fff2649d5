"""A foreign texture in a random region."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data import Dataset
from torchvision import tv_tensors

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import (
    check_finite,
    from_amount,
    indexable,
    is_label,
    split_alpha,
    to_amount,
)
from torchtex._ops.random import RandomStream
from torchtex._released import public
from torchtex.transforms._base import (
    Picture,
    TextureTransform,
    colours_of,
    is_mask,
    like,
    values_of,
)
from torchtex.transforms._regions import along_edges, random_region
from torchtex.transforms._resynthesis import fresh_maps

_KEY = "region"


@public
class RandomTextureReplace(TextureTransform):
    """Gives a random region of the first image a foreign texture, and returns the region too.

    The region is a bool `Mask` `(H, W)`, or `(B, H, W)` for a batch, and is empty if the transform
    is not applied. It is appended to a tuple, and added to a dict as "region"; a lone image becomes
    `(image, region)`. No pixel outside it changes, nor does anything else in the sample.

    Args:
        textures: Images to draw from, or a dataset whose items begin with one. Floats must be in
            the range of the images that they go into.
        area: The least and the most that the region covers, as a share of the image or foreground.
        foreground: Keep the region where the sample's first `Mask` is not 0.
        p: The chance of being applied.

    >>> image, region = RandomTextureReplace([torch.rand(3, 32, 32)])(torch.zeros(3, 40, 60))
    >>> torch.equal(image[0] > 0, region)
    True
    """

    def __init__(
        self,
        textures: Sequence[Picture] | Dataset[Any],
        *,
        area: Sequence[float] = (0.02, 0.2),
        foreground: bool = False,
        p: float = 1.0,
    ) -> None:
        super().__init__(p)
        lone = isinstance(textures, Image.Image) or getattr(textures, "ndim", 0) == 3
        self._textures: Any = [textures] if lone else textures
        count = len(self._textures) if hasattr(self._textures, "__len__") else 0
        if isinstance(textures, str) or not count:
            raise ValueError(f"textures must be a list or dataset of images, got {textures!r}")
        # An opened file is read lazily, and forked workers would share its position.
        for each in self._textures if isinstance(self._textures, list | tuple) else ():
            picture = each[0] if isinstance(each, tuple | list) else each
            if isinstance(picture, Image.Image):
                picture.load()
        if not isinstance(area, list | tuple) or len(area) != 2:
            raise TypeError(f"area must be (least, most), got {area!r}")
        self.area = tuple(settings.share("area", each) for each in area)
        if not 0 < self.area[0] <= self.area[1]:
            raise ValueError(f"area must be (least, most) with 0 < least <= most, got {area!r}")
        self.foreground = settings.flag("foreground", foreground)

    def forward(self, *inputs: Any) -> Any:
        """The sample in `inputs` with a region retextured, and with that region's mask added."""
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
        if video or _is_coded(image) or is_label(values):
            raise TypeError(
                "RandomTextureReplace takes grey or RGB images, with or without alpha, in uint8, "
                f"uint16 or floats; got {image.mode if _is_coded(image) else values.dtype}{video}"
            )
        shape = *values.shape[:-3], *values.shape[-2:]
        allowed = self._foreground(flat_inputs, shape).to(values.device)
        if not self._applies():
            return {"image": None, "region": torch.zeros_like(allowed)}
        check_finite("the image", values)
        items = zip(values[None].flatten(0, -4), allowed[None].flatten(0, -3), strict=True)
        made, regions = zip(*(self._replaced(*item) for item in items), strict=True)
        replaced = torch.stack(made).view(values.shape)
        return {"image": image, "values": replaced, "region": torch.stack(regions).view(shape)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return (
            like(inpt, params["values"]) if inpt is not None and inpt is params["image"] else inpt
        )

    def _foreground(self, flat_inputs: list[Any], shape: tuple[int, ...]) -> Tensor:
        if not self.foreground:
            return torch.ones(shape, dtype=torch.bool, device="cpu")
        mask = next((values_of(each) for each in flat_inputs if is_mask(each)), None)
        if mask is None or mask.shape[: len(shape) - 2] != shape[:-2]:
            raise ValueError("foreground=True needs a tv_tensors.Mask for each image in the sample")
        return (indexable(mask) != 0).reshape(*shape[:-2], -1, *shape[-2:]).any(-3)

    def _replaced(self, image: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
        if not allowed.any():
            return image, allowed
        rng = RandomStream(None, image.device)
        share = self.area[0] + (self.area[1] - self.area[0]) * float(rng.uniform(1))
        scores = random_region(allowed.shape, share, allowed, rng, blobs=False)
        # The cut stays near the region, so only its bounding box is synthesized.
        spans = ((scores > -2).any(axis).nonzero()[:, 0] for axis in (1, 0))
        rows, columns = (slice(int(span[0]), int(span[-1]) + 1) for span in spans)
        box = ..., rows, columns
        drawn = self._textures[rng.integer(len(self._textures))]
        foreign = _foreign(drawn[0] if isinstance(drawn, tuple | list) else drawn, image[box])
        region = torch.zeros_like(allowed)
        region[box] = along_edges(scores[box], image[box], foreign)
        replaced = indexable(image).clone()
        replaced[box] = indexable(foreign).where(region[box], replaced[box])
        return replaced if replaced.dtype == image.dtype else replaced.view(image.dtype), region


def _is_coded(picture: Picture) -> bool:
    """Whether it is a PIL image in a mode such as palette or CMYK, rather than grey or RGB."""
    plain = ("L", "LA", "RGB", "RGBA", "F", "I;16", "I;16B")
    return isinstance(picture, Image.Image) and picture.mode not in plain


def _foreign(texture: Picture, part: Tensor) -> Tensor:
    """A new sample of the texture, in the shape and dtype of `part`, whose alpha it keeps."""
    if not isinstance(texture, Tensor | Image.Image) or colours_of(texture).ndim != 3:
        raise TypeError(
            f"textures must hold PIL images or tensors (C, H, W), got {type(texture).__name__}"
        )
    if isinstance(texture, Image.Image) and _is_coded(texture):
        texture = texture.convert("RGB")
    source = colours_of(texture).to(part.device)
    if is_label(source):
        raise TypeError(f"textures must be uint8, uint16 or floats, got {source.dtype}")
    index = fresh_maps(source[None], part.shape[1:], None)[0]
    values = indexable(source).flatten(1)[:, index]
    values = to_amount(values if values.dtype == source.dtype else values.view(source.dtype))
    if len(values) != len(part):
        if max(len(values), len(part)) > 4:
            raise ValueError(f"a texture has {len(values)} channels, but the image has {len(part)}")
        colours, (own, alpha) = split_alpha(values)[0], split_alpha(to_amount(part))
        colours = colours.mean(0, keepdim=True) if len(own) == 1 else colours
        values = torch.cat([colours.expand_as(own).to(alpha.dtype), alpha])
    return from_amount(values, part.dtype)
