"""Step 3: expansion moves in many separate boxes at once."""

from functools import partial, reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.labelling import TURN_BITS, Labelling, encoded, take_planes, turns_of
from torchtex._constrained.source_pyramid import Labels
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import colour_distance
from torchtex._ops.images.boxes import shifted

_EXACT = 40  # side of the largest box that is cut exactly
_BAND = 4  # for `minimum_cut`; wider finds cheaper seams, more slowly
_VALUES = 16  # that the largest tensor of a move holds for each pixel


class _Move(NamedTuple):
    """New codes `(N, side, side)` and costs `(3, N, side, side)`, and the energy `(N,)` saved."""

    codes: Tensor
    costs: Tensor
    gain: Tensor

    def or_better(self, other: "_Move") -> "_Move":
        """For each box, the move of the two that gains more."""
        mine = (self.gain >= other.gain).view(-1, 1, 1)
        codes, costs = self.codes.where(mine, other.codes), self.costs.where(mine, other.costs)
        return _Move(codes, costs, self.gain.maximum(other.gain))


def expand(labelling: Labelling, corners: Tensor, side: int, *candidates: Labels) -> Tensor:
    """Expand a label in each box: that of the `candidates` which gains most. Returns the gains.

    Boxes are squares with their top left pixels at `corners` `(N, 2)`. They may hang over the
    output's border, and must not touch one another.
    """
    origins, turns = (torch.stack(each, 1) for each in zip(*candidates, strict=True))
    return in_chunks(partial(_expand, labelling, side), _VALUES * side**2, corners, origins, turns)


def _expand(
    labelling: Labelling, side: int, corners: Tensor, origins: Tensor, turns: Tensor
) -> Tensor:
    boxes, candidates = _Boxes(labelling, corners, side), map(Labels, origins.T, turns.T)
    move = reduce(_Move.or_better, map(boxes.expansion, candidates))
    boxes.apply(move)
    return move.gain


class _Boxes:
    """Boxes with a rim of fixed pixels, so that the seams along their borders count."""

    def __init__(self, labelling: Labelling, corners: Tensor, side: int) -> None:
        self._labelling, self._corners, self._side = labelling, corners, side
        self._places = places = labelling.places(corners - 1, side + 2)
        self._codes = take(labelling.codes, places)
        self._costs = take_planes(labelling.costs, places)
        self._empty = self._codes < 0
        # What each pixel holds, and what the labels above, left, below and right would put there.
        index, turns = self._codes >> TURN_BITS, turns_of(self._codes)
        steps = [take(each, turns) for each in labelling.sources.steps[0]]
        before = [shifted(index + step, axis, 1) for axis, step in enumerate(steps)]
        after = [shifted(index - step, axis, -1) for axis, step in enumerate(steps)]
        around = torch.stack([index, *before, *after]).clamp_(min=0)
        self._colours = take_planes(labelling.sources.colours, around)

    def expansion(self, labels: Labels) -> _Move:
        """The best expansion of each box's label, all by one cut."""
        labelling, rim = self._labelling, (1, 1, 1, 1)
        index = labelling.indices(labels, -1, self._side + 2)
        agreement, forbidden = labelling.agreement(self._corners, self._side, labels)
        agreement, edges = F.pad(agreement, rim), self._edges(index)
        # The dummy label's cost is infinite, so any label that is allowed replaces it.
        change = (agreement - self._costs[0]).masked_fill_(self._empty, -torch.inf)
        change.masked_fill_(F.pad(forbidden, rim, value=True), torch.inf)
        band = None if self._side <= _EXACT else _BAND
        switch = labelling.parts.expand(change, edges, (False, False), band)
        # Mixing by weights of 0 and 1 is exact, and much faster than `where`.
        here = switch.float()
        costs = [self._costs[0].lerp(agreement, here)]
        for axis, (both_keep, q_switches, p_switches, both_switch) in enumerate(edges):
            ahead = shifted(here, axis, -1)
            if_p_switches = p_switches.lerp(both_switch, ahead)
            costs.append(both_keep.lerp(q_switches, ahead).lerp_(if_p_switches, here))
        stacked = torch.stack(costs)
        gain = (self._costs - stacked).sum(0).sum((1, 2), keepdim=True)
        kept = (gain > 0) | ((self._empty * here).sum((1, 2), keepdim=True) > 0)
        codes = encoded(index, labels.turns).where(switch & kept, self._codes)
        return _Move(codes, self._costs.lerp(stacked, kept.float()), gain.clamp_(min=0).view(-1))

    def apply(self, move: _Move) -> None:
        # Two boxes may share a rim, which is then written by the box below or right of it.
        places = self._places[:, :-1, :-1].flatten()
        self._labelling.codes.scatter_(0, places, move.codes[:, :-1, :-1].flatten())
        for plane, costs in zip(
            self._labelling.costs, move.costs[..., :-1, :-1].flatten(1), strict=True
        ):
            plane.scatter_(0, places, costs)

    def _edges(self, index: Tensor) -> list[EdgeCosts]:
        """Equations 4 and 5 for a move to `index`. A seam with an empty pixel costs nothing."""
        proposed = take_planes(self._labelling.sources.colours, index.unsqueeze(0))
        gap, *others = colour_distance(self._colours, proposed)
        filled, no_seam, edges = (~self._empty).float(), torch.zeros_like(gap), []
        for axis, both_keep in enumerate(self._costs[1:]):
            q_switches = shifted(others[axis], axis, -1).add_(gap).mul_(filled)
            p_switches = shifted(gap, axis, -1).add_(others[2 + axis])
            p_switches *= shifted(filled, axis, -1)
            edges.append(EdgeCosts(both_keep, q_switches, p_switches, no_seam))
        return edges
