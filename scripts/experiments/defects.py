"""Cuts defects out of marked images, and resamples them into other images."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from torchtex._ops.images.boxes import Slices
from torchtex._ops.images.morphology import dilate, run_numbers
from torchtex._ops.random import RandomStream

Pose = NDArray[np.float64]  # (2, 2): takes a step (down, across) in a defect to one in an image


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

    It is a little below 0, which keeps a ratio from magnifying the noise of a dark area.
    """
    least, most, mean = torch.stack([*colours.aminmax(), colours.mean()]).tolist()
    if least < min(-0.2 * most, 0):  # further than a resampling filter overshoots
        warnings.warn(
            "RandomDefectTransfer got an image with negative values, so it cannot tell the "
            "lighting and its defects may be faint; put it before Normalize",
            stacklevel=2,
        )
    least = min(least, 0)
    return least - max(0.1 * (mean - least), 1e-6)


def cut_out(colours: Tensor, mask: Tensor, margin: int) -> list[Defect]:
    """The defects of an image `(C, H, W)`. Marked pixels whose margins meet are one defect."""
    parts, black, defects = connected_parts(dilate(mask, margin)), black_level(colours), []
    numbers, order = parts[mask].sort()
    numbers, counts = numbers.unique_consecutive(return_counts=True)
    for number, pixels in zip(numbers, mask.nonzero()[order].split(counts.tolist()), strict=False):
        ends = zip(pixels.amin(0).tolist(), pixels.amax(0).tolist(), strict=True)
        box = tuple(slice(max(first - margin, 0), last + margin + 1) for first, last in ends)
        own, marked = parts[box] == number, mask[box]
        defects.append(Defect(colours[:, *box].clone(), own & marked, own & ~marked, black))
    return defects


def connected_parts(mask: Tensor) -> Tensor:
    """int64 `(H, W)`: a number above 0 for each part whose pixels touch by a side; 0 elsewhere."""
    runs = run_numbers(mask), run_numbers(mask.T).T
    numbers, before = runs[0], None
    # Spreading along whole rows and columns takes a round for each bend, not for each pixel.
    while before is None or not numbers.equal(before):
        before = numbers
        for run in reversed(runs):
            highest = numbers.new_zeros(mask.numel() + 1)
            numbers = highest.scatter_reduce_(0, run.flatten(), numbers.flatten(), "amax")[run]
    return numbers * mask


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
    colours, mask, with_ring = _resampled(defect, steps + array(extent.anchor))
    # Sampling can step over a thin line, so each marked pixel also marks the one that it lands on.
    start = [at - each.start for at, each in zip(place, box, strict=True)]
    landed = ((defect.mask.nonzero() - array(extent.anchor)) @ array(pose.T) + array(start)).round()
    landed = landed[((landed >= 0) & (landed < array(mask.shape))).all(1)].long()
    mask.view(-1).index_fill_(0, landed[:, 0] * mask.shape[1] + landed[:, 1], True)
    moved = Defect(colours, mask & usable, with_ring & ~mask & usable, defect.black)
    return (moved, box) if moved.mask.any() and moved.ring.any() else None


def _extent(mask: Tensor) -> _Extent:
    # The margin keeps marked pixels off the rim of their box, except at the image's border.
    cut = [lines[[0, -1]].any(1).tolist() for lines in (mask, mask.T)]
    axes = []
    for side, (first, last), across in zip(mask.shape, cut, reversed(cut), strict=True):
        if first != last:
            axes.append((0, side, 1) if first else (side - 1, side, -1))
        else:
            # A band gets a mirror image at each end. Doing so on both axes would draw a lattice.
            is_band = first and not all(across)
            axes.append((side // 2, side // 2 + side * is_band, 0))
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


def _resampled(defect: Defect, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The colours, the mask, and the mask with its ring, at `positions` `(h, w, 2)`.

    Beyond its box the defect continues as its mirror image.
    """
    grid = ((2 * positions + 1) / positions.new_tensor(defect.mask.shape) - 1).flip(-1)[None]
    # A bilinear filter would blur the grain, which a network could learn in place of the defect.
    colours = F.grid_sample(defect.colours[None], grid, "bicubic", "reflection", False)[0]
    shapes = torch.stack([defect.mask, defect.mask | defect.ring]).to(grid.dtype)
    mask, with_ring = F.grid_sample(shapes[None], grid, "bilinear", "reflection", False)[0] >= 0.5
    return colours, mask, with_ring
