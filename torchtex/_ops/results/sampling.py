"""Reading maps at given places: copied, or resampled and turned."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.maps import copy_pixels
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.execution import on_cpu, portable
from torchtex._ops.images.blur import blur_radius, blur_within
from torchtex._ops.images.windows import wrap_around

NORMALS = ("opengl", "directx")


class SamplingMap(NamedTuple):
    """Where each pixel of one picture reads; the fields are those of `Synthesis`."""

    source_index: Tensor
    coords: Tensor
    position: Tensor | None = None
    scale: Tensor | None = None
    angle: Tensor | None = None
    mirrored: Tensor | None = None

    def read(
        self,
        maps: Sequence[Tensor],
        normals: str | None = None,
        wraps: Sequence[Sequence[bool]] = (),
    ) -> Tensor:
        """`(K, *out)` from a float map `(K, *grid)` of each source; normals are centred on 0."""
        batches = [each[None] for each in maps]
        values = copy_pixels(batches, self.source_index[None], self.coords[None])[0]
        if self.position is not None and self.scale is not None:
            between = (self.position != self.coords).any(0) | (self.scale != 1)
            for number, each in enumerate(maps):
                mine = between & (self.source_index == number)
                for scale in self.scale[mine].unique().tolist():
                    at = mine & (self.scale == scale)
                    values[:, at] = _resample_tile(
                        each, self.position[:, at], scale, wraps[number] if wraps else ()
                    )
        if normals is None or self.angle is None or self.mirrored is None:
            return values
        angle = self.angle.to(values.dtype) * (1 if normals == "opengl" else -1)
        x, y = (-values[0]).where(self.mirrored, values[0]), values[1]
        turned = [x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos()]
        return torch.cat([torch.stack(turned), values[2:]])


def resample(image: Tensor, position: Tensor, scale: float) -> Tensor:
    """`(C, N)`: bicubic values of `(C, H, W)` at `position` `(2, N)`, without aliasing."""
    if scale < 1:
        image = blur_within(image, _prefilter(scale))
    axes = [(2 * position[axis].to(image.dtype) + 1) / image.shape[1 + axis] - 1 for axis in (1, 0)]
    with torch.autocast(image.device.type, enabled=False):
        grid = torch.stack(axes, -1)[None, None]
        # On CUDA its backward pass is not deterministic, and raises if it has to be.
        strict = image.requires_grad and torch.are_deterministic_algorithms_enabled()
        run = on_cpu if strict else portable
        return run(F.grid_sample, image[None], grid, "bicubic", "border", False)[0, :, 0]


def _resample_tile(image: Tensor, position: Tensor, scale: float, wrap: Sequence[bool]) -> Tensor:
    margin, axes = reach(scale), list(position)
    for axis in (axis for axis, wraps in enumerate(wrap) if wraps):
        image, axes[axis] = wrap_around(image, 1 + axis, margin, margin), axes[axis] + margin
    return resample(image, torch.stack(axes), scale)


def check_normals(convention: str, maps: Tensor) -> None:
    settings.choice("normals", convention, NORMALS)
    if is_label(maps) or maps.shape[1] < 2:
        raise ValueError(
            f"a normal map needs 2 or more channels of amounts, got {maps.shape[1]} of {maps.dtype}"
        )


def normal_centre(normals: Tensor) -> Tensor:
    """The value that stands for 0 in a map `(K, *grid)`: 0.5 if it is packed into [0, 1]."""
    vectors = normals.detach()[:3]
    errors = [(each.square().sum(0) - 1).abs().nanmean() for each in (2 * vectors - 1, vectors)]
    # A map of two channels has no unit length to test, so only negative values show it is signed.
    signed = (vectors < -0.25).any() | ((errors[1] < errors[0]) & (len(vectors) == 3))
    return (~signed).to(normals.dtype) / 2


def reach(scale: float) -> int:
    """How far from the nearest pixel `resample` reads."""
    return 2 + (blur_radius(_prefilter(scale)) if scale < 1 else 0)


def _prefilter(scale: float) -> float:
    """The sigma of the blur before shrinking. More would soften, and less would alias."""
    return 0.35 * (scale**-2 - 1) ** 0.5
