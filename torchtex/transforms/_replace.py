"""A foreign texture in a random region."""

from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import from_amount, indexable, is_label, split_alpha, to_amount
from torchtex._ops.images.boxes import bounding_box
from torchtex._ops.random import RandomStream
from torchtex._released import public
from torchtex.transforms._base import Picture, colours_of
from torchtex.transforms._marking import RegionTransform, is_coded, pasted
from torchtex.transforms._regions import along_edges, random_region
from torchtex.transforms._resynthesis import fresh_maps


@public
class RandomTextureReplace(RegionTransform):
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
        super().__init__(foreground, p)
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
        self.area = settings.bounds("area", area, settings.share)

    def _changed(self, image: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
        rng = RandomStream(None, image.device)
        share = self.area[0] + (self.area[1] - self.area[0]) * float(rng.uniform(1))
        scores = random_region(allowed.shape, share, allowed, rng, blobs=False)
        # The cut stays near the region, so only its bounding box is synthesized.
        box = bounding_box(scores > -2).slices
        drawn = self._textures[rng.integer(len(self._textures))]
        foreign = _foreign(drawn[0] if isinstance(drawn, tuple | list) else drawn, image[:, *box])
        region = torch.zeros_like(allowed)
        region[box] = along_edges(scores[box], image[:, *box], foreign)
        return pasted(image, box, foreign, region[box]), region


def _foreign(texture: Picture, part: Tensor) -> Tensor:
    """A new sample of the texture, in the shape and dtype of `part`, whose alpha it keeps."""
    if not isinstance(texture, Tensor | Image.Image) or colours_of(texture).ndim != 3:
        raise TypeError(
            f"textures must hold PIL images or tensors (C, H, W), got {type(texture).__name__}"
        )
    if isinstance(texture, Image.Image) and is_coded(texture):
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
