"""What every synthesizer returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchtex._ops.maps import as_batch, as_list, copy_pixels, fit_map, match_channels
from torchtex._ops.tensors import check_device


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Synthesis:
    """A picture, and the source pixel that each of its pixels copies.

    A batch adds a leading `B` to every tensor.

    Attributes:
        texture: `(C, H, W)`, in the source's dtype, with gradients to the source.
        control: The source's control map, copied the same way, or `None`.
        coords: int64 `(2, H, W)`: the row and column in the source.
        source_index: int64 `(H, W)`: which source.
        energy: `(T,)`: the method's own energy after each iteration.
        energy_level: int64 `(T,)`: the pyramid level of each energy, 0 at full resolution.
            Energies are comparable only within a level.
        source_shapes: The height and width of each source.
        tileable: Whether the picture repeats seamlessly, vertically and horizontally.
    """

    texture: Tensor
    control: Tensor | None
    coords: Tensor
    source_index: Tensor
    energy: Tensor
    energy_level: Tensor
    source_shapes: tuple[tuple[int, ...], ...]
    tileable: tuple[bool, ...] = (False, False)

    def apply(self, aligned: Tensor | Sequence[Tensor]) -> Tensor:
        """The same synthesis of a map that is aligned with the source; a list for several sources.

        A map is `(h, w)`, `(K, h, w)` or `(B, K, h, w)`, of any dtype, and is upsampled if it is
        coarser than its source. A batch's result is always `(B, K, H, W)`.
        """
        maps = as_list(aligned)
        if len(maps) != len(self.source_shapes):
            raise ValueError(
                f"apply got {len(maps)} maps for {len(self.source_shapes)} sources; "
                "pass a list with one for each source"
            )
        maps = [
            fit_map("the map", each, shape, "its source")
            for each, shape in zip(maps, self.source_shapes, strict=True)
        ]
        coords, source_index = self.coords, self.source_index
        batched = coords.ndim == 4
        batch = len(coords) if batched else max(len(as_batch(each)) for each in maps)
        for each in maps:
            check_device("the map", each, "the result", coords)
            if len(as_batch(each)) not in (1, batch):
                raise ValueError(f"the map is a batch of {len(each)}, but {batch} are needed")
        coords = coords.expand(batch, *coords.shape[-3:])
        source_index = source_index.expand(batch, *source_index.shape[-2:])
        batches = match_channels("the list of maps", [as_batch(each) for each in maps])
        copied = copy_pixels(batches, source_index, coords)
        return copied if batched else copied[(0,) * (4 - max(each.ndim for each in maps))]

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `Tensor.to`; like a module's, it changes the dtype of floating-point tensors alone."""

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **kwargs)
            device = tensor.new_empty(0, dtype=torch.float32).to(*args, **kwargs).device
            return tensor.to(device, non_blocking=kwargs.get("non_blocking", False))

        return self._map(move)

    def detach(self) -> Self:
        """The same result, cut off from the source's gradients."""
        return self._map(Tensor.detach)

    def __repr__(self) -> str:
        texture = self.texture
        return f"{type(self).__name__}({tuple(texture.shape)}, {texture.dtype}, {texture.device})"

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        def visit(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: visit(each) for name, each in value.items()}
            return function(value) if isinstance(value, Tensor) else value

        return replace(self, **{f.name: visit(getattr(self, f.name)) for f in fields(self)})
