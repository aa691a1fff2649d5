"""The usual ways to make a defect. Each takes an image `(C, H, W)`, and returns it with a mask."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import v2

from torchtex._ops.images.boxes import bounding_box

from .defects import Defect
from .transfer import RandomDefectTransfer


class CopyPaste:
    """An example's marked pixels, mirrored, resized and turned, at any place where they fit."""

    def __init__(
        self,
        examples: Sequence[tuple[Tensor, Tensor]],
        count: Sequence[int] = (1, 1),
        degrees: float = 0,
        stretch: float = 1,
    ) -> None:
        self.count, self.degrees, self.stretch = count, degrees, stretch
        self.patches = [
            bounding_box(mask).view(torch.cat([image.expand(3, -1, -1), mask[None]]))
            for image, mask in examples
            if mask.any()
        ]
        self.mirror = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def __call__(self, image: Tensor) -> tuple[Tensor, Tensor]:
        marked = torch.zeros_like(image[0], dtype=torch.bool)
        for _ in range(int(_uniform(self.count[0], self.count[1] + 1))):
            patch = self.mirror(self.patches[int(_uniform(0, len(self.patches)))])
            scale, ratio = 2 ** _uniform(-0.5, 0.5), self.stretch ** _uniform(-0.5, 0.5)
            shape = patch.shape[1] * scale * ratio, patch.shape[2] * scale / ratio
            patch = F.interpolate(patch[None], [math.ceil(n) for n in shape], mode="bicubic")[0]
            image, mask = _paste(image, patch.clamp(0, 1), _uniform(-1, 1) * self.degrees)
            marked |= mask
        return image, marked


class UnblendedTransfer(RandomDefectTransfer):
    """Pastes the marked pixels as they are, in the poses and places that its base would choose."""

    def _blended(self, defect: Defect, old: Tensor, black: float) -> tuple[Tensor, Tensor]:
        return defect.colours, defect.mask


class CutPaste:
    """Li et al. 2021: a recoloured rectangle of the image, or a thin turned one, put elsewhere."""

    def __init__(self, area: Sequence[float] = (0.02, 0.15), jitter: float = 0.1) -> None:
        self.area, self.recolour = area, v2.ColorJitter(jitter, jitter, jitter, min(jitter, 0.1))

    def __call__(self, image: Tensor) -> tuple[Tensor, Tensor]:
        side, angle = image.shape[-1], 0.0
        if _uniform(0, 1) < 0.5:
            area, ratio = _uniform(*self.area) * side**2, math.exp(_uniform(-1.2, 1.2))
            shape = math.sqrt(area * ratio), math.sqrt(area / ratio)
        else:  # The paper gives a scar's size in an image of 256 pixels.
            shape = _uniform(10, 25) * side / 256, _uniform(2, 16) * side / 256
            angle = _uniform(-45, 45)
        patch = self.recolour(v2.RandomCrop([min(math.ceil(n), side) for n in shape])(image))
        return _paste(image, torch.cat([patch, torch.ones_like(patch[:1])]), angle)


class PerlinBlend:
    """Zavrtanik et al. 2021 (DRAEM): a foreign texture, blended in where Perlin noise is high."""

    def __init__(
        self, textures: Sequence[Tensor], opacity: Sequence[float] = (0.2, 1), octaves: int = 6
    ) -> None:
        self.textures, self.opacity, self.octaves = textures, opacity, octaves
        self.vary = v2.Compose([v2.ColorJitter(0.5, 0.5, 0.5, 0.2), v2.RandomInvert(0.3)])

    def __call__(self, image: Tensor) -> tuple[Tensor, Tensor]:
        side, mask = image.shape[-1], torch.tensor(False)
        while not mask.any():  # Coarse noise often stays below the threshold.
            noise = _perlin_noise(side, *(2 ** torch.randint(self.octaves, (2,))).tolist())
            mask = v2.functional.rotate(noise[None], _uniform(-90, 90))[0] > 0.5
        texture = self.textures[int(torch.randint(len(self.textures), ()))]
        texture = self.vary(v2.RandomResizedCrop(side)(texture).clamp(0, 1))
        texture = texture.mean(0, keepdim=True) if len(image) == 1 else texture
        return image.lerp(texture, _uniform(*self.opacity) * mask), mask


def _paste(image: Tensor, patch: Tensor, degrees: float) -> tuple[Tensor, Tensor]:
    """The square image with the `patch`, whose last channel is its mask, at a random place."""
    side = image.shape[-1]
    patch = v2.functional.rotate(patch, degrees, expand=True)[:, :side, :side]
    top, left = (int(_uniform(0, side - n + 1)) for n in patch.shape[1:])
    patch = F.pad(patch, (left, side - left - patch.shape[2], top, side - top - patch.shape[1]))
    mask = patch[-1] >= 0.5
    return patch[: len(image)].where(mask, image), mask


def _perlin_noise(side: int, rows: int, columns: int) -> Tensor:
    """`(side, side)`, from -1 to 1: random slopes at the corners of cells, smoothly blended."""
    angles = 2 * math.pi * torch.rand(rows + 1, columns + 1)
    y, x = (torch.arange(side) * count / side for count in (rows, columns))
    noise = torch.zeros(side, side)
    for row in (y.long()[:, None], y.long()[:, None] + 1):
        for column in (x.long(), x.long() + 1):
            down, across, angle = y[:, None] - row, x - column, angles[row, column]
            noise += _fade(down) * _fade(across) * (down * angle.sin() + across * angle.cos())
    return math.sqrt(2) * noise


def _fade(distance: Tensor) -> Tensor:
    near = 1 - distance.abs()
    return near**3 * (6 * near**2 - 15 * near + 10)


def _uniform(least: float, most: float) -> float:
    return least + (most - least) * float(torch.rand(()))
