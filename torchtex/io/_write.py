"""Tensors to image files."""

import os
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import Image
from torch import Tensor

from torchtex._ops.checks.tensors import to_amount
from torchtex.io._atomic import atomic_path, check_destination


class _Format(NamedTuple):
    name: str
    channels: tuple[int, ...] | None  # None: any number
    longest_side: int
    holds_16_bits: bool = False


_JPEG = _Format("JPEG", (1, 3), 65_500)
_TIFF = _Format("TIFF", None, 2**32 - 1, holds_16_bits=True)
_FORMATS = {
    ".png": _Format("PNG", (1, 2, 3, 4), 1_000_000, holds_16_bits=True),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".webp": _Format("WebP", (1, 2, 3, 4), 16_383),
    ".bmp": _Format("BMP", (1, 3, 4), 2**31 - 1),
    ".tga": _Format("TGA", (1, 2, 3, 4), 65_535),
    ".gif": _Format("GIF", (1, 3), 65_535),
}
IMAGE_SUFFIXES = tuple(_FORMATS)
_PILLOW_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True},  # exact keeps the colour under zero alpha
    "GIF": {"optimize": False},  # a trimmed grey palette would read back as RGB
}
_LABEL_DTYPES = (torch.int8, torch.int16, torch.int32, torch.int64)


def write_image(image: Tensor, path: str | os.PathLike[str]) -> None:
    """Write a tensor as an image file, in the format that the extension names.

    The write is atomic: if it fails or is interrupted, an existing file stays as it was.

    Args:
        image: `(C, H, W)` or `(H, W)` on any device, or a synthesizer's result. Every format
            holds uint8, and PNG and TIFF also hold uint16. Floats stay floats in TIFF; elsewhere
            they are clamped to [0, 1] and rounded to 8 bits. Booleans become 0 and 255. Signed
            integers are labels, which PNG and TIFF hold as uint8 or uint16, whichever fits.
        path: Ends in .png, .tif, .tiff, .jpg, .jpeg, .webp, .bmp, .tga or .gif, in any case. Its
            folder must exist.

    Raises:
        ValueError: The format cannot hold the image's depth, channels, size or values.
        TypeError: `image` is not a tensor of one of the types above.
        OSError: The file cannot be written.

    >>> import pathlib, tempfile
    >>> height_map = torch.rand(1, 24, 32)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "height.tif")
    ...     tt.io.write_image(height_map, path)
    ...     torch.equal(tt.io.read_image(path), height_map)
    True
    """
    if not isinstance(image, Tensor):
        raise TypeError(f"image must be a tensor, got {type(image).__name__}")
    if image.ndim not in (2, 3) or image.numel() == 0:
        raise ValueError(
            f"image must be (C, H, W) or (H, W) and not empty, got shape {tuple(image.shape)}"
        )
    channels, height, width = (1, *image.shape)[-3:]
    check_writable(path, dtype=image.dtype, channels=channels, size=(height, width))
    pixels = stored_pixels(image, path)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        _encode(pixels, channels, _format(path), file)


def stored_pixels(image: Tensor, path: str | os.PathLike[str]) -> np.ndarray:
    """The image as encoders take it: `(H, W, C)`, or `(H, W)` if grey, in the file's dtype."""
    stored = _to_file_dtype(image.detach().cpu().to_dense(), path)
    pixels = stored.reshape(-1, *image.shape[-2:]).permute(1, 2, 0).squeeze(2).numpy(force=True)
    # ascontiguousarray would keep odd strides on sides of length one, which imagecodecs refuses.
    return pixels.copy(order="C")


def is_tiff(path: str | os.PathLike[str]) -> bool:
    return _format(path) is _TIFF


def check_writable(
    path: str | os.PathLike[str],
    *,
    dtype: torch.dtype,
    channels: int,
    size: tuple[int, int] | None = None,
) -> None:
    """Raise the errors of `write_image` that do not depend on the image's values."""
    form = _format(path)
    needs_16_bits = dtype == torch.uint16 or dtype in _LABEL_DTYPES
    if not (needs_16_bits or dtype.is_floating_point or dtype in (torch.uint8, torch.bool)):
        raise TypeError(f"image must be uint8, uint16, bool, float or signed integer, got {dtype}")
    if needs_16_bits and not form.holds_16_bits:
        raise ValueError(
            f"cannot write {path}: {form.name} holds 8 bits, too few for {dtype}; use .png or .tif"
        )
    if form.channels is not None and channels not in form.channels:
        lost = "an alpha channel" if channels in (2, 4) else f"{channels} channels"
        remedy = ".png or .tif" if channels <= 4 else ".tif"
        raise ValueError(f"cannot write {path}: {form.name} cannot hold {lost}; use {remedy}")
    if size is not None and max(size) > form.longest_side:
        raise ValueError(
            f"cannot write {path}: {form.name} holds {form.longest_side:,} pixels a side at most, "
            f"got {size[0]} x {size[1]}; use .tif"
        )
    check_destination(path)


def lossless_suffix(image: Tensor) -> str:
    """`.png` if that holds the image `(C, H, W)` or `(H, W)` exactly, and `.tif` otherwise."""
    many_channels = image.ndim == 3 and len(image) > 4
    return ".tif" if image.is_floating_point() or many_channels else ".png"


def deepest_dtype(path: str | os.PathLike[str]) -> torch.dtype:
    """The finest integer dtype that the path's format holds."""
    return torch.uint16 if _format(path).holds_16_bits else torch.uint8


def _format(path: str | os.PathLike[str]) -> _Format:
    if (suffix := Path(path).suffix).lower() not in _FORMATS:
        known = f"one of {', '.join(_FORMATS)}"
        raise ValueError(f"cannot write {path}: the extension must be {known}; got {suffix!r}")
    return _FORMATS[suffix.lower()]


def _to_file_dtype(image: Tensor, path: str | os.PathLike[str]) -> Tensor:
    if image.dtype == torch.bool:
        return image.to(torch.uint8) * 255
    if image.dtype in _LABEL_DTYPES:
        return _narrow_labels(image, path)
    if not image.is_floating_point():
        return image
    if is_tiff(path):
        return to_amount(image)
    if image.isnan().any():
        name = _format(path).name
        raise ValueError(f"cannot write {path}: {name} cannot hold the image's NaN; use .tif")
    return to_amount(image).clamp(0, 1).mul_(255).round_().to(torch.uint8)


def _narrow_labels(labels: Tensor, path: str | os.PathLike[str]) -> Tensor:
    low, high = int(labels.min()), int(labels.max())
    if low < 0 or high > 65_535:
        raise ValueError(
            f"cannot write {path}: integer labels must lie between 0 and 65535, got {low} to "
            f"{high}; convert them to float64 and use .tif"
        )
    return labels.to(torch.uint8 if high <= 255 else torch.uint16)


def _encode(pixels: np.ndarray, channels: int, form: _Format, file: BinaryIO) -> None:
    if form is _TIFF:
        tifffile.imwrite(file, pixels, **tiff_options(channels, pixels.nbytes))
    elif form.name == "PNG":  # Pillow has no 16-bit colour
        file.write(imagecodecs.png_encode(pixels))
    elif form.name == "BMP" and channels == 4:  # Pillow's header marks alpha as padding
        file.write(imagecodecs.bmp_encode(pixels))
    else:
        Image.fromarray(pixels).save(file, form.name, **_PILLOW_OPTIONS.get(form.name, {}))


def tiff_options(channels: int, size_in_bytes: int) -> dict[str, Any]:
    """Arguments for `tifffile.imwrite`. Files near 4 GB or past it become BigTIFF."""
    # The layout is spelled out because tifffile would otherwise guess it from the shape.
    return {
        "photometric": "rgb" if channels in (3, 4) else "minisblack",
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha"] if channels in (2, 4) else None,
        "compression": "zlib",
        "bigtiff": size_in_bytes > 2**32 - 2**25,
        "metadata": None,
    }
