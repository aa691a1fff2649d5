"""A first field: from the picture's edges, or from a few marked directions."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs
from torchtex._ops.checks.settings import Size
from torchtex._ops.checks.tensors import check_image, chunk_length
from torchtex._ops.execution import eager, solving
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur, blur_within
from torchtex._ops.images.fields import from_double_angle, resize_field
from torchtex._ops.images.morphology import dilate
from torchtex._ops.images.pyramid import colour_maps

SMOOTHNESS = 8
_OCTAVES = 5
_FALLOFF = 0.5  # what each wider average counts beside the one before
_COMBED = 24  # cells a side on which the field's front and back are settled


@eager
def estimate_orientation(
    source: Tensor, *, smoothness: int = SMOOTHNESS, source_mask: Tensor | None = None
) -> Tensor:
    """The direction of the grain at each pixel, in radians counter-clockwise from that of a row.

    It is the direction of least change (the structure tensor). Where that is unclear, as in smooth
    areas, wider averages take over. The result is deterministic.

    Args:
        source: `(C, H, W)` or `(B, C, H, W)`.
        smoothness: The finest detail of the field, in pixels.
        source_mask: True or 1 where the texture counts.

    Returns:
        float32 `(H, W)` or `(B, 1, H, W)`.

    >>> upright = torch.arange(32.0).sin().expand(1, 32, 32)
    >>> estimate_orientation(upright).abs().rad2deg().mean().round()
    tensor(90.)
    """
    width = settings.whole("smoothness", smoothness)
    check_image("source", source)
    inputs = Inputs(source, None, source_mask)
    with solving(inputs.device):
        fields = [field_of(colour_maps(sources)[0], width) for sources in inputs.items]
    return torch.stack(fields)[:, None] if inputs.batch else fields[0]


def interpolate_orientation(marks: Sequence[Sequence[float]], size: Size) -> Tensor:
    """A smooth field `(H, W)` through `marks` of `(row, column, angle in radians)`, on the CPU.

    A mark that points against its nearest fellow is taken the other way round.

    >>> interpolate_orientation([(0, 0, 0.2), (0, 4, 0.4)], (1, 5))[0, ::2]
    tensor([0.2000, 0.3000, 0.4000])
    """
    height, width = settings.height_width("size", size)
    try:
        table = torch.as_tensor(marks, dtype=torch.float32, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        table = torch.zeros(0, device="cpu")
    if table.ndim != 2 or table.shape[1] != 3 or not len(table) or not table.isfinite().all():
        raise ValueError(f"marks must be a list of finite (row, column, angle), got {marks!r}")
    places, directions = table[:, :2], _agreeing(table)
    rows, columns = (torch.arange(side, device="cpu") for side in (height, width))
    bands = []
    for band in rows.split(chunk_length(width * len(table), rows.device)):
        squares = (band[:, None, None] - places[:, 0]) ** 2 + (columns[:, None] - places[:, 1]) ** 2
        mean = (squares + 1e-4) ** -1.5 @ directions
        bands.append(torch.atan2(mean[..., 1], mean[..., 0]))
    return torch.cat(bands)


def _agreeing(marks: Tensor) -> Tensor:
    """The marks' directions `(N, 2)`, each in turn made to agree with the nearest one before."""
    directions = torch.stack([marks[:, 2].cos(), marks[:, 2].sin()], 1)
    gaps = torch.cdist(marks[:, :2], marks[:, :2])
    done = torch.arange(len(marks), device="cpu") == 0
    while not done.all():
        known, new = divmod(int(gaps.where(done[:, None] & ~done, torch.inf).argmin()), len(marks))
        if directions[known] @ directions[new] < math.cos(math.radians(110)):
            directions[new] *= -1
        done[new] = True
    return directions


def field_of(feature_map: FeatureMap, smoothness: int) -> Tensor:
    """`(H, W)` from a source's colours."""
    shape = feature_map.usable.shape
    cell = max(min(smoothness // 2, *shape), 1)
    tensor = F.avg_pool2d(structure_tensor(feature_map), cell, ceil_mode=True)
    grid, lines = tensor.shape[1:], torch.zeros_like(tensor[:2])
    for octave in range(_OCTAVES):
        mean = blur_within(tensor, smoothness / cell)
        clarity = mean[:2].square().sum(0) / (mean[2].square() + 1e-12)
        lines += (
            _FALLOFF**octave * F.interpolate((mean[:2] * clarity)[None], grid, mode="bilinear")[0]
        )
        tensor = F.avg_pool2d(tensor, [min(2, side) for side in tensor.shape[1:]], ceil_mode=True)
    return resize_field(_combed(lines), shape)


def structure_tensor(feature_map: FeatureMap) -> Tensor:
    """`(3, H, W)`: the edges' doubled direction and their strength, with strong edges damped."""
    tensor = feature_map.features.new_zeros(3, *feature_map.usable.shape)
    for plane in feature_map.features:
        smooth = F.pad(blur(plane, 0.7, 2), (1, 1, 1, 1))
        down, across = smooth[2:] - smooth[:-2], smooth[:, 2:] - smooth[:, :-2]
        # Scharr's weights make the direction right at every angle.
        down = 3 * (down[:, 2:] + down[:, :-2]) + 10 * down[:, 1:-1]
        across = 3 * (across[2:] + across[:-2]) + 10 * across[1:-1]
        tensor += torch.stack([down**2 - across**2, 2 * down * across, down**2 + across**2])
    tensor *= ~dilate(F.pad(~feature_map.usable, (1, 1, 1, 1), value=True), 3)[1:-1, 1:-1]
    return tensor / (blur_within(tensor[2:], 2) + 0.1 * tensor[2].mean() + 1e-12)


def _combed(lines: Tensor) -> Tensor:
    """Angles `(h, w)` for doubled vectors, with as few reversals between neighbors as can be.

    The signs are those of the least eigenvector of the signed Laplacian of a coarse grid.
    """
    grid = [min(side, _COMBED) for side in lines.shape[1:]]
    coarse = F.interpolate(F.normalize(lines, dim=0)[None], grid, mode="bilinear", antialias=True)[
        0
    ]
    angles = (torch.atan2(coarse[1], coarse[0]) / 2).flatten()
    places = torch.cartesian_prod(*(torch.arange(side, device=lines.device) for side in grid))
    adjacent = (places[:, None] - places).abs().sum(2) == 1
    clarity = coarse.square().sum(0).flatten() + 1e-3
    ties = (angles[:, None] - angles).cos() ** 3 * adjacent * clarity[:, None] * clarity
    signs = torch.linalg.eigh(torch.diag(ties.abs().sum(1)) - ties).eigenvectors[:, 0]
    angles = angles + math.pi * (signs * signs.sum() < 0)
    return from_double_angle(lines, resize_field(angles.view(grid), lines.shape[1:]))
