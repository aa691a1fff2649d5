"""The benchmark's inputs, at the usual area or a multiple of it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

import torchtex as tt

IMAGES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp", ".tga", ".gif"}
VIDEOS = {".mp4", ".mpg", ".avi", ".mov", ".mkv", ".webm"}
SAMPLES = Path(__file__).parents[2] / "samples"
SHIPPED = {
    "structured": ["cliff.jpg", "grass_to_rock.jpg"],
    "varying": ["grass_to_rock.jpg", "tissue_ihc.png"],
    "stationary": ["ballast.png", "stone_wall.png"],
    "oriented": ["brick.png"],
}


@dataclass(frozen=True)
class Data:
    """A folder's subfolder that is named for a kind of texture serves that kind."""

    folder: Path | None
    area: float
    device: str
    seed: int

    def files(self, kind: str, suffixes: Collection[str] = IMAGES) -> list[Path]:
        folder = self.subfolder(kind)
        found = [] if folder is None else sorted(folder.iterdir())
        found = [path for path in found if path.suffix.lower() in suffixes]
        return found or [SAMPLES / name for name in SHIPPED.get(kind, [])]

    def subfolder(self, kind: str) -> Path | None:
        if self.folder is not None and (self.folder / kind).is_dir():
            return self.folder / kind
        return self.folder

    def pictures(self, kind: str) -> Iterator[tuple[str, Tensor]]:
        return ((path.stem, load(path)) for path in self.some(self.files(kind)))

    def some(self, items: Sequence) -> Iterator:
        """Large runs are long, so they take the first item alone."""
        return islice(items, 1 if self.area > 1 else None)

    def side(self, usual: int, multiple: int = 1) -> int:
        return max(round(usual * self.area**0.5 / multiple), 1) * multiple

    def scaled(self, image: Tensor) -> Tensor:
        """`(..., H, W)` cropped to the area, or continued by its mirror images."""
        for axis in (-2, -1):
            side = image.shape[axis]
            places = torch.arange(self.side(side)) % (2 * side)
            image = image.index_select(axis, places.minimum(2 * side - 1 - places))
        return image

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)


def load(path: Path) -> Tensor:
    """Float RGB in [0, 1]."""
    image = tt.io.read_image(path)
    image = image if image.is_floating_point() else image.float() / torch.iinfo(image.dtype).max
    return (image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)).float().contiguous()
