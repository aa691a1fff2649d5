"""The picture that is being synthesized, and the E-step that changes it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Solution
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas
from torchtex._optimization.frames import EVERY, AxisAlignedFrame, OrientedFrame, Windows
from torchtex._optimization.quilt import quilt


class Picture:
    """The atlas index `(H, W)` that each pixel copies; under a field, also its place and angle."""

    def __init__(self, atlas: Atlas, shape: Sequence[int]) -> None:
        self._atlas = atlas
        self.index = torch.zeros(tuple(shape), dtype=torch.int64, device=atlas.pixels.device)
        self._exact: Tensor | None = None

    def e_step(
        self,
        frame: AxisAlignedFrame,
        windows: Windows,
        matches: Tensor,
        features: Tensor,
        target: Tensor | None = None,
    ) -> None:
        """Copy the matches into these windows, joined where the atlas's `features` differ least."""
        pieces = self.index.flatten()[frame.pixels(EVERY)]
        pieces[windows] = frame.pieces(windows, matches)
        table = features.flatten(0, 1).contiguous()
        if not isinstance(frame, OrientedFrame):
            self.index = quilt(pieces, frame.lattice, lambda index: take(table, index), target)
            return
        numbers = torch.arange(pieces.numel(), device=pieces.device).view_as(pieces)
        indices = pieces.flatten()
        chosen = quilt(numbers, frame.lattice, lambda at: take(table, indices[at]), target)
        is_new = torch.zeros_like(pieces[:, 0, 0], dtype=torch.bool)
        is_new[windows] = True
        exact, changed = frame.exact(chosen), is_new[chosen // pieces[0].numel(), None]
        self._exact = exact if self._exact is None else exact.where(changed, self._exact)
        self.index = indices[chosen]

    def solution(self, crop: tuple[slice, slice], energy: Tensor, energy_level: Tensor) -> Solution:
        source, place = self._atlas.locate(self.index[crop])
        found = Solution(source, place.movedim(-1, 0).contiguous(), energy, energy_level)
        if self._exact is None:
            return found
        exact = self._exact[crop].movedim(-1, 0)
        return found.resampled(found.coords + exact[:2], exact[2].contiguous())
