"""The labelling, its energy (Equation 6), and expansions in many separate boxes at once."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.cuts.canvas import PatchCanvas, seam_edges
from torchtex._ops.cuts.expansion import seam_rises
from torchtex._ops.cuts.source_table import SourceTable, take_columns
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.features import roughness
from torchtex._ops.parts import Parts

_EXACT = 40  # side of the largest box that is cut exactly
_BAND = 4
_ROUGHNESS = 1.5
_KNOWN = 4.0  # the weight of a new block's overlap, which is only a part of it


class Labels(NamedTuple):
    """Each box's sheet `(N,)` and offset `(N, 2)`: pixel `p` copies `p - offset`."""

    sheets: Tensor
    offsets: Tensor

    def of(self, boxes: Tensor | slice) -> "Labels":
        return Labels(self.sheets[boxes], self.offsets[boxes])


class ChannelWeight(NamedTuple):
    """For some `channels` of the constraint, their `weight` `(H, W)` in `A'` over that in Imprv."""

    channels: int
    weight: Tensor


class Expansion(NamedTuple):
    """Boxes' new indices and `A'` `(N, side, side)`, and their `gain` `(N,)` in energy."""

    copies: Tensor
    agreement: Tensor
    gain: Tensor

    def or_better(self, other: "Expansion") -> "Expansion":
        mine = self.gain >= other.gain
        return Expansion(
            self.copies.where(mine[:, None, None], other.copies),
            self.agreement.where(mine[:, None, None], other.agreement),
            self.gain.maximum(other.gain),
        )


class Labelling:
    """`E'(L) = sum_p A'(p, L(p)) + sum_(p, q) B(p, q, L(p), L(q))`.

    `A'(p, l)` is the squared difference between the constraint and the mapped source under label
    `l`, averaged over the pixels of `p`'s neighborhood that both have. `K` is part of their scale.
    `B` is the stock's seam cost. Pixels start with the dummy label, whose index is -1.

    Attributes:
        work: The picture.
        agreement: `(H, W)`: `A'` of each pixel's present label.
        domain: Bool `(H, W)`: the pixels that take labels, if not all do.
    """

    def __init__(
        self,
        colours: SourceTable,
        mapped: SourceTable,
        constraint: Tensor,
        neighborhood: int,
        parts: Parts,
        shares: Sequence[ChannelWeight] = (),
    ) -> None:
        """`mapped` has the layout of `colours`, and a last channel that is 1 at usable pixels.

        `shares` divide the constraint's channels among them; without any, all count in full.
        """
        self._shares = shares
        self.work = PatchCanvas(colours, constraint.shape[1:], (False, False), parts)
        self.mapped, self.constraint, self._neighborhood = mapped, constraint, neighborhood
        self.agreement = torch.zeros_like(constraint[0])
        self.domain: Tensor | None = None
        self._seams: Tensor | None = None

    def energy(self) -> Tensor:
        """`E'` per pixel."""
        return (self.agreement + self._seam_costs()).mean()

    def match_errors(self) -> Tensor:
        """`(H, W)`: each pixel's part of MatchErr (Equation 7), with the true agreement cost."""
        copied = self.mapped.read(self.work.index)[:-1]
        return self._errors(copied, None) + self._seam_costs()

    def features(self) -> Tensor:
        """`(F, H, W)`: the picture as Equation 8 compares it with the sources."""
        return search_features(self.work.source_table.read(self.work.index), self.constraint)

    def blocks(self, atlas: Atlas, corners: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """The same `(N, F, side, side)` in boxes, and the weights of picture and constraint."""
        places, inside = self._places(corners, side)
        index = take(self.work.index.flatten(), places)
        sheets, there = self.work.source_table.locate(index)
        copied = atlas.read(atlas.index(sheets, there.movedim(0, -1))).movedim(-1, 0)
        wanted = take_columns(self.constraint.flatten(1), places)
        features = torch.cat([copied[: -len(wanted)], wanted]).transpose(0, 1)
        return features, torch.stack([(inside & (index >= 0)).float() * _KNOWN, inside], 1)

    def proposal(self, corners: Tensor, side: int, labels: Labels) -> Expansion:
        """Boxes wholly given to their labels, with an index of -1 where a label has no pixel."""
        before, wide = (self._neighborhood - 1) // 2, side + self._neighborhood - 1
        places, inside = self._places(corners - before, wide)
        index = self.mapped.windows(labels.sheets, corners - before - labels.offsets, wide)
        values = self.mapped.read(index)
        valid = inside & (index >= 0) & (values[-1] > 0)
        agreement = self._agreement(self._errors(values[:-1], places), valid, places, inside)
        own = (slice(None), slice(before, before + side), slice(before, before + side))
        copies = index.masked_fill_(~valid, -1)[own]
        if self.domain is not None:
            copies = copies.masked_fill(~take(self.domain.flatten(), places[own]), -1)
        return Expansion(copies, agreement, agreement.new_zeros(len(agreement)))

    def expansion(self, corners: Tensor, side: int, labels: Labels) -> Expansion:
        """The best expansion of each label within its box. Boxes must not touch."""
        proposed = self.proposal(corners - 1, side + 2, labels)
        places, inside = self._places(corners - 1, side + 2)
        current = take(self.work.index.flatten(), places).masked_fill_(~inside, -1)
        agreement = take(self.agreement.flatten(), places)
        change = proposed.agreement - agreement
        free = torch.zeros_like(inside)
        free[:, 1:-1, 1:-1] = ((proposed.copies >= 0) & (proposed.copies != current))[:, 1:-1, 1:-1]
        # Stacked, the boxes are one picture, in which their fixed rims keep them apart.
        rings = (False, False)
        edges = seam_edges(
            self.work.source_table, current.flatten(0, 1), proposed.copies.flatten(0, 1), rings
        )
        dummy = free & (current < 0)  # its cost is infinite, so any label replaces it
        allowed = change.masked_fill(~free, torch.inf).masked_fill_(dummy, -torch.inf).flatten(0, 1)
        switch = self.work.parts.expand(allowed, edges, rings, None if side <= _EXACT else _BAND)
        rises = seam_rises(switch, edges).view_as(change)
        switch = switch.view_as(free)
        gain = -rises.add_(change * switch).sum((1, 2))
        switch &= ((gain > 0) | dummy.flatten(1).any(1))[:, None, None]
        return Expansion(
            proposed.copies.where(switch, current)[:, 1:-1, 1:-1],
            proposed.agreement.where(switch, agreement)[:, 1:-1, 1:-1],
            gain.clamp_(min=0),
        )

    def make(self, corners: Tensor, expansion: Expansion) -> None:
        """Write the boxes into the picture, but for their pixels of index -1."""
        self._seams = None
        places, inside = self._places(corners, expansion.copies.shape[1])
        chosen = (inside & (expansion.copies >= 0)).flatten().nonzero()[:, 0]
        places = take(places.flatten(), chosen)
        for grid, values in (
            (self.work.index, expansion.copies),
            (self.agreement, expansion.agreement),
        ):
            grid.view(-1).scatter_(0, places, take(values.flatten(), chosen))

    def _errors(self, copied: Tensor, places: Tensor | None) -> Tensor:
        """Weighted squared errors of `copied` `(G, ...)` at flat `places`, or else everywhere."""

        def read(maps: Tensor) -> Tensor:
            return maps if places is None else take_columns(maps.flatten(1), places)

        squares = copied.sub_(read(self.constraint)).square_()
        if not self._shares:
            return squares.sum(0)
        parts = squares.split([share.channels for share in self._shares])
        weights = (read(share.weight[None])[0] for share in self._shares)
        return reduce(torch.add, map(torch.mul, (part.sum(0) for part in parts), weights))

    def _agreement(self, errors: Tensor, valid: Tensor, places: Tensor, inside: Tensor) -> Tensor:
        """`A'` from the squared errors around boxes, `valid` where both sides have pixels."""
        total, count = box_sums(torch.stack([errors * valid, valid]), [self._neighborhood] * 2)
        return total.clamp_(min=0) / count.clamp_(min=1)

    def _seam_costs(self) -> Tensor:
        if self._seams is None:
            self._seams = self.work.seam_costs()
        return self._seams

    def _places(self, corners: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """Each box's flat places `(N, side, side)`, clamped, and which are inside the picture."""
        height, width = self.work.shape
        rows, columns = (corners[:, :, None] + torch.arange(side, device=corners.device)).unbind(1)
        near_rows, near_columns = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        inside = (rows == near_rows)[:, :, None] & (columns == near_columns)[:, None]
        return near_rows[:, :, None] * width + near_columns[:, None], inside


def search_features(colours: Tensor, guide: Tensor, usable: Tensor | None = None) -> Tensor:
    return torch.cat([colours, roughness(colours, usable).mul_(_ROUGHNESS), guide])
