"""A picture's elements, found as closed contours around a grid of points."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.element_seams import valley_depth
from torchtex._ops.images.blur import blur_within
from torchtex._ops.random import RandomStream

_SPACING = 0.6  # of the centres, as a share of an element's side
_RADII = (0.3, 1.25)  # likewise
_RAYS, _STEPS = 40, 24  # at most; small elements need fewer
_TURN = 3  # steps by which the radius may change from one ray to the next
_BENDING = 0.1  # the cost of such a step, against an edge of average strength
_CREVICE = 0.3  # the worth of a crevice one standard deviation deep, likewise
_LEAST_SHOWN = 0.4  # of an element; with less it is taken for a duplicate
_CHUNK = 2**21  # samples or pixels at a time


class Elements(NamedTuple):
    """Some of a picture's elements, of which those with better outlines hide the others.

    Attributes:
        labels: `(H, W)`: the element at each pixel, or `N` where there is none.
        centres: `(N, 2)`.
        quality: `(N,)`: how clear its outline is and how much of it shows, as a rank from 0 to 1.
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
    # Several centres find each element. Of the worse ones only slivers show, which must go.
    shown = areas_of(_painted(centres, radii, present, element_size), len(radii)) / areas
    labels = _painted(centres, radii * (shown > _LEAST_SHOWN)[:, None], present, element_size)
    rank = torch.linspace(1, 0, len(radii), device=radii.device, dtype=radii.dtype)
    return Elements(labels, centres, rank * (areas_of(labels, len(radii)) / areas).clamp_(max=1))


def areas_of(labels: Tensor, count: int, counted: Tensor | None = None) -> Tensor:
    """`(count,)`: how many pixels each element has, or how many of them are `counted`."""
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
    # The root lets a faint outline all the way round beat a strong one on one side.
    edges = (samples[:-1].diff().square_().sum(0).sqrt_() / radii.diff()).sqrt_()
    gains = edges / edges.mean().clamp(min=1e-6) + _CREVICE * samples[-1, ..., 1:]
    path = best_cycles(gains)
    found = ((radii[1:] + radii[:-1]) / 2)[path]
    scores = gains.gather(2, path[..., None]).mean((1, 2))
    scores -= _BENDING * (path - path.roll(1, 1)).abs().float().mean(1)
    return (found.roll(1, 1) + 2 * found + found.roll(-1, 1)) / 4, scores


def best_cycles(gains: Tensor) -> Tensor:
    """The steps `(N, rays)` that make the most of `gains` `(N, rays, steps)`, less their bends.

    Dynamic programming runs twice round; the middle lap has forgotten the free ends.
    """
    rays = gains.shape[1]
    bends = torch.arange(-_TURN, _TURN + 1, device=gains.device).abs() * _BENDING
    total, moves = gains[:, 0], []
    for ray in range(1, 2 * rays):
        before = F.pad(total, (_TURN, _TURN), value=-math.inf).unfold(1, len(bends), 1)
        best, move = (before - bends).max(2)
        total = best + gains[:, ray % rays]
        moves.append(move.byte())
    path = [total.argmax(1, keepdim=True)]
    for move in reversed(moves):
        path.append(path[-1] + move.gather(1, path[-1]) - _TURN)
    return torch.cat(path[::-1], 1)[:, rays // 2 :][:, :rays].roll(rays // 2, 1)


def _painted(centres: Tensor, radii: Tensor, present: Tensor, element_size: int) -> Tensor:
    """`(H, W)`: the first contour that holds each present pixel, or `N` if none does."""
    reach, count = math.ceil(element_size * _RADII[1]), len(radii)
    span = torch.arange(-reach, reach + 1, device=radii.device)
    down, across = torch.cartesian_prod(span, span).unbind(1)
    # Four times as many rays, and the first again at the end.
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
