"""The w E-step (Section 4.2): turn each neighborhood to where the compaction matches it best."""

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

_ROUNDS = 3
_ANGLES = 36
_SHORTLIST = 3
_POINTS = 3000  # that are turned, unless they would be more than two neighborhoods apart
_KEYS = 2048
_COMPONENTS = 24
_SPREAD = 4  # neighborhoods over which the field is smoothed
_RANGES = (math.radians(80), math.radians(65))  # angles further apart are not smoothed together
_INERTIA = 0.4

Errors = Callable[[Tensor, Tensor], Tensor]


def refine(
    feature_map: FeatureMap,
    field: Tensor,
    compaction: Tensor,
    size: int,
    parts: Parts,
    rng: RandomStream,
) -> Tensor:
    """A better field `(H, W)` for a source's colours, given those `(C, h, w)` of its compaction."""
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
    errors = _errors(feature_map.features, compaction, size, parts, rng)
    step = chunk_length(_ANGLES * size**2, field.device)
    chunks = zip(centres.split(step), of_neighbors.split(step), strict=True)
    angles, clarity = map(torch.cat, zip(*(best_angles(errors, *p) for p in chunks), strict=True))
    weights = clarity.square() * ~dilate(~feature_map.usable, 3 * size // 4 + 1)[nearest_pixels]
    spread = max(_SPREAD * size / spacing, 2.5)
    after = smoothed(angles.view(grid), weights.view(grid), before, spread)
    change = F.interpolate((after - before)[None, None], field.shape, mode="bilinear")
    return wrap_angle(field + change[0, 0])


def best_angles(errors: Errors, centres: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's search from `angles` `(N,)`, and how clearly each point prefers one, 0 to 1.

    Each round tries 36 angles in half the range of the last, and takes the closest of the best 3.
    """
    clarities = []
    for number in range(_ROUNDS):
        steps = torch.arange(_ANGLES, device=angles.device, dtype=angles.dtype) / _ANGLES - 0.5
        turns = steps * math.pi / 2**number
        found = errors(centres, angles[:, None] + turns)
        clarities.append((found.mean(1) - found.amin(1)) / (found.mean(1) + 1e-6))
        best = turns[found.topk(_SHORTLIST, largest=False).indices]
        angles = angles + best.gather(1, best.abs().argmin(1, keepdim=True))[:, 0]
    return angles, clarities[0]


def _errors(
    colours: Tensor, compaction: Tensor, size: int, parts: Parts, rng: RandomStream
) -> Errors:
    """`|x_p(w) - z_p|^2` `(N, A)` for centres `(N, 2)` and angles `(N, A)`.

    Tone and contrast do not turn, and would drown what does, so windows are compared without them.
    """
    axis = Projection.fit(compaction.flatten(1).T, 1, rng).basis[:, 0]
    source, tile = (torch.tensordot(axis, each, 1)[None] for each in (colours, compaction))
    offsets = window_offsets(size, colours.device)

    def shapes(planes: Tensor, places: Tensor) -> Tensor:
        windows = sample(planes, places).view(-1, size**2)
        return F.normalize(windows - windows.mean(1, keepdim=True), dim=1, eps=1e-4)

    anywhere = rng.uniform(_KEYS, 1, 2) * offsets.new_tensor(tile.shape[1:]) + size / 2
    keys = shapes(
        tile.repeat(1, *(2 + size // side for side in tile.shape[1:])), anywhere + offsets
    )
    project = Projection.fit(keys, _COMPONENTS, rng)
    described = project(keys)

    def errors(centres: Tensor, angles: Tensor) -> Tensor:
        windows = shapes(source, centres[:, None, None] + rotate(offsets, angles[..., None]))
        matches = keys[parts.nearest(project(windows), described)[:, 0]]
        return torch.linalg.vector_norm(windows - matches, dim=1).square_().view_as(angles)

    return errors


def smoothed(angles: Tensor, weights: Tensor, before: Tensor, spread: float) -> Tensor:
    """A bilateral filter of `angles` `(h, w)` that fits a quadratic, and so keeps their bends."""
    radius = round(2.5 * spread)
    side = 2 * radius + 1
    offsets = window_offsets(side, angles.device) / spread
    basis = F.pad(torch.cat([offsets, offsets**2 / 2, offsets.prod(1, True)], 1), (1, 0), value=1.0)
    products = (basis[:, :, None] * basis[:, None]).flatten(1)
    ridge = torch.diag(basis.new_tensor([0.01, 0.1, 0.1, 0.3, 0.3, 0.3]))
    planes = F.pad(torch.stack([angles, before, weights / (weights.mean() + 1e-9)]), [radius] * 4)
    around = planes.unfold(1, side, 1).unfold(2, side, 1)
    rows, bands = chunk_length(around[0, 0].numel(), angles.device), []
    for band, centre in zip(around.split(rows, 1), before.split(rows), strict=True):
        values, near = (
            band[:2].flatten(3),
            band[2].flatten(2) * (-offsets.square().sum(1) / 2).exp(),
        )
        for width in _RANGES:
            gaps = wrap_angle(2 * (values - centre[..., None])) / 2
            trust = near * (1 - (gaps / width) ** 2).clamp_(min=0) ** 2
            trust[1] *= _INERTIA
            normal = (trust.sum(0) @ products).unflatten(2, ridge.shape) + ridge
            centre = centre + torch.linalg.solve(normal, (trust * gaps).sum(0) @ basis)[..., 0]
        bands.append(centre)
    return torch.cat(bands)
