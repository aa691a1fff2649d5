"""Cuts defects out of marked images, and resamples them into other images."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchtex._ops.images.boxes import Slices
from torchtex._ops.images.morphology import connected_parts, dilate
from torchtex._ops.random import RandomStream
from torchtex.transforms._regions import bounding_box

Pose = NDArray[np.float64]  # (2, 2): takes a step (down, across) in a defect to one in an image

_ENDLESS = 1e6  # the reach of a defect that crosses its whole image


class Defect(NamedTuple):
    """A marked region with a margin of its sound surroundings.

    Attributes:
        colours: Float `(C, h, w)`.
        mask: Bool `(h, w)`: the marked pixels.
        ring: Bool `(h, w)`: the sound pixels within the margin.
        black: The `black_level` of its image.
    """

    colours: Tensor
    mask: Tensor
    ring: Tensor
    black: float


class _Extent(NamedTuple):
    """Where a defect lies, as an array `(2,)` for each field.

    Attributes:
        anchor: The pixel that is given a place: its middle, or a pixel of the border that cuts it.
        reach: How far from the anchor its ring can lie.
        inward: 1 or -1, the way into the image from a border that cuts one end off; otherwise 0.
    """

    anchor: NDArray[np.float64]
    reach: NDArray[np.float64]
    inward: NDArray[np.float64]


def black_level(colours: Tensor) -> float:
    """The value that stands for no light, so that ratios of brightness have a meaning.

    It is a little below 0, or below the least value of a normalised image. The gap keeps a ratio
    from magnifying the noise of a dark area.
    """
    least, mean = torch.stack([colours.amin().clamp(max=0), colours.mean()]).tolist()
    return least - max(0.1 * (mean - least), 1e-6)


def cut_out(colours: Tensor, mask: Tensor, margin: int) -> list[Defect]:
    """The defects of an image `(C, H, W)`. Marked pixels whose margins meet are one defect."""
    parts, black, defects = connected_parts(dilate(mask, margin)), black_level(colours), []
    for number in parts[mask].unique():
        part = parts == number
        box = bounding_box(part)
        own, marked = part[box], mask[box]
        defects.append(Defect(colours[:, *box].clone(), own & marked, own & ~marked, black))
    return defects


def placed(
    defect: Defect, pose: Pose, allowed: Tensor, rng: RandomStream
) -> tuple[Defect, Slices] | None:
    """The defect at a random place in `allowed` `(H, W)`, and its box there; None without room."""
    extent = _extent(defect.mask)
    places = _places(extent, pose, allowed)
    if not len(places):
        return None
    place = places[rng.integer(len(places))].tolist()
    box = tuple(
        slice(max(at - math.ceil(far), 0), min(at + math.ceil(far) + 1, side))
        for at, far, side in zip(place, abs(pose) @ extent.reach, allowed.shape, strict=True)
    )
    spans = (torch.arange(each.start, each.stop, device=allowed.device) for each in box)
    pixels = torch.stack(torch.meshgrid(*spans, indexing="ij"), -1)
    array = defect.colours.new_tensor
    steps = (pixels - array(place)) @ array(np.linalg.inv(pose).T)
    usable = (steps.abs() <= array(extent.reach)).all(-1) & allowed[box]
    moved = _resampled(defect, steps + array(extent.anchor), usable)
    return (moved, box) if moved.mask.any() and moved.ring.any() else None


def _extent(mask: Tensor) -> _Extent:
    axes = []
    for lines in (mask, mask.T):
        # The margin keeps marked pixels off the rim of their box, except at the image's border.
        side, (first, last) = len(lines), lines[[0, -1]].any(1).tolist()
        if first == last:
            axes.append((side // 2, _ENDLESS if first else side // 2, 0))
        else:
            axes.append((0, side, 1) if first else (side - 1, side, -1))
    return _Extent(*np.array(axes, dtype=float).T)


def _places(extent: _Extent, pose: Pose, allowed: Tensor) -> Tensor:
    """`(N, 2)`: the places for the anchor, away from the borders if it can be.

    A defect that its own image's border cuts off stays on a border, where that cut does not show.
    """
    upright = abs(pose[0, 0] * pose[1, 1]) >= abs(pose[0, 1] * pose[1, 0])
    aligned = pose * (np.eye(2) == upright)  # as if it were turned by whole quarters
    allowed, inner = allowed.clone(), torch.ones_like(allowed)
    ends = zip(aligned @ extent.inward, abs(aligned) @ extent.reach, strict=True)
    for axis, (inward, reach) in enumerate(ends):
        side = allowed.shape[axis]
        if inward:
            allowed.narrow(axis, int(inward > 0), side - 1).fill_(False)
        else:
            gap = min(int(reach), side // 3)  # A large defect may overhang, so that it can move.
            for start in (0, side - gap):
                inner.narrow(axis, start, gap).fill_(False)
    places = (allowed & inner).nonzero()
    return places if len(places) else allowed.nonzero()


def _resampled(defect: Defect, positions: Tensor, usable: Tensor) -> Defect:
    """The defect at `positions` `(h, w, 2)`. Beyond a border it continues as its mirror image."""
    grid = ((2 * positions + 1) / positions.new_tensor(defect.mask.shape) - 1).flip(-1)[None]
    # A bilinear filter would blur the grain, which a network could learn in place of the defect.
    colours = F.grid_sample(defect.colours[None], grid, "bicubic", "reflection", False)[0]
    shapes = torch.stack([defect.mask, defect.mask | defect.ring]).to(grid.dtype)
    shapes = F.grid_sample(shapes[None], grid, "bilinear", "reflection", False)[0]
    mask, with_ring = (shapes >= 0.5) & usable
    return Defect(colours, mask, with_ring & ~mask, defect.black)
