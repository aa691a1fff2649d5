"""The w E-step (Section 4.2): rotate each neighborhood to where the compaction matches it best."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.fields import (
    from_double_angle,
    rotate,
    sample,
    to_double_angle,
    window_offsets,
    wrap_angle,
)
from torchtex._ops.images.morphology import dilate
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.projection import Projection

_ROUNDS, _ANGLES, _SHORTLIST = 3, 36, 3  # the paper's values
# More grid points, compaction windows and principal components are more exact, and take longer.
_POINTS, _KEYS, _COMPONENTS = 3000, 2048, 24
_SPATIAL_SIGMA = 4  # of the filter, in neighborhoods; more removes noise, and also tight bends
# The filter's range in each of its passes. Wider removes more outliers, and blurs real edges.
_RANGES = (math.radians(80), math.radians(65))
_INERTIA = 0.4  # the weight of the previous field; more is steadier, and corrects less

Errors = Callable[[Tensor, Tensor], Tensor]


def w_e_step(
    colours: FeatureMap,
    field: Tensor,
    compaction: Tensor,
    size: int,
    parts: Parts,
    rng: RandomStream,
) -> Tensor:
    """A better field `(H, W)` for a source, given the colours `(C, h, w)` of its compaction.

    The best angle is found at a grid of points, filtered, and interpolated between them.
    """
    spacing = min(max(math.sqrt(field.numel() / _POINTS), size), 2 * size)
    grid = [max(round(side / spacing), 1) for side in field.shape]
    axes = [
        (torch.arange(count, device=field.device, dtype=field.dtype) + 0.5) * side / count - 0.5
        for count, side in zip(grid, field.shape, strict=True)
    ]
    centres = torch.cartesian_prod(*axes)
    nearest_pixels = centres.round().long().unbind(1)
    before = field[nearest_pixels].view(grid)
    of_neighbors = from_double_angle(blur_within(to_double_angle(before), 0.7), before).flatten()
    errors = _errors(colours.features, compaction, size, parts, rng)
    step = chunk_length(_ANGLES * size**2, field.device)
    chunks = zip(centres.split(step), of_neighbors.split(step), strict=True)
    angles, confidence = map(
        torch.cat, zip(*(best_angles(errors, *p) for p in chunks), strict=True)
    )
    weights = confidence.square() * ~dilate(~colours.usable, 3 * size // 4 + 1)[nearest_pixels]
    sigma = max(_SPATIAL_SIGMA * size / spacing, 2.5)
    after = bilateral_filter(angles.view(grid), weights.view(grid), before, sigma)
    change = F.interpolate((after - before)[None, None], field.shape, mode="bilinear")
    return wrap_angle(field + change[0, 0])


def best_angles(errors: Errors, centres: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's search, starting from `angles` `(N,)` at `centres` `(N, 2)`.

    Each round tries 36 angles in half the previous range. Of the best 3, it takes the closest to
    the current angle.

    Returns:
        The angles `(N,)`, and a confidence `(N,)` from 0 to 1 that any angle is better than others.
    """
    confidences = []
    for number in range(_ROUNDS):
        steps = torch.arange(_ANGLES, device=angles.device, dtype=angles.dtype) / _ANGLES - 0.5
        turns = steps * math.pi / 2**number
        found = errors(centres, angles[:, None] + turns)
        confidences.append((found.mean(1) - found.amin(1)) / (found.mean(1) + 1e-6))
        best = turns[found.topk(_SHORTLIST, largest=False).indices]
        angles = angles + best.gather(1, best.abs().argmin(1, keepdim=True))[:, 0]
    return angles, confidences[0]


def _errors(
    colours: Tensor, compaction: Tensor, size: int, parts: Parts, rng: RandomStream
) -> Errors:
    """A function from centres `(N, 2)` and angles `(N, A)` to `|x_p(w) - z_p|^2` `(N, A)`.

    Windows are normalised, because differences in brightness and contrast do not depend on the
    angle, and would hide those that do.
    """
    axis = Projection.fit(compaction.flatten(1).T, 1, rng).basis[:, 0]
    source, tile = (torch.tensordot(axis, each, 1)[None] for each in (colours, compaction))
    offsets = window_offsets(size, colours.device)

    def normalised(planes: Tensor, places: Tensor) -> Tensor:
        windows = sample(planes, places).view(-1, size**2)
        return F.normalize(windows - windows.mean(1, keepdim=True), dim=1, eps=1e-4)

    anywhere = rng.uniform(_KEYS, 1, 2) * offsets.new_tensor(tile.shape[1:]) + size / 2
    keys = normalised(
        tile.repeat(1, *(2 + size // side for side in tile.shape[1:])), anywhere + offsets
    )
    project = Projection.fit(keys, _COMPONENTS, rng)
    described = project(keys)

    def errors(centres: Tensor, angles: Tensor) -> Tensor:
        windows = normalised(source, centres[:, None, None] + rotate(offsets, angles[..., None]))
        matches = keys[parts.nearest(project(windows), described)[:, 0]]
        return torch.linalg.vector_norm(windows - matches, dim=1).square_().view_as(angles)

    return errors


def bilateral_filter(angles: Tensor, weights: Tensor, before: Tensor, sigma: float) -> Tensor:
    """Smooth `angles` `(h, w)` with their `weights`, together with the field from `before`.

    It fits a local quadratic instead of a mean, which would flatten the field's bends.
    """
    radius = round(2.5 * sigma)
    side = 2 * radius + 1
    offsets = window_offsets(side, angles.device) / sigma
    basis = F.pad(torch.cat([offsets, offsets**2 / 2, offsets.prod(1, True)], 1), (1, 0), value=1.0)
    products = (basis[:, :, None] * basis[:, None]).flatten(1)
    ridge = torch.diag(basis.new_tensor([0.01, 0.1, 0.1, 0.3, 0.3, 0.3]))
    planes = F.pad(torch.stack([angles, before, weights / (weights.mean() + 1e-9)]), [radius] * 4)
    around = planes.unfold(1, side, 1).unfold(2, side, 1)
    rows, bands = chunk_length(around[0, 0].numel(), angles.device), []
    for band, centre in zip(around.split(rows, 1), before.split(rows), strict=True):
        values = band[:2].flatten(3)
        spatial = band[2].flatten(2) * (-offsets.square().sum(1) / 2).exp()
        for width in _RANGES:
            gaps = wrap_angle(2 * (values - centre[..., None])) / 2
            weight = spatial * (1 - (gaps / width) ** 2).clamp_(min=0) ** 2
            weight[1] *= _INERTIA
            normal = (weight.sum(0) @ products).unflatten(2, ridge.shape) + ridge
            centre = centre + torch.linalg.solve(normal, (weight * gaps).sum(0) @ basis)[..., 0]
        bands.append(centre)
    return torch.cat(bands)
