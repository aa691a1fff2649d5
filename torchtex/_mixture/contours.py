"""Segmenting a texture's elements, as star-shaped contours around a jittered grid of points."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.element_seams import valley_depth
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.constants import uploaded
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
_CHUNK = 2**21  # samples at a time; more take more memory, and fewer more calls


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
    rank = torch.linspace(1, 0, len(radii), device=radii.device, dtype=radii.dtype)
    kept = (visible > _LEAST_VISIBLE).nonzero()[:, 0]
    if not len(kept):
        return None
    labels = rasterize(centres[kept], radii[kept], present, element_size)
    shares = (element_areas(labels, len(kept)) / areas[kept]).clamp_(max=1)
    return Elements(labels, centres[kept], rank[kept] * shares)


def element_areas(labels: Tensor, count: int, counted: Tensor | None = None) -> Tensor:
    """`(count,)`: how many pixels each element has; only the `counted` ones, if that is given."""
    weights = torch.ones_like(labels) if counted is None else counted.long()
    return labels.new_zeros(count + 1).scatter_add_(0, labels.flatten(), weights.flatten())[:-1]


def _contours(maps: Tensor, centres: Tensor, element_size: int) -> tuple[Tensor, Tensor]:
    """The radii `(N, rays)` of the best contour around each centre, and its score `(N,)`."""
    rays, steps = min(max(2 * element_size, 8), _RAYS), min(element_size + 1, _STEPS)
    shares = tuple(np.geomspace(*_RADII, steps + 1).tolist())
    radii = element_size * uploaded(shares, maps.dtype, maps.device)
    angles = torch.arange(rays, device=maps.device, dtype=maps.dtype) * (2 * math.pi / rays)
    around = torch.stack([angles.cos(), angles.sin()], 1)[:, None] * radii[:, None]
    scale = uploaded((2 / maps.shape[2], 2 / maps.shape[1]), maps.dtype, maps.device)
    middles = (centres.flip(1) + 0.5) * scale - 1
    places = middles.repeat(1, rays * (steps + 1)).add_((around * scale).flatten())
    grid = places.view(1, len(centres), -1, 2)
    samples = F.grid_sample(maps[None], grid, "bilinear", "border", False)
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
    (count, rays, steps), ways = gains.shape, 2 * _MOST_BEND + 1
    bends = torch.arange(-_MOST_BEND, _MOST_BEND + 1, device=gains.device)[:, None]
    costs, by_ray = bends.abs() * _BENDING, gains.permute(1, 2, 0).contiguous().unbind()
    totals = gains.new_full((2 * rays, steps + ways - 1, count), -math.inf)
    inner = totals[:, _MOST_BEND:-_MOST_BEND].unbind()
    before = totals.unfold(1, ways, 1).transpose(2, 3).unbind()
    inner[0].copy_(by_ray[0])
    # Only the totals are kept: `amax` is much faster than finding every move as well.
    for ray in range(1, 2 * rays):
        torch.add((before[ray - 1] - costs).amax(1), by_ray[ray % rays], out=inner[ray])
    path, moves = [inner[-1].argmax(0, keepdim=True)], bends + _MOST_BEND
    for total in reversed(totals[rays // 2 : -1].unbind()):
        best = total.gather(0, path[-1] + moves).sub_(costs).max(0, keepdim=True).indices
        path.append(best.add_(path[-1]).sub_(_MOST_BEND))
    return torch.cat(path[::-1][:rays]).roll(rays // 2, 0).T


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
    middles = (centres[:, :1] + reach) * width + centres[:, 1:] + reach
    numbers, around = torch.arange(count, device=radii.device)[:, None], down * width + across
    step = chunk_length(4 * len(ray), ray.device)
    for own, middle, number in zip(*(x.split(step) for x in (fine, middles, numbers)), strict=True):
        outside = distance >= own.gather(1, ray.expand(len(own), -1))
        # Outside its contour, an element's number is past every other's.
        values = torch.add(number, outside, alpha=count)
        labels.scatter_reduce_(0, (middle + around).flatten(), values.flatten(), "amin")
    inner = labels.view(height, width)[reach:-reach, reach:-reach]
    return inner.masked_fill(~present, count)
