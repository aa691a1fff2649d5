"""Writing a picture that arrives tile by tile."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, product

import tifffile
import torch
from torch import Tensor

from torchtex.io._atomic import atomic_path
from torchtex.io._write import is_tiff, stored_pixels, tiff_options, write_image

TILE = 1024


def write_tiles(
    tiles: Iterator[Tensor],
    shape: Sequence[int],
    path: str | os.PathLike[str],
    progress: Callable[[float], object],
) -> None:
    """Write a picture of `shape` from its tiles `(C, TILE, TILE)`, which arrive row by row.

    A TIFF is written tile by tile, in bounded memory. Other formats are assembled first.
    """
    corners = list(product(*(range(0, side, TILE) for side in shape)))
    first = next(tiles)

    def with_progress() -> Iterator[Tensor]:
        for number, tile in enumerate(chain([first], tiles), 1):
            progress(number / len(corners))
            yield tile

    # Labels are assembled too, since their largest value decides the file's depth.
    labels = first.dtype.is_signed and not first.is_floating_point()
    if len(corners) == 1 or labels or not is_tiff(path):
        whole = torch.empty(*first.shape[:-2], *shape, dtype=first.dtype, device="cpu")
        for tile, (top, left) in zip(with_progress(), corners, strict=True):
            whole[..., top : top + TILE, left : left + TILE] = tile
        write_image(whole, path)
        return
    pixel = stored_pixels(first[..., :1, :1], path)
    options = tiff_options(pixel.size, pixel.nbytes * shape[0] * shape[1])
    options |= {"shape": (*shape, *pixel.shape[2:]), "dtype": pixel.dtype, "tile": (TILE, TILE)}
    with atomic_path(path) as temporary:
        stored = (stored_pixels(tile, path) for tile in with_progress())
        tifffile.imwrite(temporary, stored, maxworkers=1, **options)
