"""The size past which an image is refused before any memory is taken for it."""

import os

_VARIABLE = "TORCHTEX_MAX_PIXELS"
_DEFAULT = 2**28  # 16,384 x 16,384


def check_pixels(name: str, *shape: int) -> None:
    """Refuse a picture of this shape, channels aside, if it is past the limit."""
    setting = os.environ.get(_VARIABLE, str(_DEFAULT))
    if not setting.isdecimal():
        raise ValueError(f"{_VARIABLE} must be a whole number of pixels, got {setting!r}")
    pixels = 1
    for side in shape:
        pixels *= side
    if pixels > int(setting):
        raise ValueError(
            f"{name} is {' x '.join(map(str, shape))}, past the limit of {int(setting):,} pixels; "
            f"make it smaller, or raise the limit with the environment variable {_VARIABLE}"
        )
