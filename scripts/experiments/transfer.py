"""Real defects, moved onto other images without a visible edge.

It is not in the library, since it trains no better detectors than plain copy and paste.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import (
    check_finite,
    check_image,
    check_tensor,
    from_amount,
    indexable,
    is_label,
    split_alpha,
    to_amount,
)
from torchtex._ops.execution import solving
from torchtex._ops.images.boxes import Slices
from torchtex._ops.random import RandomStream
from torchtex.transforms._base import Picture, values_of
from torchtex.transforms._marking import RegionTransform, is_coded, pasted

from .blending import relit, within_seam
from .defects import Defect, Pose, black_level, cut_out, placed

_ATTEMPTS = 8  # to find a defect that has room; more is slower where none has
_BRIGHTEST = 1.5  # an image that stays below this has its white at 1, and any other has no limit


class RandomDefectTransfer(RegionTransform):
    """Moves real defects from a few marked images onto the first image, and returns their mask too.

    Each defect is mirrored, stretched, scaled and turned at random. It takes on the lighting and
    colour of its new surroundings, and keeps its contrast with them. A graph cut joins it through a
    margin of its own surroundings. One that touched its image's border stays on a border.

    The region is a bool `Mask` `(H, W)`, or `(B, H, W)` for a batch, of just the marked pixels in
    their new places. It is appended to a tuple, and added to a dict as "region"; a lone image
    becomes `(image, region)`. It is empty if the transform is not applied, or no defect finds room.
    Beyond the margin, no pixel changes, nor does a mask that the sample already has.

    Values must be amounts of light, with black at 0, so put this before `Normalize`.

    Args:
        examples: Pairs of an image and its mask, in which all but 0 marks a defect; or a dataset of
            them. They are read once, and those without a defect are passed over. They must show the
            surface at the magnification of the images to come.
        count: The least and the most defects to put into an image, from 1 up.
        degrees: The largest turn either way. Use 180 if the surface has no grain.
        scale: The least and the most that a defect is enlarged.
        stretch: The largest factor by which its ratio of height to width changes.
        margin: The width in pixels of the surroundings that show the lighting and hold the seam.
            Widen it if the defects have a halo that the masks leave out.
        foreground: Keep the defects where the sample's first `Mask` is not 0, and so off a dark
            background. A defect from a border then has room only where the mask reaches a border.
        p: The chance of being applied.
    """

    def __init__(
        self,
        examples: Iterable[Sequence[Picture]] | Dataset[Any],
        *,
        count: Sequence[int] = (1, 3),
        degrees: float = 0.0,
        scale: Sequence[float] = (0.7, 1.4),
        stretch: float = 1.8,
        margin: int = 6,
        foreground: bool = False,
        p: float = 1.0,
    ) -> None:
        super().__init__(foreground, p)
        self.count = settings.bounds("count", count, settings.whole)
        self.degrees = settings.amount("degrees", degrees)
        self.scale = settings.bounds("scale", scale, settings.amount)
        self.stretch = settings.amount("stretch", stretch)
        if self.stretch < 1:
            raise ValueError(f"stretch must be at least 1, which keeps the shape, got {stretch}")
        self.margin = settings.whole("margin", margin)
        with solving(torch.device("cpu")):
            found = [_defects_of(n, pair, self.margin) for n, pair in enumerate(_items(examples))]
        # As arrays: a tensor would take a file descriptor on its way to a spawned worker.
        self._examples = [
            [(x.colours.numpy(), x.mask.numpy(), x.ring.numpy(), x.black) for x in defects]
            for defects in found
            if defects
        ]
        if not self._examples:
            raise ValueError(
                f"none of the {len(found)} examples has a mask that marks a defect; a mask must "
                "be 0 but for the defects, and its alpha does not count"
            )

    def _changed(self, image: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
        rng, region = RandomStream(None, image.device), torch.zeros_like(allowed)
        colours = split_alpha(to_amount(check_image("the image", image).detach()))[0]
        black, (least, most) = black_level(colours), torch.stack(colours.aminmax()).tolist()
        limits = min(least, 0), max(most, 1) if most < _BRIGHTEST else math.inf
        for _ in range(self.count[0] + rng.integer(self.count[1] - self.count[0] + 1)):
            with solving(image.device):
                found = self._placed(colours, allowed & ~region, rng)
                if found is None:
                    break
                defect, box = found
                old, alpha = split_alpha(to_amount(image[:, *box]))
                new, shown = self._blended(defect, old, black)
                new = from_amount(torch.cat([new.clamp(*limits), alpha]), image.dtype)
            image = pasted(image, box, new, shown)
            region[box] |= defect.mask
        return image, region

    def _placed(
        self, colours: Tensor, allowed: Tensor, rng: RandomStream
    ) -> tuple[Defect, Slices] | None:
        for _ in range(_ATTEMPTS):
            if found := placed(self._drawn(colours, rng), self._pose(rng), allowed, rng):
                return found
        return None

    def _drawn(self, colours: Tensor, rng: RandomStream) -> Defect:
        """A random example's random defect, with the channels, dtype and device of `colours`."""
        defects = self._examples[rng.integer(len(self._examples))]
        *arrays, black = defects[rng.integer(len(defects))]
        own, mask, ring = (torch.from_numpy(each).to(colours.device) for each in arrays)
        own = own if len(own) == len(colours) else own.mean(0).expand(len(colours), -1, -1)
        return Defect(own.to(colours.dtype), mask, ring, black)

    def _pose(self, rng: RandomStream) -> Pose:
        turn, size, shape, *flips = rng.uniform(5).tolist()
        angle = math.radians(self.degrees) * (2 * turn - 1)
        scale = self.scale[0] * (self.scale[1] / self.scale[0]) ** size
        lengths = scale * self.stretch ** np.array([shape - 0.5, 0.5 - shape])
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[cos, -sin], [sin, cos]]) * np.where(np.less(flips, 0.5), 1, -1) * lengths

    def _blended(self, defect: Defect, old: Tensor, black: float) -> tuple[Tensor, Tensor]:
        """The colours `(C, h, w)` to put over the `old` ones, and where `(h, w)` they show."""
        new = relit(defect, old, black)
        return new, within_seam(new, old, defect.mask, defect.ring)


def _items(examples: Any) -> Iterable[Any]:
    if isinstance(examples, Dataset) and hasattr(examples, "__len__"):
        return (examples[n] for n in range(len(examples)))  # It need not stop by itself.
    if isinstance(examples, str) or not isinstance(examples, Iterable):
        raise TypeError(f"examples must be a list or dataset of (image, mask), got {examples!r}")
    return examples


def _defects_of(number: int, pair: Any, margin: int) -> list[Defect]:
    name = f"example {number}"
    if not isinstance(pair, tuple | list) or len(pair) < 2:
        raise TypeError(
            f"{name} must be a pair (image, mask), got {type(pair).__name__}; put even a single "
            "pair in a list"
        )
    image, mask = pair[:2]
    if isinstance(image, Image.Image):
        image = values_of(image.convert("RGB") if is_coded(image) else image)
    if isinstance(mask, Image.Image):
        mask = split_alpha(values_of(mask))[0]
    image = values_of(check_tensor(f"the image of {name}", image, {3: "(C, H, W)"})).detach()
    mask = values_of(check_tensor(f"the mask of {name}", mask, {2: "(H, W)", 3: "(C, H, W)"}))
    if is_label(image):
        raise TypeError(f"the image of {name} must be uint8, uint16 or floats, got {image.dtype}")
    if image.shape[1:] != mask.shape[-2:]:
        raise ValueError(
            f"{name} has an image of shape {tuple(image.shape)} and a mask of shape "
            f"{tuple(mask.shape)}; they must be (C, H, W) and (H, W)"
        )
    check_finite(f"the image of {name}", image)
    mask = (indexable(mask) != 0).reshape(-1, *mask.shape[-2:]).any(0).cpu()
    if mask.all():
        raise ValueError(f"the mask of {name} marks every pixel; it must be 0 around a defect")
    return cut_out(split_alpha(to_amount(image))[0].cpu(), mask, margin)
