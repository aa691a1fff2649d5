"""The initial orientation field: from the image's edges, or from a few marked directions."""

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
# The structure tensor is averaged at several scales, each with this weight relative to the finer
# one. More fills smooth areas more steadily, and flattens tight bends.
_OCTAVES, _FALLOFF = 5, 0.5
_SIGN_GRID = 24  # cells a side; more avoids more reversals, but the time grows with its sixth power


@eager
def estimate_orientation(
    source: Tensor, *, smoothness: int = SMOOTHNESS, source_mask: Tensor | None = None
) -> Tensor:
    """The direction of the grain at each pixel, in radians counter-clockwise from that of a row.

    It is the direction of least change (the structure tensor). Where that is unclear, as in smooth
    areas, wider averages take over. It is the initial field `w` of Wei et al. 2008, Section 4.2.
    The result is deterministic.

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
        fields = [initial_field(colour_maps(sources)[0], width) for sources in inputs.items]
    return torch.stack(fields)[:, None] if inputs.batch else fields[0]


def interpolate_orientation(marks: Sequence[Sequence[float]], size: Size) -> Tensor:
    """Interpolate an orientation field from a few marked directions, by inverse distance.

    This is the manual specification of Wei et al. 2008, Figure 12. A mark that points against its
    nearest neighbor is reversed, since a line has no front or back.

    Args:
        marks: `(row, column, angle)` for each mark, in radians counter-clockwise from a row.
        size: The field's side, or `(H, W)`.

    Returns:
        float32 `(H, W)`, on the CPU.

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
    places, directions = table[:, :2], _consistent_directions(table)
    rows, columns = (torch.arange(side, device="cpu") for side in (height, width))
    bands = []
    for band in rows.split(chunk_length(width * len(table), rows.device)):
        squares = (band[:, None, None] - places[:, 0]) ** 2 + (columns[:, None] - places[:, 1]) ** 2
        mean = (squares + 1e-4) ** -1.5 @ directions
        bands.append(torch.atan2(mean[..., 1], mean[..., 0]))
    return torch.cat(bands)


def _consistent_directions(marks: Tensor) -> Tensor:
    """The marks' directions `(N, 2)`, each reversed if it opposes the nearest earlier one."""
    directions = torch.stack([marks[:, 2].cos(), marks[:, 2].sin()], 1)
    gaps = torch.cdist(marks[:, :2], marks[:, :2])
    done = torch.arange(len(marks), device="cpu") == 0
    while not done.all():
        known, new = divmod(int(gaps.where(done[:, None] & ~done, torch.inf).argmin()), len(marks))
        if directions[known] @ directions[new] < math.cos(math.radians(110)):
            directions[new] *= -1
        done[new] = True
    return directions


def initial_field(colours: FeatureMap, smoothness: int) -> Tensor:
    """The field `(H, W)` of a source, from its structure tensor at several scales."""
    shape = colours.usable.shape
    cell = max(min(smoothness // 2, *shape), 1)
    tensor = F.avg_pool2d(structure_tensor(colours), cell, ceil_mode=True)
    grid, vectors = tensor.shape[1:], torch.zeros_like(tensor[:2])
    for octave in range(_OCTAVES):
        mean = blur_within(tensor, smoothness / cell)
        confidence = mean[:2].square().sum(0) / (mean[2].square() + 1e-12)
        vectors += (
            _FALLOFF**octave
            * F.interpolate((mean[:2] * confidence)[None], grid, mode="bilinear")[0]
        )
        tensor = F.avg_pool2d(tensor, [min(2, side) for side in tensor.shape[1:]], ceil_mode=True)
    return resize_field(_consistent_angles(vectors), shape)


def structure_tensor(colours: FeatureMap) -> Tensor:
    """`(3, H, W)`: the edges' double-angle vectors and their strength, locally normalised."""
    tensor = colours.features.new_zeros(3, *colours.usable.shape)
    for plane in colours.features:
        smooth = F.pad(blur(plane, 0.7, 2), (1, 1, 1, 1))
        down, across = smooth[2:] - smooth[:-2], smooth[:, 2:] - smooth[:, :-2]
        # Scharr's weights make the direction right at every angle.
        down = 3 * (down[:, 2:] + down[:, :-2]) + 10 * down[:, 1:-1]
        across = 3 * (across[2:] + across[:-2]) + 10 * across[1:-1]
        tensor += torch.stack([down**2 - across**2, 2 * down * across, down**2 + across**2])
    tensor *= ~dilate(F.pad(~colours.usable, (1, 1, 1, 1), value=True), 3)[1:-1, 1:-1]
    return tensor / (blur_within(tensor[2:], 2) + 0.1 * tensor[2].mean() + 1e-12)


def _consistent_angles(vectors: Tensor) -> Tensor:
    """Angles `(h, w)` for double-angle vectors, with few jumps of pi between neighbors.

    Each vector allows two opposite angles. The choice is made on a coarse grid, by the signs of the
    smallest eigenvector of its signed Laplacian.
    """
    grid = [min(side, _SIGN_GRID) for side in vectors.shape[1:]]
    unit = F.normalize(vectors, dim=0)[None]
    coarse = F.interpolate(unit, grid, mode="bilinear", antialias=True)[0]
    angles = (torch.atan2(coarse[1], coarse[0]) / 2).flatten()
    places = torch.cartesian_prod(*(torch.arange(side, device=vectors.device) for side in grid))
    adjacent = (places[:, None] - places).abs().sum(2) == 1
    confidence = coarse.square().sum(0).flatten() + 1e-3
    couplings = (angles[:, None] - angles).cos() ** 3 * adjacent * confidence[:, None] * confidence
    signs = torch.linalg.eigh(torch.diag(couplings.abs().sum(1)) - couplings).eigenvectors[:, 0]
    angles = angles + math.pi * (signs * signs.sum() < 0)
    return from_double_angle(vectors, resize_field(angles.view(grid), vectors.shape[1:]))
