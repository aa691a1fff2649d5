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

from torchtex.io._atomic import atomic_path, check_destination


class _Format(NamedTuple):
    name: str
    channels: tuple[int, ...] | None  # None: any number
    longest_side: int
    deep: bool = False  # holds 16 bits a channel


_JPEG = _Format("JPEG", (1, 3), 65_500)
_TIFF = _Format("TIFF", None, 2**32 - 1, deep=True)
_FORMATS = {
    ".png": _Format("PNG", (1, 2, 3, 4), 1_000_000, deep=True),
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
    """Write an image in the format its extension names, whole or not at all.

    Args:
        image: (C, H, W) or (H, W), on any device. uint8 goes to every format and uint16 to PNG
            and TIFF. Floats stay floats in TIFF; elsewhere they are clamped to [0, 1] and rounded
            to 8 bits. Booleans become 0 and 255. Signed integers are labels: PNG and TIFF hold
            them as uint8 or uint16, whichever fits.
        path: Ends in .png, .tif, .tiff, .jpg, .jpeg, .webp, .bmp, .tga or .gif, in any case.

    Raises:
        ValueError: The format cannot hold the image's depth, channels, size or values.
        TypeError: `image` is not a tensor of one of the types above.
        OSError: The file cannot be written.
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
        _encode(pixels, _format(path), file)


def stored_pixels(image: Tensor, path: str | os.PathLike[str]) -> np.ndarray:
    """Contiguous `(H, W, C)`, in the dtype that the file will have."""
    stored = _to_stored(image.detach().cpu().to_dense(), _format(path), path)
    planes = stored.numpy(force=True).reshape(-1, *image.shape[-2:])
    # ascontiguousarray would keep odd strides on sides of length one, which imagecodecs refuses.
    return planes.transpose(1, 2, 0).copy(order="C")


def is_tiff(path: str | os.PathLike[str]) -> bool:
    return _format(path) is _TIFF


def check_writable(
    path: str | os.PathLike[str],
    *,
    dtype: torch.dtype,
    channels: int,
    size: tuple[int, int] | None = None,
) -> None:
    """Raise what `write_image` would for such an image, short of looking at its values."""
    form = _format(path)
    _check_dtype(dtype, form, path)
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
    """The most widely read format that holds the image `(C, H, W)` or `(H, W)` exactly."""
    many_channels = image.ndim == 3 and len(image) > 4
    return ".tif" if image.is_floating_point() or many_channels else ".png"


def deepest_dtype(path: str | os.PathLike[str]) -> torch.dtype:
    """The finest integer dtype that the path's format holds."""
    return torch.uint16 if _format(path).deep else torch.uint8


def _format(path: str | os.PathLike[str]) -> _Format:
    suffix = Path(path).suffix
    if suffix.lower() not in _FORMATS:
        raise ValueError(
            f"cannot write {path}: the extension must be one of {', '.join(_FORMATS)}, "
            f"got {suffix!r}"
        )
    return _FORMATS[suffix.lower()]


def _check_dtype(dtype: torch.dtype, form: _Format, path: str | os.PathLike[str]) -> None:
    if dtype.is_floating_point or dtype in (torch.uint8, torch.bool):
        return
    if dtype != torch.uint16 and dtype not in _LABEL_DTYPES:
        raise TypeError(
            f"image must be uint8, uint16, bool, floating point or signed integer, got {dtype}"
        )
    if not form.deep:
        raise ValueError(
            f"cannot write {path}: {form.name} holds 8 bits a channel, too few for {dtype}; "
            "use .png or .tif"
        )


def _to_stored(image: Tensor, form: _Format, path: str | os.PathLike[str]) -> Tensor:
    """Convert to the dtype the file will have."""
    if image.dtype == torch.bool:
        return image.to(torch.uint8) * 255
    if image.dtype in _LABEL_DTYPES:
        return _narrow_labels(image, path)
    if not image.is_floating_point():
        return image
    if image.dtype != torch.float64:
        image = image.float()
    if form is _TIFF:
        return image
    if image.isnan().any():
        raise ValueError(
            f"cannot write {path}: the image contains NaN, which {form.name} cannot hold; use .tif"
        )
    return image.clamp(0, 1).mul_(255).round_().to(torch.uint8)


def _narrow_labels(labels: Tensor, path: str | os.PathLike[str]) -> Tensor:
    low, high = int(labels.min()), int(labels.max())
    if low < 0 or high > 65_535:
        raise ValueError(
            f"cannot write {path}: integer labels must lie between 0 and 65535, got {low} to "
            f"{high}; convert them to float64 and use .tif"
        )
    return labels.to(torch.uint8 if high <= 255 else torch.uint16)


def _encode(pixels: np.ndarray, form: _Format, file: BinaryIO) -> None:
    """Write contiguous (H, W, C) pixels."""
    channels = pixels.shape[2]
    if channels == 1:
        pixels = pixels[..., 0]
    if form is _TIFF:
        tifffile.imwrite(file, pixels, **tiff_options(channels, pixels.nbytes))
    elif form.name == "PNG":  # Pillow has no 16-bit colour
        file.write(imagecodecs.png_encode(pixels))
    elif form.name == "BMP" and channels == 4:  # Pillow's header marks alpha as padding
        file.write(imagecodecs.bmp_encode(pixels))
    else:
        Image.fromarray(pixels).save(file, form.name, **_PILLOW_OPTIONS.get(form.name, {}))


def tiff_options(channels: int, size_in_bytes: int) -> dict[str, Any]:
    # The layout is spelled out because tifffile would otherwise guess it from the shape.
    return {
        "photometric": "rgb" if channels in (3, 4) else "minisblack",
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha"] if channels in (2, 4) else None,
        "compression": "zlib",
        "bigtiff": size_in_bytes > 2**32 - 2**25,
        "metadata": None,
    }
