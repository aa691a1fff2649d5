"""A picture whose hole copies its other pixels, with the energy of that and the moves on it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import uploaded
from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.cuts.seam_cost import colour_distance
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.boxes import Box, shifted
from torchtex._ops.images.features import roughness
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.parts import Parts

RIM = 2  # how far a pixel sees kept ones; further continues more, but less exactly
_BORDER_WEIGHT = 0.4  # higher hides the hole's border better, and the seams inside it worse
_ROUGHNESS = 1.5  # its weight in searches; higher keeps the grain, and matches colours less well
_EXACT, _BAND = 40, 4  # larger boxes are cut within that band; more of either is slower, and finer
_AROUND = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


class Windows(NamedTuple):
    """Windows at `corners` `(N,)`, sampled at `steps` `(P,)` with `weights` `(N, P)`."""

    corners: Tensor
    steps: Tensor
    weights: Tensor


class HoleCanvas:
    """The pixel that each pixel of a hole copies, and the energy of those choices.

    The energy is the cost of the seams in the hole (Kwatra et al. 2003, Equation 1), plus each
    pixel's *disagreement*: the summed distance from the kept pixels within `RIM` of it to what its
    patch holds at their places.

    The picture is padded, and a pixel is named by its flat *place* in that. A box is named by its
    *corner*, the place of its first pixel, and may reach into the padding.

    Attributes:
        picture: The box of the picture within the padding.
        features: `(F, H, W)`: the colours, and then their roughness.
        colours: The first of those channels.
        kept: Float `(H, W)`: 1 at the pixels that the picture has.
        hole: Bool `(H, W)`: the pixels to fill.
        index: `(H, W)`: the place that each pixel copies; its own if it is kept or empty.
        costs: `(3, H, W)`: each pixel's disagreement, and its seams' costs below and to the right.
    """

    def __init__(
        self, colours: Tensor, kept: Tensor, hole: Tensor, usable: Tensor, margin: int, parts: Parts
    ) -> None:
        """Only `usable` pixels are copied. Boxes may reach `margin` pixels past the picture."""
        padding, self.parts = [margin + RIM] * 4, parts
        self.picture = Box.of(padding[:2], hole.shape)
        features = torch.cat([colours, roughness(colours, kept).mul_(_ROUGHNESS)])
        self.features = F.pad(features, padding, "replicate")
        self.colours = self.features[: len(colours)]
        self.kept, self.hole = F.pad(kept, padding).float(), F.pad(hole, padding)
        self._usable, self.width = F.pad(usable, padding), self.hole.shape[1]
        self.index = torch.arange(self.hole.numel(), device=hole.device).view_as(self.hole)
        self.costs = colours.new_zeros(3, *self.hole.shape)
        down, across = uploaded(_AROUND, torch.int64, hole.device).unbind(1)
        self._around = torch.add(across, down, alpha=self.width)

    def place(self, position: Sequence[int]) -> int:
        return position[0] * self.width + position[1]

    def steps(self, size: Sequence[int], most: int | None = None, first: int = 0) -> Tensor:
        """From a box's corner to its pixels, row by row; only about `most` a side, if given."""
        strides = [-(-side // (most or side)) for side in size]
        rows, columns = (
            torch.arange(first + stride // 2, first + side, stride, device=self.index.device)
            for side, stride in zip(size, strides, strict=True)
        )
        return corner_grid(rows, columns, self.width)

    def copied(self, corners: Tensor, steps: Tensor) -> Tensor:
        """`(N, P)`: the places that the boxes at `corners` `(N,)` copy at `steps` `(P,)`."""
        return take(self.index.view(-1), corners.unsqueeze(1) + steps)

    def best_nearby(
        self, windows: Windows, corners: Tensor, reach: int, valid: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best matches within about `reach` of `corners` `(N, K)`, and their squared errors.

        Only `valid` `(H, W)` corners are taken. It searches the eight neighbors at halving steps.
        """
        wanted = take_columns(self.colours, self.copied(*windows[:2])).unsqueeze(2)
        for halvings in range(max(reach.bit_length(), 1)):
            own = corners.unsqueeze(2)
            near = torch.add(own, self._around, alpha=reach >> halvings)
            near = near.where(take(valid.view(-1), near.clamp_(0, valid.numel() - 1)), own)
            found = take_columns(self.colours, near.flatten(1).unsqueeze(2) + windows.steps)
            errors = found.sub_(wanted).square_().sum(0).bmm(windows.weights.unsqueeze(2))
            errors, best = errors.view_as(near).min(2, keepdim=True)
            corners = near.gather(2, best).squeeze(2)
        return corners, errors.squeeze(2)

    def expand(self, corners: Tensor, size: Sequence[int], shifts: Tensor) -> None:
        """In each box, let the pixels copy those a shift away where that lowers the energy.

        Empty pixels always do, if they can. `corners` and `shifts` are `(N,)`. The boxes must lie
        at least `RIM` pixels apart.
        """
        wide = [side + 2 * RIM for side in size]
        places = (corners.unsqueeze(1) + self.steps(wide, first=-RIM)).view(-1, *wide)
        index, proposed = take(self.index.view(-1), places), places + shifts.view(-1, 1, 1)
        costs, empty = take_columns(self.costs, places), index == places
        gap, edges = self._seam_costs(index, proposed, (~empty).float(), costs[1:])
        disagreement = window_sums(gap * take(self.kept.view(-1), places), 2 * RIM + 1, (1, 2))
        disagreement = F.pad(disagreement.mul_(_BORDER_WEIGHT), [RIM] * 4)
        free = take(self.hole.view(-1), places) & take(self._usable.view(-1), proposed)
        free = F.pad((free & (index != proposed))[:, RIM:-RIM, RIM:-RIM], [RIM] * 4)
        change = (disagreement - costs[0]).masked_fill_(empty, -torch.inf)
        band = None if max(size) <= _EXACT else _BAND
        switch = self.parts.expand(change.masked_fill_(~free, torch.inf), edges, [False] * 2, band)
        # Mixing by weights of 0 and 1 is exact, and faster than `where`.
        here = switch.float()
        costs[0].lerp_(disagreement, here)
        for axis, (cost, q_switches, p_switches, _) in enumerate(edges):
            ahead = shifted(here, axis, -1)
            cost.lerp_(q_switches, ahead).lerp_(p_switches * (1 - ahead), here)
        # Boxes may share a rim, so each writes only the line of it whose seams lead into the box.
        own = (..., slice(RIM - 1, -RIM), slice(RIM - 1, -RIM))
        written = places[own].flatten()
        self.index.view(-1).scatter_(0, written, proposed.where(switch, index)[own].flatten())
        self.costs.view(3, -1).scatter_(1, written.expand(3, -1), costs[own].flatten(1))

    def _seam_costs(
        self, index: Tensor, proposed: Tensor, filled: Tensor, present: Tensor
    ) -> tuple[Tensor, list[EdgeCosts]]:
        """The gap in colour between two choices for boxes `(N, h, w)`, and the costs of a move."""
        # What each pixel holds, and what the patches above, left, below and right would put there.
        strides = list(enumerate((self.width, 1)))
        before = [shifted(index + stride, axis, 1) for axis, stride in strides]
        after = [shifted(index - stride, axis, -1) for axis, stride in strides]
        choices = torch.stack([proposed, index, *before, *after])
        colours = take_columns(self.colours, choices.clamp_(0, self.index.numel() - 1))
        gap, *others = colour_distance(colours[:, 1:], colours[:, :1])
        none, edges = torch.zeros_like(gap), []
        for axis, both_keep in enumerate(present):
            q_switches = shifted(others[axis], axis, -1).add_(gap).mul_(filled)
            p_switches = (
                shifted(gap, axis, -1).add_(others[2 + axis]).mul_(shifted(filled, axis, -1))
            )
            edges.append(EdgeCosts(both_keep, q_switches, p_switches, none))
        return gap, edges
