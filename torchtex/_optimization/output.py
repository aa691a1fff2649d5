"""The image that is being synthesized, and the E-step that changes it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Solution
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas
from torchtex._optimization.frames import EVERY, AxisAlignedFrame, OrientedFrame, Windows
from torchtex._optimization.quilt import quilt


class Output:
    """The atlas `index` `(H, W)` that each pixel copies, and any sub-pixel offset and angle."""

    def __init__(self, atlas: Atlas, shape: Sequence[int]) -> None:
        self._atlas = atlas
        self.index = torch.zeros(tuple(shape), dtype=torch.int64, device=atlas.pixels.device)
        self._subpixel: Tensor | None = None

    def e_step(
        self,
        frame: AxisAlignedFrame,
        windows: Windows,
        matches: Tensor,
        features: Tensor,
        target: Tensor | None = None,
    ) -> None:
        """Copy the `matches` `(n,)` into their `windows`, joined along the cheapest seams.

        Seams are measured on `features` `(H, W, F)`, which are indexed like the atlas. See `quilt`
        for `target`.
        """
        patches = self.index.flatten()[frame.pixels(EVERY)]
        patches[windows] = frame.patches(windows, matches)
        table = features.flatten(0, 1).contiguous()
        if not isinstance(frame, OrientedFrame):
            self.index = quilt(patches, frame.lattice, lambda index: take(table, index), target)
            return
        # Quilt the patches' positions, not their indices, to learn which window each pixel took.
        numbers = torch.arange(patches.numel(), device=patches.device).view_as(patches)
        indices = patches.flatten()
        chosen = quilt(numbers, frame.lattice, lambda at: take(table, indices[at]), target)
        is_new = torch.zeros_like(patches[:, 0, 0], dtype=torch.bool)
        is_new[windows] = True
        subpixel, changed = frame.subpixel(chosen), is_new[chosen // patches[0].numel(), None]
        self._subpixel = (
            subpixel if self._subpixel is None else subpixel.where(changed, self._subpixel)
        )
        self.index = indices[chosen]

    def solution(self, crop: Sequence[slice], energy: Tensor, levels: list[int]) -> Solution:
        index = self.index[*crop]
        found = Solution(*self._atlas.coords(index), energy, index.new_tensor(levels))
        if self._subpixel is None:
            return found
        subpixel = self._subpixel[*crop].movedim(-1, 0)
        return found.resampled(found.coords + subpixel[:2], subpixel[2].contiguous())
