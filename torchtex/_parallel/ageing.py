"""Keeps a sequence of outputs from flickering while its control changes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.maps import as_batch
from torchtex._ops.checks.sources import Solution
from torchtex._ops.images.blur import blur_radius, blur_within
from torchtex._ops.images.features import Encoding
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parallel.points import Window
from torchtex._parallel.target import read_map

_BLUR = 3.0  # pixels over which errors are averaged; more redraws larger patches, and fewer specks
_HYSTERESIS = 0.5  # redraw if the error falls to this share; less flickers less, and lags more


class FrameState(NamedTuple):
    """What a frame shows, as planes `(n, H, W)`.

    Attributes:
        source_index: The source that each pixel copies.
        coords: Its row and column there.
        position: The same between pixels. It has no planes unless there is a field.
        control: The features of the control that was copied.
        wanted: The features of the target control.
    """

    source_index: Tensor
    coords: Tensor
    position: Tensor
    control: Tensor
    wanted: Tensor

    @classmethod
    def of(cls, y: Synthesis, target: Tensor, encode: Encoding) -> "FrameState":
        assert y.control is not None
        shape = y.source_index.shape
        pixels = Window(0, 0, *shape).axes(target.device)
        wanted = encode(read_map(as_batch(target), shape, y.tileable, pixels))[0]
        position = y.coords[:0] if y.position is None else y.position
        return cls(y.source_index[None], y.coords, position, encode(as_batch(y.control))[0], wanted)

    def updated(self, new: "FrameState", wrap: Sequence[bool]) -> "FrameState":
        """This frame, with `new` pixels where the target changed and they suit it far better."""
        errors = [(each.control - new.wanted).square().sum(0) for each in (self, new)]
        old_error, new_error = _blurred(torch.stack(errors), wrap)
        redrawn = (new.wanted != self.wanted).any(0) & (new_error < _HYSTERESIS * old_error)
        planes = (theirs.where(redrawn, ours) for ours, theirs in zip(self, new, strict=True))
        return FrameState._make(planes)._replace(wanted=new.wanted)

    def solution(self, latest: Synthesis) -> Solution:
        found = Solution(self.source_index[0], self.coords, latest.energy, latest.energy_level)
        return found if latest.angle is None else found.resampled(self.position, latest.angle)


def _blurred(errors: Tensor, wrap: Sequence[bool]) -> Tensor:
    whole = Window(0, 0, *errors.shape[1:])
    around = whole.grown(blur_radius(_BLUR))
    padded = read_map(errors[None], whole[2:], wrap, around.axes(errors.device))[0]
    return blur_within(padded, _BLUR)[:, *whole.within(around)]
