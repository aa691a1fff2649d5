"""Checks of the settings that modules are built with."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import TypeVar

from torchtex._ops.checks.limits import check_pixels

Number = TypeVar("Number", int, float)
Size = int | Sequence[int]
Wrap = bool | Sequence[bool]


def whole(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {_shown(value)}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def even(name: str, value: object) -> int:
    number = whole(name, value, 2)
    if number % 2:
        raise ValueError(f"{name} must be even, got {value}; use {number - 1} or {number + 1}")
    return number


def element_size(value: object) -> int | None:
    return None if value is None else whole("element_size", value)


def amount(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {_shown(value)}")
    if not math.isfinite(value) or value < 0:
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    if not amount(name, value):
        raise ValueError(f"{name} must be above 0, got {value}")
    return amount(name, value)


def share(name: str, value: object) -> float:
    if amount(name, value) > 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value}")
    return amount(name, value)


def bounds(
    name: str, values: object, check: Callable[[str, object], Number]
) -> tuple[Number, Number]:
    """The least and the most of a random amount. Both are above 0, and pass the `check`."""
    if not isinstance(values, list | tuple) or len(values) != 2:
        raise TypeError(f"{name} must be (least, most), got {values!r}")
    least, most = (check(name, each) for each in values)
    if not 0 < least <= most:
        raise ValueError(f"{name} must be (least, most) with 0 < least <= most, got {values!r}")
    return least, most


def numbers(name: str, values: object) -> tuple[float, ...]:
    """A list of finite numbers, without repeats."""
    if not isinstance(values, list | tuple | range) or not all(
        isinstance(each, Real) and not isinstance(each, bool) for each in values
    ):
        raise TypeError(f"{name} must be a list of numbers, got {values!r}")
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{name} must hold at least one number, all finite, got {values!r}")
    return tuple(dict.fromkeys(map(float, values)))


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def choice(name: str, value: str, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def height_width(name: str, value: Size, minimum: int = 1) -> tuple[int, int]:
    """One side or two, as (height, width)."""
    sides = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(sides) != 2:
        raise ValueError(f"{name} must be one number or (height, width), got {value!r}")
    height, width = (whole(name, side, minimum) for side in sides)
    check_pixels(name, height, width)
    return height, width


def per_axis(name: str, value: Wrap, axes: int = 2) -> tuple[bool, ...]:
    """One flag for all axes or one for each, as one for each."""
    flags = tuple(value) if isinstance(value, tuple | list) else (value,) * axes
    if not all(isinstance(flag, bool) for flag in flags):
        raise TypeError(f"{name} must be True, False or one of them per axis, got {value!r}")
    if len(flags) != axes:
        raise ValueError(f"{name} needs one flag for each of {axes} axes, got {value!r}")
    return tuple(map(bool, flags))


def _shown(value: object) -> str:
    if getattr(value, "ndim", 0) > 1:
        return "a picture; build the module with its settings, and then call it on the picture"
    return repr(value)


def stored(module: object) -> dict[str, object]:
    return {k: v for k, v in vars(module).items() if not k.startswith("_") and k != "training"}


def describe(module: object) -> str:
    """A module's settings, for its `repr`."""
    return ", ".join(f"{name}={value!r}" for name, value in stored(module).items())
