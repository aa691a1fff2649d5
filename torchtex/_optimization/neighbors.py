"""The windows that the layout has already placed around the next ones."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import joint_index, take_each
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import constant
from torchtex._optimization.frames import Axis, AxisAlignedFrame

# In units of the source's typical matching error. More gives fewer repeats, and worse seams.
_REPEAT_WEIGHT = 0.6  # for each nearby window that copies the same place
_RUN_WEIGHT = 0.5  # for each distant one in the same unbroken copy, which would tile a compaction
_MOST_RUN_PENALTY = 2.0  # more also breaks the runs that a target asks for
# In lattice steps. A longer run keeps larger structures, and a larger radius avoids more repeats.
_LONGEST_RUN, _RADIUS = 3.5, 5
_SAME_PLACE = 0.25  # of a window's side; more also counts copies that are further apart as repeats
_ENDLESS = 2.0**20  # the period of an axis that does not wrap


class Surroundings(NamedTuple):
    """What is known of the `K` neighbors of `n` windows before any of them is placed.

    Attributes:
        windows: `(B, n, 1, K)`: their numbers, counted through all items.
        offsets: `(B, n, 1, 2, K)`: the steps from them to the window.
        wanted: `(B, n, 1, G, K)`: their mean target.
        closeness: `(B, n, 1, 1, K)`: Gaussian weights.
        weights: `(B, n, 1, 2, K)`: the penalties for repeating them, and for continuing them.
            These and `closeness` are 0 for a neighbor that is placed too late.
    """

    windows: Tensor
    offsets: Tensor
    wanted: Tensor
    closeness: Tensor
    weights: Tensor


class Neighbors:
    """Remembers which of `M` searched source windows each output window took.

    Attributes:
        places: `(B, M, 2)`: the searched windows' places, in units within which a copy is a repeat.
    """

    def __init__(self, frame: AxisAlignedFrame, corners: Tensor, mean_control: Tensor) -> None:
        self._frame, self._unit = frame, frame.size[:, None].float() * _SAME_PLACE
        sources, places = frame.atlas.locate(corners)
        periods = frame.atlas.periods(sources)
        self.places = places / self._unit
        periods = (periods / self._unit).where(periods > 0, _ENDLESS)
        self._facts = torch.cat([self.places, periods, mean_control], 2).flatten(0, 1)
        self._places = self.places.view(-1, 2)
        self._chosen = corners.new_zeros(*frame.used.shape, 1)
        self._all_chosen = self._chosen.view(-1)
        self._limits = _limits(corners.device)

    def surroundings(self, windows: Tensor, turns: Tensor, wanted: Tensor) -> Surroundings:
        """Those of `windows` `(n,)`, given all windows' `turns` `(N,)` and `wanted` `(B, N, G)`."""
        frame, (steps, weights) = self._frame, _kernels(windows.device)
        own = windows.view(1, -1, 1, 1)
        rows, in_rows = _stepped(frame.rows, own // frame.columns.length + steps[0])
        columns, in_columns = _stepped(frame.columns, own % frame.columns.length + steps[1])
        nearby = frame.number(rows, columns)
        placed = (in_rows & in_columns & (turns[nearby] < turns[own]))[:, :, None] * weights
        closeness, penalties = placed.split_with_sizes([1, 2], 3)
        origins = frame.origins / self._unit
        offsets = (take_each(origins, own) - take_each(origins, nearby)).mT
        joint = joint_index(nearby, *frame.used.shape)
        closeness = closeness / closeness.sum(4, keepdim=True).clamp_(min=0.5)
        return Surroundings(joint, offsets, wanted.flatten(0, 1)[joint].mT, closeness, penalties)

    def look(self, around: Surroundings) -> tuple[Tensor, Tensor]:
        """What the neighbors took.

        Returns:
            The places `(B, n, 1, 2, 2 * K)` that would repeat or continue them, and the mean
            `(B, n, G)` by which they fell short of their target.
        """
        facts = take(self._facts, self._all_chosen[around.windows]).mT
        places, periods, means = facts.split_with_sizes([2, 2, facts.shape[3] - 4], 3)
        continued = (places + around.offsets).remainder_(periods)
        shortfall = (around.wanted - means).clamp_(-1, 1).mul_(around.closeness).sum((2, 4))
        return torch.cat([places, continued], 4), shortfall

    def repeat_penalty(self, around: Surroundings, taken: Tensor, found: Tensor) -> Tensor:
        """`(B, n, k)`: the penalty for searched windows `found` near the places from `look`."""
        own = take(self._places, self._joint(found))[..., None]
        overlaps = (1 - (own - taken).abs_().amax(3)).clamp_(min=0).view(*found.shape, 2, -1)
        return overlaps.mul_(around.weights).sum(4).clamp_(max=self._limits).sum(3)

    def remember(self, windows: Tensor, found: Tensor) -> None:
        """The `windows` `(B, n, 1)` took the searched windows `found`."""
        self._chosen.scatter_(1, windows, self._joint(found))

    def _joint(self, found: Tensor) -> Tensor:
        return joint_index(found, *self.places.shape[:2])


def _stepped(axis: Axis, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """Windows `(B, ...)` of each item, by wrapping `numbers`, and whether those exist."""
    first = axis.first.view(-1, 1, 1, 1)
    wrapped = ((numbers - first) % axis.count.view_as(first)).add_(first)
    return wrapped, wrapped == (wrapped if axis.wraps else numbers)


@constant
def _kernels(device: torch.device) -> tuple[Tensor, Tensor]:
    """The steps `(2, K)` to the neighbors, and their weights `(3, K)` in `Surroundings`."""
    square = product(range(-_RADIUS, _RADIUS + 1), repeat=2)
    steps = [step for step in square if 0 < math.hypot(*step) < _RADIUS + 0.5]
    distances = [math.hypot(*step) for step in steps]
    weights = [
        [math.exp(-(each**2) / 2) for each in distances],
        [_REPEAT_WEIGHT * (1 - each / (_RADIUS + 2)) for each in distances],
        [_RUN_WEIGHT * (each >= _LONGEST_RUN) for each in distances],
    ]
    table = torch.tensor([*zip(*steps, strict=True), *weights], dtype=torch.float32, device=device)
    return table[:2].long(), table[2:]


@constant
def _limits(device: torch.device) -> Tensor:
    return torch.tensor([math.inf, _MOST_RUN_PENALTY], dtype=torch.float32, device=device)
