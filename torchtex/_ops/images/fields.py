"""Orientation fields: angles in radians, counter-clockwise from the direction of a row.

A grain has no front or back, so angles that are half a turn apart are averaged as equal. Which of
the two a field names only decides which way round a patch is laid.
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
    if field.shape[-2:] == tuple(shape):
        return field
    lines = F.interpolate(
        doubled(as_batch(field)[:, 0]).transpose(0, 1), tuple(shape), mode="bilinear"
    )
    nearest = F.interpolate(as_batch(field), tuple(shape), mode="nearest-exact")
    return halved(lines.transpose(0, 1), nearest[:, 0]).view(*field.shape[:-2], *shape)


def doubled(angles: Tensor) -> Tensor:
    """`(2, ...)`: vectors at twice the angles, which can be averaged."""
    return torch.stack([(2 * angles).cos(), (2 * angles).sin()])


def halved(lines: Tensor, like: Tensor) -> Tensor:
    """The inverse of `doubled`: of the two opposite angles, the one nearer to `like`."""
    return wrapped(like + wrapped(torch.atan2(lines[1], lines[0]) - 2 * like) / 2)


def wrapped(angles: Tensor) -> Tensor:
    return (angles + math.pi) % math.tau - math.pi


def turn(offsets: Tensor, angles: Tensor) -> Tensor:
    """Steps `(..., 2)` down and across, turned counter-clockwise by `angles` `(...)`."""
    cos, sin, (down, across) = angles.cos(), angles.sin(), offsets.unbind(-1)
    return torch.stack([down * cos - across * sin, down * sin + across * cos], -1)


def window_offsets(size: int, device: torch.device) -> Tensor:
    """`(size * size, 2)`: the steps from a window's centre to each of its pixels."""
    steps = torch.arange(size, device=device, dtype=torch.float32) - (size - 1) / 2
    return torch.cartesian_prod(steps, steps)


def sample(planes: Tensor, places: Tensor, mode: str = "bilinear") -> Tensor:
    """The values `(..., C)` of `(C, H, W)` at rows and columns `(..., 2)`; its edges continue."""
    axes = [(2 * places[..., axis] + 1) / planes.shape[1 + axis] - 1 for axis in (1, 0)]
    grid = torch.stack(axes, -1).view(1, -1, 1, 2)
    values = portable(F.grid_sample, planes[None], grid, mode, "border", align_corners=False)
    return values[0, :, :, 0].T.reshape(*places.shape[:-1], -1)


def trace(
    lines: Tensor, places: Tensor, headings: Tensor, steps: int, across: bool
) -> tuple[Tensor, Tensor]:
    """Follow a doubled field from `places` `(..., 2)`, a pixel at a time, forwards and backwards.

    Returns the places `(..., 2 * steps + 1, 2)` and the field's angles there, which go on from
    `headings` `(...)` without a jump. `across` walks down the local frame instead of along it.
    """
    step = places.new_tensor([[-1, 0], [1, 0]] if across else [[0, -1], [0, 1]])
    both = (
        places[..., None, :].expand(*headings.shape, 2, 2),
        headings[..., None].expand(*headings.shape, 2),
    )
    path = [both]
    for _ in range(steps):
        here, angles = path[-1]
        there = here + turn(step, angles)
        found = halved(sample(lines, there).movedim(-1, 0), angles)
        path.append((here + (turn(step, angles) + turn(step, found)) / 2, found))
    order = [(n, 0) for n in range(steps, 0, -1)] + [(n, 1) for n in range(steps + 1)]
    return (
        torch.stack([path[n][0][..., way, :] for n, way in order], -2),
        torch.stack([path[n][1][..., way] for n, way in order], -1),
    )
