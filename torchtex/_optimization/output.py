"""The images that are being synthesized, and the E-step that changes them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.sources import Solution
from torchtex._ops.constants import uploaded
from torchtex._ops.images.atlas import Atlas
from torchtex._optimization.frames import AxisAlignedFrame, OrientedFrame
from torchtex._optimization.quilt import quilt


class Output(NamedTuple):
    """The atlas `indices` `(B, H, W)` that the pixels copy, and any sub-pixel offset and angle."""

    indices: Tensor
    subpixel: Tensor | None = None

    def solution(self, atlas: Atlas, energy: Tensor, levels: tuple[int, ...]) -> Solution:
        steps = uploaded(levels, torch.int64, energy.device).expand_as(energy).clone()
        found = Solution(*atlas.coords(self.indices), energy, steps)
        if self.subpixel is None:
            return found
        offset, angle = self.subpixel.movedim(-1, 1).split([2, 1], 1)
        return found.resampled(found.coords + offset, angle[:, 0].contiguous())


class Matches(NamedTuple):
    """What each window of a frame copies.

    Attributes:
        corners: `(B, N)`, in the atlas.
        kept: The output so far, and the bool `(B, N)` windows that keep it instead; or `None`.
    """

    frame: AxisAlignedFrame
    corners: Tensor
    kept: tuple[Output, Tensor] | None = None

    @classmethod
    def keeping(cls, frame: AxisAlignedFrame, output: Output) -> "Matches":
        """Every window keeps the `output`."""
        every = torch.ones_like(frame.used)
        return cls(frame, torch.zeros_like(every, dtype=torch.int64), (output, every))

    def updated(self, corners: Tensor, windows: Tensor | None) -> "Matches":
        """The bool `windows` `(B, N)` take the new `corners`; all do if it is `None`."""
        if windows is None or self.kept is None:
            return Matches(self.frame, corners)
        kept = self.kept[0], self.kept[1] & ~windows
        return Matches(self.frame, corners.where(windows, self.corners), kept)

    def pasted(self) -> Output:
        """A quick E-step with straight seams, which is good enough for another M-step to read."""
        windows, offsets = self.frame.deepest
        index = take_each(self.corners, windows).add_(offsets)
        if self.kept is None:
            return Output(index)
        return Output(self.kept[0].indices.where(take_each(self.kept[1], windows), index))

    def quilted(self, features: Atlas, target: Tensor | None = None) -> Output:
        """The E-step that joins the windows along their cheapest seams. See `quilt`."""
        frame, joined = self.frame, quilt(self.frame, self._copied, features, target).contiguous()
        if not isinstance(frame, OrientedFrame):
            return Output(joined >> 2)
        rows, down = (x.mT.gather(2, joined & 1) for x in frame.rows.cover)
        later = joined >> 1 & 1
        columns, across = (x.gather(1, later) for x in frame.columns.cover)
        windows = frame.number(rows, columns)
        subpixel = frame.subpixel(windows, down, across)
        if self.kept is not None and self.kept[0].subpixel is not None:
            is_kept = take_each(self.kept[1], windows)[..., None]
            subpixel = self.kept[0].subpixel.where(is_kept, subpixel)
        return Output(joined >> 2, subpixel)

    def _copied(self, windows: Tensor, down: Tensor, across: Tensor, rows: Tensor) -> Tensor:
        index = take_each(self.corners, windows) + self.frame.offsets(windows, down, across)
        if self.kept is None:
            return index
        return take_each(self.kept[0].indices, rows).where(take_each(self.kept[1], windows), index)
