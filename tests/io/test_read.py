import logging
import struct
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torchtex.io import read_image

FORMATS = ["PNG", "JPEG", "TIFF", "WEBP", "BMP", "TGA", "GIF"]
# Top, left, row step and column step of each interlacing pass.
ADAM7 = [
    (0, 0, 8, 8),
    (0, 4, 8, 8),
    (4, 0, 8, 4),
    (0, 2, 4, 4),
    (2, 0, 4, 2),
    (0, 1, 2, 2),
    (1, 0, 2, 1),
]


@pytest.fixture(autouse=True)
def silent(capfd, caplog):
    yield
    assert capfd.readouterr() == ("", "")
    assert not caplog.get_records("call")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ткань 布.Dat"


def noise(channels, bits=8):
    values = np.random.default_rng(0).integers(2**bits, size=(9, 11, channels))
    return values.astype(np.uint8 if bits <= 8 else np.uint16)


def assert_reads(path, expected):
    image = read_image(path)
    assert image.is_contiguous()
    np.testing.assert_array_equal(
        image.permute(1, 2, 0).numpy(), np.atleast_3d(expected), strict=True
    )


def assert_refused(path, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_image(path)
    assert str(path) in str(caught.value)
    assert "\n" not in str(caught.value)


def chunk(kind, body):
    return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)


def png(samples, bits, colour_type, *, interlaced=False, extra=b"", declared=None):
    def pack(row):
        digits = row.reshape(-1, 1) >> np.arange(bits)[::-1] & 1
        return b"\0" + np.packbits(digits).tobytes()

    passes = [samples[y::dy, x::dx] for y, x, dy, dx in ADAM7] if interlaced else [samples]
    rows = b"".join(pack(row) for part in passes for row in part if row.size)
    height, width = declared or samples.shape[:2]
    header = struct.pack(">IIBBBBB", width, height, bits, colour_type, 0, 0, interlaced)
    body = chunk(b"IHDR", header) + extra + chunk(b"IDAT", zlib.compress(rows))
    return b"\x89PNG\r\n\x1a\n" + body + chunk(b"IEND", b"")


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_png(path, colour_type, channels, bits, interlaced):
    samples = noise(channels, bits)
    path.write_bytes(png(samples, bits, colour_type, interlaced=interlaced))
    assert_reads(path, samples)


@pytest.mark.parametrize("interlaced", [False, True])
@pytest.mark.parametrize(("bits", "step"), [(1, 255), (2, 85), (4, 17)])
def test_png_low_depths_are_stretched(path, bits, step, interlaced):
    path.write_bytes(png(noise(1, bits), bits, 0, interlaced=interlaced))
    assert_reads(path, noise(1, bits) * step)


def test_png_palette(path):
    indices, palette = noise(1, 2), noise(4)[0, :4]
    colours = chunk(b"PLTE", palette[:, :3].tobytes())
    path.write_bytes(png(indices, 2, 3, extra=colours))
    assert_reads(path, palette[indices[..., 0], :3])
    path.write_bytes(png(indices, 2, 3, extra=colours + chunk(b"tRNS", palette[:, 3].tobytes())))
    assert_reads(path, palette[indices[..., 0]])


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (2, 3)])
def test_png_transparent_colour(path, colour_type, channels, bits):
    samples = noise(channels, bits)
    key = chunk(b"tRNS", samples[0, 0].astype(">u2").tobytes())
    path.write_bytes(png(samples, bits, colour_type, extra=key))
    alpha = (samples != samples[0, 0]).any(axis=2).astype(samples.dtype) * (2**bits - 1)
    assert_reads(path, np.dstack([samples, alpha]))


@pytest.mark.parametrize("damaged", [b"IHDR", b"tRNS", b"IDAT"])
def test_png_checksums(path, damaged):
    data = bytearray(png(noise(1), 8, 0, extra=chunk(b"tRNS", b"\0\7")))
    data[data.index(damaged) + 7] ^= 1
    path.write_bytes(data)
    assert_refused(path, "damaged")


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("form", ["PNG", "JPEG", "WEBP", "TIFF"])
def test_orientation(path, form, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise(3)).save(path, form, lossless=True)
    with Image.open(path) as plain:
        stored = Image.fromarray(np.asarray(plain))
    stored.getexif()[274] = orientation
    Image.fromarray(noise(3)).save(path, form, lossless=True, exif=exif)
    assert_reads(path, np.asarray(ImageOps.exif_transpose(stored)))


@pytest.mark.parametrize("form", ["PNG", "JPEG", "WEBP"])
@pytest.mark.parametrize("exif", [b"rubbish", b"II*\0\x08\0\0\0\x05\0\x12"])
def test_broken_exif_is_ignored(path, form, exif):
    Image.fromarray(noise(3)).save(path, form, exif=b"Exif\0\0" + exif)
    assert read_image(path).shape == (3, 9, 11)


@pytest.mark.parametrize(("form", "options"), [("JPEG", {"quality": 100}), ("TIFF", {})])
def test_cmyk(path, form, options):
    Image.new("CMYK", (8, 8), (255, 0, 55, 51)).save(path, form, **options)
    assert_reads(path, np.full((8, 8, 3), (0, 204, 160), np.uint8))


@pytest.mark.parametrize("form", ["PNG", "TIFF", "BMP", "TGA", "GIF"])
def test_palette_and_bilevel(path, form):
    image = Image.fromarray(noise(3)).quantize(16)
    image.save(path, form)
    assert_reads(path, np.asarray(image.convert("RGB")))
    bits = noise(1, 1)[..., 0]
    Image.fromarray(bits > 0).save(path, form, optimize=False)
    assert_reads(path, bits * 255)


@pytest.mark.parametrize("form", ["PNG", "TIFF", "WEBP", "GIF"])
def test_first_frame(path, form):
    first, second = Image.fromarray(noise(3)), Image.fromarray(~noise(3))
    first.save(path, form, save_all=True, append_images=[second], lossless=True)
    assert_reads(path, noise(3))


def test_animated_webp_frame_is_placed_on_its_canvas(path):
    frames = np.zeros((2, 20, 24, 4), np.uint8)
    frames[0, 6:10, 8:12], frames[1] = 200, 99
    first, second = map(Image.fromarray, frames)
    first.save(path, "WEBP", save_all=True, append_images=[second], lossless=True)
    assert_reads(path, frames[0])


def test_gif_transparency(path):
    indices, palette = noise(1, 2)[..., 0], noise(3)[0, :4]
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    image.save(path, "GIF", transparency=2)
    assert_reads(path, np.dstack([palette[indices], (indices != 2).astype(np.uint8) * 255]))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32", "float64"])
@pytest.mark.parametrize("channels", [3, 6])
@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"byteorder": "<", "bigtiff": True},
        {"byteorder": ">", "compression": "lzw"},
        {"tile": (16, 16)},
        {"planarconfig": "separate"},
    ],
)
def test_tiff_layouts(path, dtype, channels, options):
    pixels = noise(channels, 16).astype(dtype)
    stored = pixels.transpose(2, 0, 1) if "planarconfig" in options else pixels
    tifffile.imwrite(path, stored, photometric="rgb", **{"planarconfig": "contig", **options})
    assert_reads(path, pixels)


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (np.bool_([[0, 1]]), {"photometric": "miniswhite"}, np.uint8([[255, 0]])),
        (np.uint8([[0, 5]]), {"photometric": "miniswhite"}, np.uint8([[255, 250]])),
        (np.uint16([[0, 5]]), {"photometric": "miniswhite"}, np.uint16([[65535, 65530]])),
        (np.float32([[0, 5]]), {"photometric": "miniswhite"}, np.float32([[0, 5]])),
        (np.uint8([[1, 15]]), {"bitspersample": 4}, np.uint8([[17, 255]])),
        (np.uint16([[1, 4095]]), {"bitspersample": 12}, np.uint16([[16, 65535]])),
        (np.float16([[-1, 0.5]]), {}, np.float32([[-1, 0.5]])),
        (np.int16([[-7, 300]]), {}, np.float32([[-7, 300]])),
        (
            np.uint8([[[10, 20, 51, 51], [0, 0, 0, 0]]]),
            {"photometric": "rgb", "extrasamples": ["assocalpha"]},
            np.uint8([[[50, 100, 255, 51], [0, 0, 0, 0]]]),
        ),
        (
            np.uint8([[0, 1]]),
            {"photometric": "palette", "colormap": np.arange(768, dtype="u2").reshape(3, 256)},
            np.uint16([[[0, 256, 512], [1, 257, 513]]]),
        ),
        (
            np.full((16, 16, 3), (254, 0, 0), np.uint8),
            {"photometric": "rgb", "compression": "jpeg"},
            np.full((16, 16, 3), (254, 0, 0), np.uint8),
        ),
    ],
)
def test_tiff_conversions(path, stored, options, expected):
    tifffile.imwrite(path, stored, **options)
    assert_reads(path, expected)


@pytest.mark.parametrize(
    ("stored", "options", "message"),
    [
        (noise(3), {"photometric": "cielab"}, "CIELAB"),
        (np.zeros((2, 2), np.complex64), {}, "sample type"),
        (np.uint32([[0, 2**24 + 1]]), {}, "do not fit"),
        (np.zeros((2, 16, 16), np.uint8), {"volumetric": True}, "not a flat picture"),
    ],
)
def test_unsupported_tiff(path, stored, options, message):
    tifffile.imwrite(path, stored, **options)
    assert_refused(path, message)


@pytest.mark.parametrize("options", [{"tile": (16, 16)}, {"rowsperstrip": 3}])
def test_tiff_with_rows_missing(path, options):
    tifffile.imwrite(path, noise(3), compression="zlib", **options)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages.first.tags["ImageLength"].overwrite(48)
    assert_refused(path, "damaged")


@pytest.mark.parametrize("form", FORMATS)
def test_truncated(path, form):
    Image.fromarray(noise(3)).save(path, form)
    data = path.read_bytes()
    for length in (1, 4, 8, 13, 20, 40, len(data) // 2, len(data) - 30):
        path.write_bytes(data[:length])
        assert_refused(path, "cannot read")


def test_not_an_image(path):
    with pytest.raises(FileNotFoundError):
        read_image(path)
    path.touch()
    assert_refused(path, "is empty")
    Image.fromarray(noise(3)).save(path, "PPM")  # a format Pillow could read
    assert_refused(path, "not a PNG, JPEG")


@pytest.mark.parametrize(
    ("form", "options"),
    [
        *[(form, {}) for form in FORMATS],
        ("WEBP", {"lossless": True}),
        ("WEBP", {"xmp": b"forces the extended header"}),
        ("GIF", {"disposal": 2}),
    ],
)
def test_our_limit_applies_and_pillows_does_not(path, form, options, monkeypatch):
    Image.fromarray(noise(3)).save(path, form, **options)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setenv("TORCHTEX_MAX_PIXELS", "99")
    assert read_image(path).shape == (3, 9, 11)
    assert Image.MAX_IMAGE_PIXELS == 10
    monkeypatch.setenv("TORCHTEX_MAX_PIXELS", "98")
    assert_refused(path, "9 x 11, past the limit")


def test_small_files_that_declare_huge_pictures(path):
    path.write_bytes(png(noise(1), 8, 0, declared=(900_000, 800_000)))
    assert_refused(path, "900000 x 800000, past the limit")
    tifffile.imwrite(path, noise(3))
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages.first.tags["ImageWidth"].overwrite(2**31)
    assert_refused(path, "past the limit")


def test_many_channels_count_towards_the_limit(path, monkeypatch):
    tifffile.imwrite(path, noise(5), photometric="minisblack", planarconfig="contig")
    monkeypatch.setenv("TORCHTEX_MAX_PIXELS", "99")
    assert_refused(path, "2 x 9 x 11, past the limit")


def test_threads_stay_silent_and_leave_no_filters_behind(tmp_path):
    paths = [tmp_path / "a.png", tmp_path / "a.jpg"]
    paths[0].write_bytes(png(noise(3), 8, 2, interlaced=True))
    Image.fromarray(noise(3)).save(paths[1], exif=b"Exif\0\0II*\0\x08\0\0\0\x05\0\x12")
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert {image.shape for image in pool.map(read_image, paths * 50)} == {(3, 9, 11)}
    assert warnings.filters == before
    assert not logging.getLogger("imagecodecs").filters
