"""What a solver is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import Items, in_order, pick
from torchtex._ops.results.blend import Blend

Progress = Callable[[float], object]


@dataclass(frozen=True)
class Source:
    """An image `(C, H, W)`, its control `(K, H, W)` and its usable pixels `(H, W)`.

    In a batch, the image and the control have a leading `B`, and all items share the mask.
    `wrap` says on which axes it tiles. If it is an earlier result, such as a compaction,
    `original` is the height and width of that result's source.
    """

    image: Tensor
    control: Tensor | None = None
    mask: Tensor | None = None
    wrap: tuple[bool, ...] = (False, False)
    original: tuple[int, ...] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width."""
        return self.image.shape[-2], self.image.shape[-1]

    def usable(self) -> Tensor:
        return self.image.new_ones(self.shape, dtype=torch.bool) if self.mask is None else self.mask

    def unguided(self) -> "Source":
        return replace(self, control=None)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Source":
        """This source, with a function applied to its image and to its control."""
        control = None if self.control is None else function(self.control)
        return replace(self, image=function(self.image), control=control)

    def of_items(self, items: Items) -> "Source":
        return self.map(lambda batch: pick(batch, items))


class Solution(NamedTuple):
    """A solver's answer, as fields of `Synthesis`. `extras` holds optional ones.

    It is for one item or, with a leading `B` on every tensor and no `blend`, for a batch.
    """

    source_index: Tensor
    coords: Tensor
    energy: Tensor
    energy_level: Tensor
    extras: Mapping[str, Tensor] = {}
    blend: Blend | None = None

    @classmethod
    def merged(cls, groups: Sequence[Items], parts: Sequence["Solution"]) -> "Solution":
        """A batch's solution, from those of its `groups`."""
        return cls._combined(parts, lambda tensors: in_order(groups, tensors))

    @classmethod
    def stacked(cls, items: Sequence["Solution"]) -> "Solution":
        """A batch's solution, from those of its items, without their blends."""
        return cls._combined(items, torch.stack)

    @classmethod
    def _combined(
        cls, parts: Sequence["Solution"], join: Callable[[list[Tensor]], Tensor]
    ) -> "Solution":
        named = [each.tensors() for each in parts]
        joined = {name: join([each[name] for each in named]) for name in named[0]}
        source_index, coords, energy, energy_level = map(joined.pop, cls._fields[:4])
        return cls(source_index, coords, energy, energy_level, joined)

    def item(self, number: int) -> "Solution":
        """One item's solution, from a batch's."""
        return self._combined([self], lambda tensors: tensors[0][number])

    def tensors(self) -> dict[str, Tensor]:
        """Every field but the blend, by name."""
        return {name: getattr(self, name) for name in self._fields[:4]} | dict(self.extras)

    def resampled(self, position: Tensor, angle: Tensor) -> "Solution":
        """This answer, read at `position` `(2, H, W)` and turned by `angle` `(H, W)`."""
        scale, mirrored = torch.ones_like(angle), torch.zeros_like(angle, dtype=torch.bool)
        extras = {"position": position.contiguous(), "angle": angle}
        return self._replace(extras=extras | {"scale": scale, "mirrored": mirrored})
