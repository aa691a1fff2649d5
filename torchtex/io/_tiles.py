"""Writing a picture that arrives tile by tile."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, product

import numpy as np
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
    """As `write_image`, from tiles `(C, TILE, TILE)` row by row. A TIFF never holds two at once."""
    corners = list(product(*(range(0, side, TILE) for side in shape)))
    first = next(tiles)

    def reported() -> Iterator[Tensor]:
        for number, tile in enumerate(chain([first], tiles), 1):
            progress(number / len(corners))
            yield tile

    # The depth of labels depends on all of their values.
    labels = first.dtype.is_signed and not first.is_floating_point()
    if len(corners) == 1 or labels or not is_tiff(path):
        whole = torch.empty(*first.shape[:-2], *shape, dtype=first.dtype, device="cpu")
        for tile, (top, left) in zip(reported(), corners, strict=True):
            whole[..., top : top + TILE, left : left + TILE] = tile
        write_image(whole, path)
        return
    pixel = stored_pixels(first[..., :1, :1], path)
    channels = pixel.shape[2]
    with atomic_path(path) as temporary:
        tifffile.imwrite(
            temporary,
            (
                np.squeeze(p, 2) if channels == 1 else p
                for p in (stored_pixels(t, path) for t in reported())
            ),
            shape=(*shape, channels) if channels > 1 else tuple(shape),
            dtype=pixel.dtype,
            tile=(TILE, TILE),
            maxworkers=1,
            **tiff_options(channels, pixel.nbytes * shape[0] * shape[1]),
        )
