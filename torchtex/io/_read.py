"""Image files to tensors.

Each decoder checks the declared size before decoding, and returns the pixels as stored,
(H, W) or (H, W, C), with the EXIF orientation that turns them upright.
"""

import logging
import math
import os
import re
import struct
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import BmpImagePlugin, GifImagePlugin, Image, JpegImagePlugin, TgaImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG
from torch import Tensor

from torchtex._ops.checks.limits import check_pixels

_Decoded = tuple[np.ndarray, int]

_ORIENTATION_TAG = 274
# TGA has no signature, so look for a valid palette flag and image type in a whole header.
_TGA_HEADER = rb".(\x01[\x01\x09]|[\x00\x01][\x02\x03\x0a\x0b]).{15}"
_TRUNCATED = "the file is truncated"
_LOCK = threading.Lock()  # warning and log filters belong to the whole process


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read a PNG, JPEG, TIFF, WebP, BMP, TGA or GIF file as a tensor `(C, H, W)`.

    Values are not scaled, and colour profiles are not applied. Every synthesizer takes the tensor
    as it is; divide by 255 if you need floats from an 8-bit file.

    Args:
        path: The file. Its content decides the format, whatever its extension.

    Returns:
        The first frame or page, turned upright by its EXIF orientation, contiguous and on the CPU.
        It has the file's depth (uint8, uint16, float32 or float64) and its channels: 1 for grey,
        2 for grey and alpha, 3 for RGB, 4 for RGBA, or any number from a TIFF. Palettes and CMYK
        become RGB.

    Raises:
        ValueError: The file is damaged, in another format, or past the pixel limit.
        OSError: The file cannot be opened; `FileNotFoundError` if it is missing.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "noise.jpg")
    ...     tt.io.write_image(torch.rand(3, 24, 32), path)
    ...     image = tt.io.read_image(path)
    >>> image.shape, image.dtype
    (torch.Size([3, 24, 32]), torch.uint8)
    """
    with Path(path).open("rb") as file:
        name = _identify(file.read(18), path)
        try:
            file.seek(0)
            pixels, orientation = _FORMATS[name][1](file)
        except MemoryError:
            raise
        except Exception as error:  # Decoders raise almost any type on damaged data.
            reason = " ".join(str(error).split()) or type(error).__name__
            raise ValueError(f"cannot read {path} as {name}: {reason}") from error
    planes = _upright(np.atleast_3d(pixels), orientation).transpose(2, 0, 1)
    # Always copy: the pixels may be read-only, or flipped along a side of length one.
    return torch.from_numpy(planes.copy(order="C"))


def _identify(head: bytes, path: str | os.PathLike[str]) -> str:
    for name, (signature, _) in _FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            return name
    reason = "not a PNG, JPEG, TIFF, WebP, BMP, TGA or GIF image" if head else "empty"
    raise ValueError(f"cannot read {path}: the file is {reason}")


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels


def _exif_orientation(block: bytes | memoryview | None) -> int:
    if block:
        # Cameras and editors often leave broken EXIF beside sound pixels.
        with _no_warnings(), suppress(Exception):
            exif = Image.Exif()
            exif.load(bytes(block))
            return int(exif.get(_ORIENTATION_TAG, 1))
    return 1


@contextmanager
def _no_warnings() -> Iterator[None]:
    with _LOCK, warnings.catch_warnings(action="ignore"):
        yield


@contextmanager
def _catch_log(name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs from this thread, which would otherwise reach stderr."""
    logger, thread = logging.getLogger(name), threading.get_ident()
    records: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        records.append(record)
        return False

    # The list is replaced, not edited, because another thread may be running through it.
    with _LOCK:
        logger.filters = [hold, *logger.filters]
    try:
        yield records
    finally:
        with _LOCK:
            logger.filters = [other for other in logger.filters if other is not hold]


class _StillGif(GifImagePlugin.GifImageFile):
    """A GIF reader that ignores the instruction to clear a frame before the next one.

    Only the first frame is read. Pillow would prepare to clear it while opening the file, which
    takes a frame's worth of memory and applies Pillow's own size limit.
    """

    disposal_method = property(lambda self: 0, lambda self, value: None)


def _decode_pillow(plugin: Callable[[BinaryIO], Image.Image], file: BinaryIO) -> _Decoded:
    # Image.open would try other formats too, and apply Pillow's size limit in place of ours.
    with _no_warnings():
        image = plugin(file)
    check_pixels("the picture", image.height, image.width)
    image.load()
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    return pixels, _exif_orientation(image.info.get("exif"))


def _decode_png(file: BinaryIO) -> _Decoded:
    data = file.read()
    if data[12:16] == b"IHDR" and len(data) >= 24:
        width, height = struct.unpack_from(">II", data, 16)
        check_pixels("the picture", height, width)
    chunks = dict(_png_chunks(memoryview(data)))
    with _catch_log("imagecodecs"):  # libpng logs a warning for every interlaced file.
        pixels = imagecodecs.png_decode(data)
    return pixels, _exif_orientation(chunks.get(b"eXIf"))


def _png_chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Each chunk's type and data, checked: libpng misses a cut-off end and a corrupt tRNS."""
    start, kind = 8, b""
    while kind != b"IEND":
        end = start + 8 + int.from_bytes(data[start : start + 4])
        if end + 4 > len(data):
            raise ValueError(_TRUNCATED)
        kind = bytes(data[start + 4 : start + 8])
        affects_pixels = kind[:1].isupper() or kind in (b"tRNS", b"eXIf")
        checksum = int.from_bytes(data[end : end + 4])
        if affects_pixels and zlib.crc32(data[start + 4 : end]) != checksum:
            raise ValueError("the file is damaged (a checksum does not match)")
        yield kind, data[start + 8 : end]
        start = end + 4


def _decode_webp(file: BinaryIO) -> _Decoded:
    # Pillow's WebP plugin would apply Pillow's size limit, however the file is opened.
    data = file.read()
    chunks = dict(_webp_chunks(memoryview(data)))
    check_pixels("the picture", *_webp_size(data))
    return imagecodecs.webp_decode(data, index=0), _exif_orientation(chunks.get(b"EXIF"))


def _webp_chunks(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    start, end = 12, 8 + int.from_bytes(data[4:8], "little")
    if end > len(data):
        raise ValueError(_TRUNCATED)
    while start < end:
        length = int.from_bytes(data[start + 4 : start + 8], "little")
        yield bytes(data[start : start + 4]), data[start + 8 : start + 8 + length]
        start += 8 + length + length % 2


def _webp_size(data: bytes) -> tuple[int, int]:
    """Height and width from an extended, lossless or lossy header."""
    if data[12:16] == b"VP8X":
        return int.from_bytes(data[27:30], "little") + 1, int.from_bytes(data[24:27], "little") + 1
    if data[12:16] == b"VP8L":
        bits = int.from_bytes(data[21:25], "little")
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1
    if data[12:16] == b"VP8 ":
        width, height = struct.unpack_from("<HH", data, 26)
        return height & 0x3FFF, width & 0x3FFF
    raise ValueError("the file is damaged (no picture header)")


def _decode_tiff(file: BinaryIO) -> _Decoded:
    with _catch_log("tifffile") as log, _catch_log("imagecodecs"), tifffile.TiffFile(file) as tiff:
        # tifffile logs a broken tag and goes on with a default, which can give wrong pixels.
        if not tiff.pages or any(record.levelno >= logging.ERROR for record in log):
            raise ValueError("the file is damaged or truncated (its tags cannot be read)")
        page = tiff.pages.first
        _check_tiff(page, tiff.filehandle.size)
        # The shape is (planes, depth, H, W, samples), where planes or samples is 1.
        stored = page.asarray(squeeze=False, maxworkers=1)
        samples = np.moveaxis(stored[:, 0], 0, -1).reshape(*stored.shape[2:4], -1)
        return _tiff_colours(samples, page), int(page.tags.valueof(_ORIENTATION_TAG, 1))


def _check_tiff(page: tifffile.TiffPage, file_size: int) -> None:
    for name, *size in (
        ("the picture", page.imagelength, page.imagewidth),
        ("a tile", page.tilelength, page.tilewidth),
    ):
        check_pixels(name, *size)
        # A header can ask for 65,535 channels, so those past RGBA count towards the limit.
        check_pixels(f"{name}, in layers of four channels,", -(-page.samplesperpixel // 4), *size)
    if page.imagedepth != 1 or page.tiledepth != 1 or 0 in page.shaped:
        raise ValueError(f"the first page is not a flat picture: its shape is {page.shape}")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise ValueError("its sample type is not supported; save it as integers or floats")
    if len(page.dataoffsets) < math.prod(page.chunked):  # tifffile would fill the rest with black
        raise ValueError("the file is damaged (part of the picture is missing)")
    for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
        if offset + length > file_size:
            raise ValueError(_TRUNCATED)


def _tiff_colours(samples: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    """Turn (H, W, S) samples into grey or RGB, followed by any extra channels."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        return _tiff_palette(samples, page)
    pixels = _full_range(samples, page.bitspersample)
    if page.extrasamples[-1:] == (EXTRASAMPLE.ASSOCALPHA,):
        pixels = _straight_alpha(pixels)
    if page.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[2] >= 4:
        return _cmyk_to_rgb(pixels)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        # Floats have no white level, and a missing tag also shows as min-is-white.
        if pixels.dtype.kind == "u" and "PhotometricInterpretation" in page.tags:
            pixels[..., 0] = ~pixels[..., 0]
        return pixels
    jpeg_gave_rgb = (
        page.photometric == PHOTOMETRIC.YCBCR
        and page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
        and page.planarconfig == PLANARCONFIG.CONTIG
    )
    if jpeg_gave_rgb or page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB):
        return pixels
    space = getattr(page.photometric, "name", page.photometric)
    raise ValueError(f"its colour space, {space}, is not supported; save it as RGB")


def _tiff_palette(samples: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    if page.colormap is None:
        raise ValueError("the file is damaged (no palette)")
    palette = page.colormap.T
    # Palettes are stored in 16 bits; writers widen 8-bit ones by 1, 256 or 257.
    if palette.max() < 256:
        palette = palette.astype(np.uint8)
    elif not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    extra = _rescale(samples[..., 1:], page.bitspersample, palette.dtype)
    return np.dstack([palette.take(samples[..., 0], axis=0), extra])


def _full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Stretch unsigned samples to 8 or 16 bits; keep the values of all others, as floats."""
    if samples.dtype.kind == "f":
        return samples.astype(np.promote_types(samples.dtype, np.float32), copy=False)
    if isinstance(bits, tuple):  # RGB565, which tifffile has already stretched
        return samples
    if samples.dtype.kind in "bu" and bits <= 16:
        return _rescale(samples, bits, np.dtype(np.uint8 if bits <= 8 else np.uint16))
    if max(-int(samples.min()), int(samples.max())) > 2**24:
        raise ValueError(f"its {bits}-bit integers do not fit float32; save it as 16-bit or float")
    return samples.astype(np.float32)


def _rescale(samples: np.ndarray, bits: int, dtype: np.dtype) -> np.ndarray:
    old, new = 2**bits - 1, _white(dtype)
    if old != new:
        samples = (samples.astype(np.uint32) * new + old // 2) // old
    return samples.astype(dtype, copy=False)


def _straight_alpha(pixels: np.ndarray) -> np.ndarray:
    alpha = pixels[..., -1:]
    with np.errstate(all="ignore"):
        colour = np.where(alpha > 0, pixels[..., :-1] / alpha, 0)
    return np.dstack([_from_unit(colour, pixels.dtype), alpha])


def _cmyk_to_rgb(pixels: np.ndarray) -> np.ndarray:
    light = 1 - pixels[..., :4] / _white(pixels.dtype)
    return np.dstack([_from_unit(light[..., :3] * light[..., 3:], pixels.dtype), pixels[..., 4:]])


def _from_unit(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "u":
        values = np.rint(values.clip(0, 1) * _white(dtype))
    return values.astype(dtype)


def _white(dtype: np.dtype) -> int:
    return np.iinfo(dtype).max if dtype.kind == "u" else 1


# For each format, a pattern that matches the start of a file, and the decoder.
_FORMATS: dict[str, tuple[bytes, Callable[[BinaryIO], _Decoded]]] = {
    "PNG": (rb"\x89PNG\r\n\x1a\n", _decode_png),
    "TIFF": (rb"II[*+]\0|MM\0[*+]", _decode_tiff),
    "WebP": (rb"RIFF....WEBP", _decode_webp),
    "JPEG": (rb"\xff\xd8\xff", partial(_decode_pillow, JpegImagePlugin.JpegImageFile)),
    "GIF": (rb"GIF8[79]a", partial(_decode_pillow, _StillGif)),
    "BMP": (rb"BM", partial(_decode_pillow, BmpImagePlugin.BmpImageFile)),
    "TGA": (_TGA_HEADER, partial(_decode_pillow, TgaImagePlugin.TgaImageFile)),
}
