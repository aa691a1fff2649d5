"""A fresh sample of the same texture."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtex._graphcut.grid.solver import Canvases
from torchtex._graphcut.image import GraphcutSynthesis
from torchtex._graphcut.patch_size import TextureScale
from torchtex._graphcut.settings import Settings
from torchtex._ops.checks import settings
from torchtex._ops.checks.settings import Size
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import check_finite, in_chunks, indexable, to_amount
from torchtex._ops.execution import eager, solving
from torchtex._ops.images.boxes import block_sums
from torchtex._ops.images.elements import SMALLEST_ELEMENT
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream, draw_seed
from torchtex._released import public
from torchtex.transforms._base import Picture, TextureTransform, changed, colours_of

# A sample copies from a part of the image this many times its side. More is slower but varied.
_REGION = 1.3
# The largest share of a sample's side in one patch. More would leave little but a crop, and less
# makes more seams.
_PATCH = 0.6
# Seams go round elements of about this share of a sample's side. More suits coarser textures.
_ELEMENT = 0.11
# From these sides on, patches are placed and cut at a half and at a third of the resolution. That
# is faster, with coarser seams.
_REDUCED = (96, 192)
# A cached map is larger than a sample by one part in this many. Fewer parts give windows that vary
# more, and take more memory.
_SPARE = 8
# An image is identified by this many of its rows and columns. More is slower, and collides less.
_HASHED = 64


@public
class RandomResynthesis(TextureTransform):
    """A fresh sample of the image's texture, by graphcut synthesis.

    The first image is synthesized; further images and masks of the sample copy the same pixels, so
    labels stay labels. Each item of a batch gets its own sample, and a video's frames share one.

    Args:
        size: The output's side, or `(height, width)`.
        p: The chance of being applied. Otherwise the sample is returned as it is, at its own size.
        crop: Where it is not applied, take a random crop of `size`, so that samples can be batched.
            An image that is too small for that is always synthesized.
        cache: How many coordinate maps to keep for each image. A sample is then a random window of
            one of them, which costs only the copy. See `precompute`.
        cache_bytes: The most that each process keeps; maps beyond that are made when needed.

    >>> RandomResynthesis(48)(torch.rand(3, 32, 40)).shape
    torch.Size([3, 48, 48])
    """

    crop = False  # for transforms that were pickled without it

    def __init__(
        self,
        size: Size,
        *,
        p: float = 1.0,
        crop: bool = False,
        cache: int = 0,
        cache_bytes: int = 2**30,
    ) -> None:
        super().__init__(p)
        self.size = settings.height_width("size", size)
        self.crop = settings.flag("crop", crop)
        self.cache = settings.whole("cache", cache, 0)
        self.cache_bytes = settings.whole("cache_bytes", cache_bytes, 0)
        self._maps: dict[int, np.ndarray] = {}

    def precompute(self, images: Iterable[Picture]) -> None:
        """Fill the cache, so that a DataLoader's workers start with it in every epoch.

        The images must be as this transform will see them, so put it first.
        """
        if not self.cache:
            raise ValueError("precompute needs a cache; pass cache=4, say")
        for picture in images:
            for image in _items(colours_of(self._images([picture])[0])):
                for number in range(self.cache):
                    self._cached(image, number)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        super().check_inputs(flat_inputs)
        self._warn_of_plain_masks(flat_inputs, self._needs_transform_list(flat_inputs))

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        colours = colours_of(self._images(flat_inputs)[0])
        applies = self._applies()
        if not (applies or self.crop):
            return {"index": None}
        fits = all(
            side >= wanted for side, wanted in zip(colours.shape[-2:], self.size, strict=True)
        )
        if fits and not applies:
            maps = torch.stack([self._cropped(image) for image in _items(colours)])
        elif self.cache:
            maps = torch.stack([self._window(image) for image in _items(colours)])
        else:
            maps = fresh_maps(_items(colours), self.size, None)
        return {"index": maps.view(*colours.shape[:-3], *self.size)}

    def transform(self, inpt: Picture, params: dict[str, Any]) -> Picture:
        index = params["index"]
        return inpt if index is None else changed(inpt, lambda values: _copied(values, index))

    def _cropped(self, image: Tensor) -> Tensor:
        rows, columns = (
            torch.arange(wanted, device=image.device) + _integer(side - wanted + 1, None)
            for side, wanted in zip(image.shape[1:], self.size, strict=True)
        )
        return rows[:, None] * image.shape[2] + columns

    def _window(self, image: Tensor) -> Tensor:
        index = self._cached(image, _integer(self.cache, None)).to(image.device)
        top, left = (_integer(side // _SPARE + 1, None) for side in self.size)
        return index[top : top + self.size[0], left : left + self.size[1]]

    def _cached(self, image: Tensor, number: int) -> Tensor:
        """One of an image's maps. The image seeds it, so keeping it changes no sample."""
        key = _fingerprint(image, number)
        if key in self._maps:
            return torch.from_numpy(self._maps[key])
        size = [side + side // _SPARE for side in self.size]
        index = fresh_maps(image[None], size, torch.Generator("cpu").manual_seed(key))[0].cpu()
        if (len(self._maps) + 1) * index.nbytes <= self.cache_bytes:
            # As an array: a tensor would take a file descriptor on its way to a spawned worker.
            self._maps[key] = index.numpy()
        return index


def fresh_maps(images: Tensor, size: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """int32 `(B, *size)`: the flat place in `(B, C, H, W)` that each new sample's pixel copies."""
    reach, width = max(round(_REGION * max(size)), 64), images.shape[3]
    starts = [[_integer(max(n - reach, 0) + 1, generator) for n in x.shape[1:]] for x in images]
    pairs = zip(images.detach(), starts, strict=True)
    regions = torch.stack(
        [x[:, top : top + reach, left : left + reach] for x, (top, left) in pairs]
    )
    step = 1 + bisect_right(_REDUCED, min(*regions.shape[2:], *size))
    small = [-(-side // step) for side in size]
    regions = block_sums(to_amount(regions), (step, step)) if step > 1 else regions
    check_finite("image", regions)
    values_each = math.prod(small) + regions[0, 0].numel()
    grown = in_chunks(lambda some: _grown(some, small, generator), 2 * values_each, regions)
    rows, columns = grown.unbind(1)
    firsts = rows.new_tensor([top * width + left for top, left in starts]).view(-1, 1, 1)
    corners = firsts.add(columns.add(rows, alpha=width), alpha=step)
    lines = torch.stack([corners + across for across in range(step)], 3).flatten(2)
    places = torch.stack([lines + down * width for down in range(step)], 2).flatten(1, 2)
    return places[:, : size[0], : size[1]].contiguous()


@eager
def _grown(images: Tensor, shape: Sequence[int], generator: torch.Generator | None) -> Tensor:
    """int32 `(B, 2, *shape)`: the `coords` of a graphcut synthesis, without its costly extras.

    It measures neither the texture's elements nor the seams' energy, and repairs nothing.
    """
    patch = max(min(round(0.7 * min(images.shape[2:])), round(_PATCH * max(shape))), 4)
    scales = [TextureScale((), max(round(_ELEMENT * max(shape)), SMALLEST_ELEMENT))] * len(images)
    rng = RandomStream.of_seeds([draw_seed(generator) for _ in scales], images.device)
    with solving(images.device):
        chosen = _default_settings()._replace(patch_size=patch)
        canvases = Canvases(colour_maps([Source(images)]), scales, shape, chosen)
        canvases.cover(rng)
        return canvases.sampling_map().coords.int().transpose(0, 1)


@cache
def _default_settings() -> Settings:
    return GraphcutSynthesis()._settings(Settings)


def _items(images: Tensor) -> Tensor:
    return images[None].flatten(0, -4)


def _integer(stop: int, generator: torch.Generator | None) -> int:
    return int(torch.randint(stop, (), generator=generator, device="cpu"))


def _fingerprint(image: Tensor, number: int) -> int:
    down, across = (max(side // _HASHED, 1) for side in image.shape[1:])
    some = indexable(image.detach())[:, ::down, ::across].float().cpu().numpy()
    digest = hashlib.blake2b(some.tobytes() + repr((image.shape, number)).encode(), digest_size=7)
    return int.from_bytes(digest.digest())


def _copied(values: Tensor, index: Tensor) -> Tensor:
    """`values` `(*batch, ..., H, W)` at the flat places `(*batch, h, w)`."""
    batch, shape = index.shape[:-2], index.shape[-2:]
    if values.shape[: len(batch)] != batch or values.ndim < index.ndim:
        raise ValueError(
            f"the image is a batch of {tuple(batch)}, but beside it is one of shape "
            f"{tuple(values.shape)}; give it an item for each"
        )
    planes = values.reshape(batch.numel(), -1, values.shape[-2] * values.shape[-1])
    places = index.to(values.device).view(len(planes), 1, -1).long().expand(-1, planes.shape[1], -1)
    return planes.gather(2, places).view(*values.shape[:-2], *shape)
