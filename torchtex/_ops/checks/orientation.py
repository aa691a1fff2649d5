"""Checks of the field that a forward synthesis is to follow."""

import math
from numbers import Real

from torch import Tensor

from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch
from torchtex._ops.checks.tensors import check_tensor


def check_orientation(field: Tensor | float | None) -> Tensor | float | None:
    """`target_orientation` as a field, one angle or `None`. It reads no tensor's values."""
    if field is None:
        return None
    if isinstance(field, Real):
        if not math.isfinite(field):
            raise ValueError("target_orientation is NaN or infinity; give an angle in radians")
        if abs(float(field)) > math.tau:
            raise ValueError(
                f"target_orientation is in radians, and {field} is more than a full turn; "
                "convert degrees with math.radians"
            )
        return float(field)
    field = check_tensor("target_orientation", field, MAP_LAYOUTS)
    if not field.is_floating_point():
        raise TypeError(
            f"target_orientation must hold angles in radians, as floats; got {field.dtype}"
        )
    if as_batch(field).shape[1] != 1:
        raise ValueError(
            f"target_orientation must have one channel of angles, got shape {tuple(field.shape)}"
        )
    return field


def check_hard(temperature: float) -> None:
    """Refuse soft matches along a field."""
    if temperature:
        raise ValueError("temperature blends upright windows only; set it to 0 to follow a field")
