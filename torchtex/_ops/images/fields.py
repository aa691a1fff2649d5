"""Orientation fields: angles in radians, counter-clockwise from the direction of a row.

A line has no front or back, so angles that differ by pi are treated as equal when they are
averaged. That is done in the double-angle representation. The choice between two such angles only
decides which way round a patch is laid.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch, check_fits
from torchtex._ops.checks.tensors import check_finite, check_tensor
from torchtex._ops.execution import portable


def check_field(name: str, field: Tensor) -> Tensor:
    """Float32 `(B or 1, 1, h, w)` from a field in any of the map layouts."""
    check_pixels(name, *check_tensor(name, field, MAP_LAYOUTS).shape[-2:])
    check_finite(name, field)
    if not field.is_floating_point():
        raise TypeError(f"{name} must hold angles in radians, as floats; got {field.dtype}")
    if as_batch(field).shape[1] != 1:
        raise ValueError(f"{name} must have one channel of angles, got shape {tuple(field.shape)}")
    return as_batch(field.detach()).float()


def fit_field(name: str, field: Tensor, shape: Sequence[int], owner: str) -> Tensor:
    """`(B or 1, 1, *shape)`, from a field of that shape or a coarser one of the same aspect."""
    checked = check_field(name, field)
    check_fits(name, field, shape, owner)
    return resize_field(checked, shape)


def resize_field(field: Tensor, shape: Sequence[int]) -> Tensor:
    """Bilinear resizing of a field `(..., h, w)`, in the double-angle representation."""
    if field.shape[-2:] == tuple(shape):
        return field
    vectors = F.interpolate(
        to_double_angle(as_batch(field)[:, 0]).transpose(0, 1), tuple(shape), mode="bilinear"
    )
    nearest = F.interpolate(as_batch(field), tuple(shape), mode="nearest-exact")
    return from_double_angle(vectors.transpose(0, 1), nearest[:, 0]).view(*field.shape[:-2], *shape)


def to_double_angle(angles: Tensor) -> Tensor:
    """`(2, ...)`: unit vectors at twice the angles, which can be averaged."""
    return torch.stack([(2 * angles).cos(), (2 * angles).sin()])


def from_double_angle(vectors: Tensor, reference: Tensor) -> Tensor:
    """The inverse of `to_double_angle`. Of the two answers, it gives that nearer to `reference`."""
    return wrap_angle(
        reference + wrap_angle(torch.atan2(vectors[1], vectors[0]) - 2 * reference) / 2
    )


def wrap_angle(angles: Tensor) -> Tensor:
    """The same angles in [-pi, pi)."""
    return (angles + math.pi) % math.tau - math.pi


def rotate(offsets: Tensor, angles: Tensor) -> Tensor:
    """Offsets `(..., 2)` in rows and columns, rotated counter-clockwise by `angles` `(...)`."""
    cos, sin, (down, across) = angles.cos(), angles.sin(), offsets.unbind(-1)
    return torch.stack([down * cos - across * sin, down * sin + across * cos], -1)


def window_offsets(size: int, device: torch.device) -> Tensor:
    """`(size * size, 2)`: the steps from a window's centre to each of its pixels."""
    steps = torch.arange(size, device=device, dtype=torch.float32) - (size - 1) / 2
    return torch.cartesian_prod(steps, steps)


def sample(planes: Tensor, places: Tensor, mode: str = "bilinear") -> Tensor:
    """Interpolate `(C, H, W)` at rows and columns `(..., 2)`, clamped to it. Gives `(..., C)`."""
    axes = [(2 * places[..., axis] + 1) / planes.shape[1 + axis] - 1 for axis in (1, 0)]
    grid = torch.stack(axes, -1).view(1, -1, 1, 2)
    values = portable(F.grid_sample, planes[None], grid, mode, "border", align_corners=False)
    return values[0, :, :, 0].T.reshape(*places.shape[:-1], -1)


def trace(
    vectors: Tensor, places: Tensor, headings: Tensor, steps: int, across: bool
) -> tuple[Tensor, Tensor]:
    """Trace streamlines of a field in both directions, one pixel at a time (Heun's method).

    Args:
        vectors: `(2, H, W)`: the field, from `to_double_angle`.
        places: `(..., 2)`: the starting points.
        headings: `(...)`: the field's angles there.
        steps: How many pixels to go in each direction.
        across: Go perpendicular to the field instead of along it.

    Returns:
        The points `(..., 2 * steps + 1, 2)`, and the field's angles there, which continue
        `headings` without jumps of pi.
    """
    step = places.new_tensor([[-1, 0], [1, 0]] if across else [[0, -1], [0, 1]])
    starts = places[..., None, :].expand(*headings.shape, 2, 2)
    path = [(starts, headings[..., None].expand(*headings.shape, 2))]
    for _ in range(steps):
        here, angles = path[-1]
        there = here + rotate(step, angles)
        found = from_double_angle(sample(vectors, there).movedim(-1, 0), angles)
        path.append((here + (rotate(step, angles) + rotate(step, found)) / 2, found))
    order = [(n, 0) for n in range(steps, 0, -1)] + [(n, 1) for n in range(steps + 1)]
    return (
        torch.stack([path[n][0][..., way, :] for n, way in order], -2),
        torch.stack([path[n][1][..., way] for n, way in order], -1),
    )
