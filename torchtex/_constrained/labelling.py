"""The labelling, its energy (Equation 6), and expansion moves in many separate boxes at once."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.cuts.canvas import PatchCanvas, seam_edges
from torchtex._ops.cuts.expansion import seam_cost_changes
from torchtex._ops.cuts.source_table import SourceTable, take_columns
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.features import roughness
from torchtex._ops.parts import Parts

_EXACT = 40  # side of the largest box that is cut exactly
_BAND = 4  # for `minimum_cut`; wider finds cheaper seams, more slowly
_ROUGHNESS = 1.5  # its weight in searches; higher keeps the grain, and matches colours less well
_OVERLAP_WEIGHT = 4.0  # for a new block; higher hides its seams, and follows the constraint less


class Labels(NamedTuple):
    """A source `(N,)` and an offset `(N, 2)` for each box. Pixel `p` copies `p - offset`."""

    sources: Tensor
    offsets: Tensor


class CutWeight(NamedTuple):
    """A factor `(H, W)` on the agreement cost of the constraint's next `channels` channels."""

    channels: int
    weight: Tensor


class Move(NamedTuple):
    """New indices and agreement costs `(N, side, side)` for boxes, and the energy `(N,)` saved."""

    indices: Tensor
    agreement: Tensor
    gain: Tensor

    def or_better(self, other: "Move") -> "Move":
        """For each box, the move of the two that gains more."""
        mine = (self.gain >= other.gain)[:, None, None]
        index, agreement = (a.where(mine, b) for a, b in zip(self[:2], other[:2], strict=True))
        return Move(index, agreement, self.gain.maximum(other.gain))


class Labelling:
    """Each output pixel's label, and the energy of Equation 6::

        E'(L) = sum_p A'(p, L(p)) + sum_(p, q) B(p, q, L(p), L(q))

    The agreement cost `A'(p, l)` is the squared difference between the constraint and the mapped
    source under label `l`, averaged over `p`'s neighborhood. The weight `K` is part of their
    scale. The boundary cost `B` is the seam cost. Every pixel starts with the dummy label: empty.

    Boxes are squares of one `side`, given by their top left `corners` `(N, 2)`. They may hang over
    the output's border.

    Attributes:
        canvas: The output, which holds the labels as indices of source pixels.
        agreement: `(H, W)`: `A'` of each pixel's present label.
        domain: Bool `(H, W)`: the pixels that take labels, if not all do.
    """

    def __init__(
        self,
        sources: TransformedSources,
        mapped: SourceTable,
        constraint: Tensor,
        neighborhood: int,
        parts: Parts,
        weights: Sequence[CutWeight] = (),
    ) -> None:
        """`mapped` has the indices of `sources`, and a last channel that is 1 at usable pixels.

        `weights`, if given, cover the channels of the `constraint` `(G, H, W)` in order.
        """
        self.canvas, self._weights = PatchCanvas(sources, constraint.shape[1:], parts), weights
        self.mapped, self.constraint, self._neighborhood = mapped, constraint, neighborhood
        self.agreement = torch.zeros_like(constraint[0])
        self.domain: Tensor | None = None
        self._cached_seam_costs: Tensor | None = None

    def energy(self) -> Tensor:
        """`E'` per pixel."""
        return (self.agreement + self._seam_costs()).mean()

    def match_errors(self) -> Tensor:
        """`(H, W)`: each pixel's part of MatchErr (Equation 7), which has `A` and not `A'`."""
        return self._errors(self.mapped.read(self.canvas.index)[:-1], None) + self._seam_costs()

    def features(self) -> Tensor:
        """`(F, H, W)`: the output's `search_features`."""
        return search_features(self.canvas.sources.read(self.canvas.index), self.constraint)

    def blocks(self, atlas: Atlas, corners: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """The same features `(N, F, side, side)` in boxes that are partly empty, read from `atlas`.

        Also returns the weights `(N, 2, side, side)` of the output's and the constraint's channels.
        """
        places, inside = self._places(corners, side)
        index = take(self.canvas.index.flatten(), places)
        sources, there = self.canvas.sources.locate(index)
        copied = atlas.read(atlas.index(sources, there.movedim(0, -1))).movedim(-1, 0)
        wanted = take_columns(self.constraint, places)
        features = torch.cat([copied[: -len(wanted)], wanted]).transpose(0, 1)
        return features, torch.stack([(inside & (index >= 0)).float() * _OVERLAP_WEIGHT, inside], 1)

    def proposal(self, corners: Tensor, side: int, labels: Labels) -> Move:
        """The move that gives whole boxes to their labels; index -1 where a label has no pixel."""
        before, wide = (self._neighborhood - 1) // 2, side + self._neighborhood - 1
        places, inside = self._places(corners - before, wide)
        index = self.mapped.windows(labels.sources, corners - before - labels.offsets, wide)
        values = self.mapped.read(index)
        valid = inside & (index >= 0) & (values[-1] > 0)
        agreement = self._agreement(self._errors(values[:-1], places), valid, places, inside)
        own = (slice(None), slice(before, before + side), slice(before, before + side))
        index = index.masked_fill_(~valid, -1)[own]
        if self.domain is not None:
            index = index.masked_fill(~take(self.domain.flatten(), places[own]), -1)
        return Move(index, agreement, agreement.new_zeros(len(agreement)))

    def expansion(self, corners: Tensor, side: int, labels: Labels) -> Move:
        """The best expansion of each label within its box, all by one cut. Boxes must not touch."""
        # Each box gets a rim of fixed pixels, so that the seams along its border count.
        proposed = self.proposal(corners - 1, side + 2, labels)
        places, inside = self._places(corners - 1, side + 2)
        current = take(self.canvas.index.flatten(), places).masked_fill_(~inside, -1)
        agreement = take(self.agreement.flatten(), places)
        change = proposed.agreement - agreement
        free = torch.zeros_like(inside)
        free[:, 1:-1, 1:-1] = ((proposed.indices >= 0) & (proposed.indices != current))[
            :, 1:-1, 1:-1
        ]
        # Stacked, the boxes are one tall picture, in which the rims keep them independent.
        wrap, stacked = (False, False), (current.flatten(0, 1), proposed.indices.flatten(0, 1))
        edges = seam_edges(self.canvas.sources, *stacked, wrap)
        dummy = free & (current < 0)  # its cost is infinite, so any label replaces it
        unary = change.masked_fill(~free, torch.inf).masked_fill_(dummy, -torch.inf).flatten(0, 1)
        switch = self.canvas.parts.expand(unary, edges, wrap, None if side <= _EXACT else _BAND)
        seam_change = seam_cost_changes(switch, edges).view_as(change)
        switch = switch.view_as(free)
        gain = -seam_change.add_(change * switch).sum((1, 2))
        switch &= ((gain > 0) | dummy.flatten(1).any(1))[:, None, None]
        return Move(
            proposed.indices.where(switch, current)[:, 1:-1, 1:-1],
            proposed.agreement.where(switch, agreement)[:, 1:-1, 1:-1],
            gain.clamp_(min=0),
        )

    def apply(self, corners: Tensor, move: Move) -> None:
        """Write a move into the output, except where its index is -1."""
        self._cached_seam_costs = None
        places, inside = self._places(corners, move.indices.shape[1])
        chosen = (inside & (move.indices >= 0)).flatten().nonzero()[:, 0]
        places = take(places.flatten(), chosen)
        for grid, values in ((self.canvas.index, move.indices), (self.agreement, move.agreement)):
            grid.view(-1).scatter_(0, places, take(values.flatten(), chosen))

    def _errors(self, mapped: Tensor, places: Tensor | None) -> Tensor:
        """The weighted squared error of `mapped` `(G, ...)` at flat `places`, or everywhere."""

        def read(maps: Tensor) -> Tensor:
            return maps if places is None else take_columns(maps, places)

        squares = mapped.sub_(read(self.constraint)).square_()
        if not self._weights:
            return squares.sum(0)
        parts = zip(squares.split([x.channels for x in self._weights]), self._weights, strict=True)
        return reduce(torch.add, (part.sum(0) * read(x.weight[None])[0] for part, x in parts))

    def _agreement(self, errors: Tensor, valid: Tensor, places: Tensor, inside: Tensor) -> Tensor:
        """`A'`: the mean of the `valid` squared errors in each neighborhood of the padded boxes."""
        total, count = box_sums(torch.stack([errors * valid, valid]), [self._neighborhood] * 2)
        return total.clamp_(min=0) / count.clamp_(min=1)

    def _seam_costs(self) -> Tensor:
        if self._cached_seam_costs is None:
            self._cached_seam_costs = self.canvas.seam_costs()
        return self._cached_seam_costs

    def _places(self, corners: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """Each box's flat places `(N, side, side)`, clamped, and which are inside the output."""
        height, width = self.canvas.shape
        rows, columns = (corners[:, :, None] + torch.arange(side, device=corners.device)).unbind(1)
        near_rows, near_columns = rows.clamp(0, height - 1), columns.clamp(0, width - 1)
        inside = (rows == near_rows)[:, :, None] & (columns == near_columns)[:, None]
        return near_rows[:, :, None] * width + near_columns[:, None], inside


def search_features(colours: Tensor, mapped: Tensor, usable: Tensor | None = None) -> Tensor:
    """`(F, H, W)`: the channels that Equation 8 compares: colour, roughness and mapped values."""
    return torch.cat([colours, roughness(colours, usable).mul_(_ROUGHNESS), mapped])
