"""The labelling and its energy (Equation 6)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtex._constrained.source_pyramid import Labels, SourcePyramid
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples, uploaded
from torchtex._ops.images.blur import window_sums
from torchtex._ops.parts import Parts
from torchtex._ops.results.sampling import SamplingMap

TURN_BITS = 3  # there are at most eight turns


class Target(NamedTuple):
    """A constraint's features `(G, H, W)`, and a factor `(H, W)` on their agreement cost."""

    features: Tensor
    cut_weight: Tensor


class Labelling:
    """Each output pixel's label, and the energy of Equation 6::

        E'(L) = sum_p A'(p, L(p)) + sum_(p, q) B(p, q, L(p), L(q))

    The agreement cost `A'(p, l)` is the squared difference between the constraint and the mapped
    source under label `l`, averaged over `p`'s neighborhood. The weight `K` is part of their
    scale. The boundary cost `B` is the seam cost. Every pixel starts with the dummy label: empty.

    Pixels are named by their flat *place*. One more place, `outside`, stands for all that lies
    beyond the output's border, and stays empty.

    Attributes:
        codes: `(H * W + 1,)`: the index that each pixel copies, followed by the bits of its turn;
            -1 if it is empty.
        costs: `(3, H * W + 1)`: each pixel's `A'`, and `B` with its neighbors below and right.
        wanted: `(H * W + 1, F)`: the constraint, in the channels of the mapped source.
    """

    def __init__(
        self,
        sources: SourcePyramid,
        targets: Sequence[Target],
        neighborhood: int,
        parts: Parts,
        rotation_weight: float = 1,
    ) -> None:
        """The `targets` cover the mapped source's channels in order."""
        self.sources, self.neighborhood, self.parts = sources, neighborhood, parts
        first, channels = targets[0].cut_weight, sources.levels[0].channels
        self.shape, self.outside = tuple(first.shape), first.numel()
        self.codes = first.new_full((self.outside + 1,), -1, dtype=torch.int64)
        self.costs = first.new_zeros(3, self.outside + 1)
        self.wanted = first.new_zeros(self.outside + 1, channels)
        self._cut_weights = first.new_zeros(len(targets), self.outside + 1)
        sizes = [len(sources.colours) + 1, *(len(each.features) for each in targets), 1]
        columns = self.wanted[:-1].split(sizes, 1)[1:-1]
        for target, out, weight in zip(targets, columns, self._cut_weights[:, :-1], strict=True):
            out.copy_(target.features.flatten(1).T)
            weight.copy_(target.cut_weight.flatten())
        # Each row selects a group of channels: the look, each target's, and the unusable flag.
        groups = np.eye(len(sizes)).repeat(sizes, 1).tolist()
        self.groups = uploaded(tuple(map(tuple, groups)), torch.float32, first.device)
        self._rotation_costs = sources.rotation_costs * rotation_weight

    def energy(self) -> Tensor:
        """`E'` per pixel."""
        return self.costs.sum() / self.outside

    def match_errors(self) -> Tensor:
        """`(H, W)`: each pixel's part of the energy, which serves as MatchErr (Equation 7)."""
        return self.costs[:, :-1].sum(0).view(self.shape)

    def places(self, corners: Tensor, side: int, clamped: bool = False) -> Tensor:
        """`(N, side, side)`: the places of the squares at `corners` `(N, 2)`.

        Beyond the border they are `outside`, or with `clamped` the nearest ones inside.
        """
        (height, width), outside = self.shape, self.outside
        rows, columns = (corners.unsqueeze(2) + multiples(side, 1, 1, corners.device)).unbind(1)
        tops, lefts = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        if not clamped:
            tops, lefts = tops.where(tops == rows, height), lefts.where(lefts == columns, outside)
        return torch.add(lefts.unsqueeze(1), tops.unsqueeze(2), alpha=width).clamp_(max=outside)

    def features(self, places: Tensor) -> Tensor:
        """`(..., F)`: what Equation 8 compares: the output's look, and the constraint.

        Channels are 0 where they are unknown: the look of an empty pixel, and all that is outside.
        """
        copied = self.sources.levels[0].read(take(self.codes, places).clamp_(min=0) >> TURN_BITS)
        return take(self.wanted, places).addcmul_(copied, self.groups[0])

    def indices(self, labels: Labels, first: int, side: int) -> Tensor:
        """`(N, side, side)`: what the labels copy, from row and column `first` of their boxes."""
        steps = self.sources.steps[0].index_select(1, labels.turns).unsqueeze(2)
        down, across = steps * torch.arange(first, first + side, device=steps.device)
        index = down.add_(labels.origins.unsqueeze(1)).unsqueeze(2) + across.unsqueeze(1)
        return index.clamp_(0, self.sources.levels[0].usable.numel() - 1)

    def agreement(self, corners: Tensor, side: int, labels: Labels) -> tuple[Tensor, Tensor]:
        """`A'` `(N, side, side)` under each box's label, and where that label is not allowed."""
        reach, wide = self.neighborhood - 1, side + self.neighborhood - 1
        places = self.places(corners - reach // 2, wide)
        wanted, weights = take(self.wanted, places), take_planes(self._cut_weights, places)
        squares = self.sources.levels[0].read(self.indices(labels, -(reach // 2), wide))
        sums = torch.mm(self.groups[1:], squares.sub_(wanted).square_().flatten(0, 2).T)
        errors = sums[:-1].view_as(weights).mul_(weights).sum(0)
        invalid = (sums[-1].view_as(places) > 0) | (places == self.outside)
        if reach:
            valid = (~invalid).float()
            total, count = window_sums(torch.stack([errors * valid, valid]), reach + 1, (2, 3))
            own = slice(reach // 2, reach // 2 + side)
            errors, invalid = total / count.clamp_(min=1), invalid[:, own, own]
        return errors.add_(take(self._rotation_costs, labels.turns).view(-1, 1, 1)), invalid

    def seams(self) -> Tensor:
        """Bool `(H, W)`: whether the pixel below or to the right has another label."""
        codes = self.codes[:-1].view(self.shape)
        down, across = (take(each << TURN_BITS, turns_of(codes)) for each in self.sources.steps[0])
        seams = torch.zeros_like(codes, dtype=torch.bool)
        seams[:-1] = codes.diff(dim=0) != down[:-1]
        seams[:, :-1] |= codes.diff(dim=1) != across[:, :-1]
        return seams

    def sampling_map(self) -> SamplingMap:
        """Where in the sources each pixel reads."""
        codes = self.codes[:-1].view(self.shape)
        return self.sources.sampling_map(codes >> TURN_BITS, turns_of(codes))


def take_planes(planes: Tensor, index: Tensor) -> Tensor:
    """`planes[:, index]` for a few `planes` `(C, P)`; one at a time is several times faster."""
    flat, taken = index.view(-1), planes.new_empty(len(planes), index.numel())
    for plane, out in zip(planes, taken, strict=True):
        torch.index_select(plane, 0, flat, out=out)
    return taken.view(-1, *index.shape)


def encoded(index: Tensor, turns: Tensor) -> Tensor:
    """The codes of boxes that copy `index` `(N, side, side)` under their `turns` `(N,)`."""
    return torch.add(turns.view(-1, 1, 1), index, alpha=2**TURN_BITS)


def turns_of(codes: Tensor) -> Tensor:
    """The turn of each code; 0 if it is empty."""
    return codes.clamp(min=0) & (2**TURN_BITS - 1)
