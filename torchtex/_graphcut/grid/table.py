"""The sources of a batch's items in one array, with the cost of seams between their pixels."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.element_seams import element_cost, seam_maps
from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples, uploaded
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.boxes import Box

MISSING = 0  # the index of no pixel; it lies on the border round the first source
# Patches should also agree within a window of this side round a seam, so that lines continue across
# it. A higher weight continues them better, and cuts more elements.
_NEARBY, _NEARBY_WEIGHT = 5, 0.25


class BatchTable:
    """Each item's transformed sources, packed alike. The items lie one below another.

    A pixel's *place* is its row and column in its item's part of the table. Its *index* is flat,
    and counts through the whole table.

    Attributes:
        sources: The layout of one item's part, which traces places back to the originals.
        shape: The height and width of that part.
        colours: `(C, B, *shape)`.
        usable: Bool `(*shape)`: the pixels that may be copied.
        mirrors: Whether any source is mirrored.
        strides: `(2,)`: the step in index along each axis.
        firsts: `(B,)`: the index at which each item's part starts.
    """

    def __init__(
        self,
        originals: Sequence[FeatureMap],
        transforms: Sequence[Transform],
        element_sizes: Sequence[int] | None,
    ) -> None:
        """With each item's `element_sizes` seams cost `element_cost`, and otherwise Equation 1."""
        batch, channels = originals[0].features.shape[:2]
        self.device = device = originals[0].features.device
        sizes = element_sizes and torch.tensor(element_sizes, device=device, dtype=torch.float32)

        def as_channels(original: FeatureMap) -> FeatureMap:
            planes = original.features
            if isinstance(sizes, Tensor):
                planes = torch.cat([planes, seam_maps(planes, original.usable, sizes)], 1)
            return original._replace(features=planes.transpose(0, 1).flatten(0, 1))

        self.sources = sources = TransformedSources(list(map(as_channels, originals)), transforms)
        self.shape = height, width = sources.values.shape[1], sources.values.shape[2]
        self._values = sources.values.view(-1, batch * height * width)
        self.colours = self._values[:channels].view(channels, batch, height, width)
        self.mirrors = any(each.mirrored for each in transforms)
        self.usable = self._values.new_zeros(self.shape, dtype=torch.bool)
        self.boxes = list(map(Box, sources.corners, sources.shapes))
        for box, usable in zip(self.boxes, sources.usable, strict=True):
            self.usable[box.slices] = usable
        every = torch.arange(batch * height * width, device=device, dtype=torch.int32)
        self._if_usable = every.view(batch, height, width).mul_(self.usable).view(-1)
        self.strides = uploaded((width, 1), torch.int64, device)
        self.firsts = multiples(batch, height * width, 1, device)
        numbers = [n for n, box in enumerate(self.boxes) for _ in range(box.size[0] + 2)]
        self._source_of_row = uploaded(tuple(numbers), torch.int64, device)
        ends = tuple((box.start, tuple(each.stop for each in box.slices)) for box in self.boxes)
        self._bounds = take(uploaded(ends, torch.int64, device), self._source_of_row)

    def source_at(self, rows: Tensor) -> Tensor:
        """The number of the source that lies in each of those rows."""
        return take(self._source_of_row, rows)

    def bounds(self, places: Tensor) -> Sequence[Tensor]:
        """The start and the end `(..., 2)` of the source that holds each place `(..., 2)`."""
        return take(self._bounds, places[..., 0]).unbind(-2)

    def flat(self, places: Tensor) -> Tensor:
        """`(...)`: the step in index from an item's first pixel to the places `(..., 2)`."""
        rows, columns = places.unbind(-1)
        return columns.add(rows, alpha=self.shape[1])

    def if_usable(self, index: Tensor) -> Tensor:
        """The int32 index, or `MISSING` for a pixel that may not be copied."""
        return take(self._if_usable, index)

    def corners(self, sizes: Tensor) -> Tensor:
        """Bool `(B, *shape)`: where a wholly usable box of each item's size `(B, 2)` starts."""
        unusable = (~self.usable).cumsum(1, dtype=torch.int32).cumsum(0, dtype=torch.int32)
        summed = F.pad(unusable, (1, 0, 1, 0))
        rows, columns = (
            (torch.arange(side, device=self.device) + size).clamp_(max=side)
            for side, size in zip(self.shape, sizes.split(1, 1), strict=True)
        )
        bands = take(summed, rows).sub_(summed[:-1])
        return bands.gather(2, columns[:, None].expand(-1, self.shape[0], -1)) == bands[..., :-1]

    def twins(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Float places `(T, ..., 2)` that show the pixels `index` `(...)` or their reflections.

        The bools `(T, ...)` say which of those places exist.
        """
        own, known = index % self.usable.numel(), (index != MISSING)[None]
        places = torch.stack([own // self.shape[1], own % self.shape[1]], -1).float()[None]
        if not self.mirrors:
            return places, known
        twins, mirrored = self.sources.reflections(own.flatten(), range(len(self.boxes)))
        corners = uploaded(tuple(self.sources.corners), torch.float32, self.device)
        twins = (twins.mT + corners[:, None]).unflatten(1, index.shape)
        mirrored = mirrored.unflatten(1, index.shape) & known
        return torch.cat([places, twins]), torch.cat([known, mirrored])

    def mismatch(self, pairs: Tensor, overlap: Tensor | None = None) -> Tensor:
        """`(...)`: what a seam costs at a pixel where two patches have the indices `(2, ...)`.

        A seam between two adjacent pixels costs the sum of this at both. If the pixels form
        pictures, with a mask `(N, h, w)` of their `overlap`, the differences nearby count too.
        """
        channels = len(self.colours)
        first, second = take_columns(self._values, pairs).unbind(1)
        squares = first[:channels].sub_(second[:channels]).square_().sum(0)
        if len(first) == channels:
            return squares.sqrt_()
        weights, valleys = first[channels:].add_(second[channels:])
        costs = element_cost(squares, weights, valleys)
        if overlap is None:
            return costs
        around = F.pad(squares.mul_(overlap), [_NEARBY // 2] * 4)
        nearby = window_sums(around, _NEARBY, (1, 2))
        return costs.add_(nearby, alpha=_NEARBY_WEIGHT / _NEARBY**2)

    def seam_cost(self, s: Tensor, t: Tensor, stride: int | Tensor) -> Tensor:
        """The cost of placing pixel `t` after pixel `s`, along the axis of that `stride`."""
        pairs = torch.stack([s, s + stride, t - stride, t]).unflatten(0, (2, 2))
        return self.mismatch(pairs).sum(0)
