"""Thin holes, such as dust and fine nets, which are filled pixel by pixel and not by patches."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate

_REACH = 4  # how far away a pixel is copied from; further finds better ones, more slowly
_RADIUS = 2  # of the neighborhoods that are compared; larger keeps structure, and is slower


def thin_parts(hole: Tensor, usable: Tensor) -> Tensor:
    """The parts of a hole that are under three pixels wide and have a usable pixel nearby."""
    wide = dilate(~dilate(~hole, 1), 1)
    return hole & ~wide & dilate(usable, _REACH)


def best_nearby_pixels(picture: FeatureMap, thin: Tensor, usable: Tensor) -> Tensor:
    """`(N, 2)`: for each `thin` pixel, the `usable` one nearby with the most similar neighbors."""
    padded = Box.of((0, 0), thin.shape).grown(_REACH + _RADIUS)
    width = padded.size[1]
    colours = padded.read(picture.features).flatten(1).T.contiguous()
    known, allowed = (padded.read(each).flatten() for each in (picture.usable, usable))
    window, steps = (
        Box.of((0, 0), (1, 1)).grown(radius).flat((width, 1), thin.device).flatten()
        for radius in (_RADIUS, _REACH)
    )
    found = []
    places = padded.read(thin).flatten().nonzero()
    for own in places.split(chunk_length(len(steps) * len(window) * colours.shape[1], thin.device)):
        candidates = own + steps
        here, there = (own + window)[:, None], candidates[..., None] + window
        both = known[here] & known[there]
        errors = (colours[here] - colours[there]).square_().sum(3).mul_(both).sum(2)
        # One added mismatch keeps a candidate from winning by having nothing to compare.
        costs = ((errors + 1) / (both.sum(2) + 1)).masked_fill_(~allowed[candidates], torch.inf)
        found.append(candidates.gather(1, costs.argmin(1, keepdim=True)))
    flat = torch.cat(found)
    return torch.cat([flat // width, flat % width], 1) - (_REACH + _RADIUS)
