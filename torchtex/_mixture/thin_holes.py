"""Dust, dead pixels and fine nets: holes too thin and too many to take a patch each."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate

REACH = 4  # how far from itself a speck copies
_RADIUS = 2  # of the neighborhoods that are compared


def thin_parts(hole: Tensor, usable: Tensor) -> Tensor:
    """The parts of a hole that are under three pixels wide and have something near to copy."""
    wide = dilate(~dilate(~hole, 1), 1)
    return hole & ~wide & dilate(usable, REACH)


def best_nearby_pixels(picture: FeatureMap, specks: Tensor, usable: Tensor) -> Tensor:
    """`(N, 2)`: for each speck, the `usable` pixel nearby with the most alike known neighbors."""
    padded = Box.of((0, 0), specks.shape).grown(REACH + _RADIUS)
    width = padded.size[1]
    colours = padded.read(picture.features).flatten(1).T.contiguous()
    known, allowed = (padded.read(each).flatten() for each in (picture.usable, usable))
    window, steps = (
        Box.of((0, 0), (1, 1)).grown(radius).flat((width, 1), specks.device).flatten()
        for radius in (_RADIUS, REACH)
    )
    found = []
    places = padded.read(specks).flatten().nonzero()
    for own in places.split(
        chunk_length(len(steps) * len(window) * colours.shape[1], specks.device)
    ):
        candidates = own + steps
        here, there = (own + window)[:, None], candidates[..., None] + window
        both = known[here] & known[there]
        errors = (colours[here] - colours[there]).square_().sum(3).mul_(both).sum(2)
        # One made-up mismatch keeps a candidate from winning by having nothing to compare.
        costs = ((errors + 1) / (both.sum(2) + 1)).masked_fill_(~allowed[candidates], torch.inf)
        found.append(candidates.gather(1, costs.argmin(1, keepdim=True)))
    flat = torch.cat(found)
    return torch.cat([flat // width, flat % width], 1) - (REACH + _RADIUS)
