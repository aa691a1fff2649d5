"""Segmenting a texture's elements, as star-shaped contours around a jittered grid of points."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.element_seams import valley_depth
from torchtex._ops.images.blur import blur_within
from torchtex._ops.random import RandomStream

_SPACING = 0.6  # of the centres, in elements; closer misses fewer, and is slower
_RADII = (0.3, 1.25)  # in elements; a wider range finds more sizes, and more false contours
_RAYS, _STEPS = 40, 24  # directions and radii, at most; more are slower, and more exact
_MOST_BEND = 3  # steps of radius from one ray to the next; more allows longer, and spikier, shapes
# Against an edge of average strength:
_BENDING = 0.1  # the cost of each such step; higher gives rounder contours, which miss corners
_VALLEY = 0.3  # the gain of a valley of depth 1; higher trusts shading over edges
_LEAST_VISIBLE = 0.4  # of an element, or it is a duplicate; higher also drops true neighbors
_CHUNK = 2**21  # samples or pixels at a time; more take more memory, and fewer more calls


class Elements(NamedTuple):
    """`N` elements of a picture. Where two overlap, the one with the clearer outline is on top.

    Attributes:
        labels: `(H, W)`: the number of the element at each pixel, or `N` where there is none.
        centres: `(N, 2)`: the row and column of each.
        quality: `(N,)`: from 0 to 1, the rank of each outline times the share that is visible.
    """

    labels: Tensor
    centres: Tensor
    quality: Tensor


def find_elements(
    colours: Tensor, present: Tensor, wanted: Tensor, element_size: int, rng: RandomStream
) -> Elements | None:
    """The elements of `colours` `(C, H, W)` that lie in `present`, around centres in `wanted`."""
    spacing = max(round(element_size * _SPACING), 1)
    lines = [torch.arange(0, side, spacing, device=present.device) for side in present.shape]
    centres = torch.cartesian_prod(*lines)
    centres = centres + rng.integers(spacing // 2 + 1, *centres.shape)
    rows, columns = (centres[:, axis].clamp(max=side - 1) for axis, side in enumerate(wanted.shape))
    centres = torch.stack([rows, columns], 1)[wanted[rows, columns]]
    if not len(centres):
        return None
    smooth = blur_within(colours, max(element_size / 32, 0.7), present)
    maps = torch.cat([smooth, valley_depth(colours, present, element_size)[None]])
    parts = [
        _contours(maps, each, element_size) for each in centres.split(_CHUNK // _RAYS // _STEPS)
    ]
    radii, scores = (torch.cat(each) for each in zip(*parts, strict=True))
    order = scores.argsort(descending=True, stable=True)
    centres, radii = centres[order], radii[order]
    areas = radii.square().mean(1) * math.pi
    # Several centres find each element. The worse contours are nearly hidden, and are dropped.
    visible = element_areas(rasterize(centres, radii, present, element_size), len(radii)) / areas
    labels = rasterize(centres, radii * (visible > _LEAST_VISIBLE)[:, None], present, element_size)
    rank = torch.linspace(1, 0, len(radii), device=radii.device, dtype=radii.dtype)
    return Elements(
        labels, centres, rank * (element_areas(labels, len(radii)) / areas).clamp_(max=1)
    )


def element_areas(labels: Tensor, count: int, counted: Tensor | None = None) -> Tensor:
    """`(count,)`: how many pixels each element has; only the `counted` ones, if that is given."""
    weights = torch.ones_like(labels) if counted is None else counted.long()
    return labels.new_zeros(count + 1).scatter_add_(0, labels.flatten(), weights.flatten())[:-1]


def _contours(maps: Tensor, centres: Tensor, element_size: int) -> tuple[Tensor, Tensor]:
    """The radii `(N, rays)` of the best contour around each centre, and its score `(N,)`."""
    rays, steps = min(max(2 * element_size, 8), _RAYS), min(element_size + 1, _STEPS)
    radii = element_size * maps.new_tensor(np.geomspace(*_RADII, steps + 1).tolist())
    angles = torch.arange(rays, device=maps.device, dtype=maps.dtype) * (2 * math.pi / rays)
    around = torch.stack([angles.cos(), angles.sin()], 1)[:, None] * radii[:, None]
    places = centres.flip(1)[:, None] + around.flatten(0, 1) + 0.5
    places = torch.stack([places[..., 0] / maps.shape[2], places[..., 1] / maps.shape[1]], 2)
    samples = F.grid_sample(maps[None], 2 * places[None] - 1, "bilinear", "border", False)
    samples = samples.view(len(maps), len(centres), rays, steps + 1)
    # With the square root, a faint outline all the way round beats a strong one on one side.
    edges = (samples[:-1].diff().square_().sum(0).sqrt_() / radii.diff()).sqrt_()
    gains = edges / edges.mean().clamp(min=1e-6) + _VALLEY * samples[-1, ..., 1:]
    path = best_cycles(gains)
    found = ((radii[1:] + radii[:-1]) / 2)[path]
    scores = gains.gather(2, path[..., None]).mean((1, 2))
    scores -= _BENDING * (path - path.roll(1, 1)).abs().float().mean(1)
    return (found.roll(1, 1) + 2 * found + found.roll(-1, 1)) / 4, scores


def best_cycles(gains: Tensor) -> Tensor:
    """The closed paths `(N, rays)` with the most of `gains` `(N, rays, steps)`, less their bending.

    Dynamic programming runs twice round the circle. The lap in the middle is taken, which hardly
    depends on the path's two free ends.
    """
    rays = gains.shape[1]
    bends = torch.arange(-_MOST_BEND, _MOST_BEND + 1, device=gains.device).abs() * _BENDING
    total, moves = gains[:, 0], []
    for ray in range(1, 2 * rays):
        before = F.pad(total, (_MOST_BEND, _MOST_BEND), value=-math.inf).unfold(1, len(bends), 1)
        best, move = (before - bends).max(2)
        total = best + gains[:, ray % rays]
        moves.append(move.byte())
    path = [total.argmax(1, keepdim=True)]
    for move in reversed(moves):
        path.append(path[-1] + move.gather(1, path[-1]) - _MOST_BEND)
    return torch.cat(path[::-1], 1)[:, rays // 2 :][:, :rays].roll(rays // 2, 1)


def rasterize(centres: Tensor, radii: Tensor, present: Tensor, element_size: int) -> Tensor:
    """`(H, W)`: the first contour that holds each present pixel, or `N` if none does."""
    reach, count = math.ceil(element_size * _RADII[1]), len(radii)
    span = torch.arange(-reach, reach + 1, device=radii.device)
    down, across = torch.cartesian_prod(span, span).unbind(1)
    # The radii are interpolated to four times as many rays, round the whole circle.
    fine = torch.cat([radii, radii[:, :1]], 1)[None]
    fine = F.interpolate(fine, 4 * radii.shape[1] + 1, mode="linear", align_corners=True)[0]
    turns = torch.atan2(down.float(), across.float()) / (2 * math.pi) % 1
    ray, distance = (turns * (fine.shape[1] - 1)).round().long(), down.float().hypot(across.float())
    height, width = (side + 2 * reach for side in present.shape)
    labels = centres.new_full((height * width,), count)
    for part in torch.arange(count, device=radii.device).split(max(_CHUNK // len(ray), 1)):
        inside = distance < fine[part].index_select(1, ray)
        middles = (centres[part, 0] + reach) * width + centres[part, 1] + reach
        places = middles[:, None] + (down * width + across)
        labels.scatter_reduce_(
            0, places.flatten(), part[:, None].where(inside, count).flatten(), "amin"
        )
    inner = labels.view(height, width)[reach:-reach, reach:-reach]
    return inner.masked_fill(~present, count)
