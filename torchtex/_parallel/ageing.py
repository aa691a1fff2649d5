"""Keeping a picture steady while its control changes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Solution, item_of
from torchtex._ops.images.blur import blur_radius, blur_within
from torchtex._ops.images.features import Encoding
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parallel.goal import read_map
from torchtex._parallel.grid import Window

_SPREAD = 3.0  # pixels over which errors are averaged, so that patches change and not specks
_MARGIN = 0.5  # of the old error, which the new one must be below


class Shown(NamedTuple):
    """Planes `(n, H, W)`: what each pixel copies, that pixel's control, and the target's."""

    source_index: Tensor
    coords: Tensor
    position: Tensor
    control: Tensor
    wanted: Tensor

    @classmethod
    def of(cls, y: Synthesis, target: Tensor, encode: Encoding) -> "Shown":
        assert y.control is not None
        shape = y.source_index.shape
        pixels = Window(0, 0, *shape).axes(target.device)
        wanted = encode(read_map(item_of(target, 0), shape, y.tileable, pixels))
        position = y.coords[:0] if y.position is None else y.position
        return cls(y.source_index[None], y.coords, position, encode(item_of(y.control, 0)), wanted)

    def updated(self, new: "Shown", wrap: Sequence[bool]) -> "Shown":
        errors = [(each.control - new.wanted).square().sum(0) for each in (self, new)]
        old_error, new_error = _spread(torch.stack(errors), wrap)
        redrawn = (new.wanted != self.wanted).any(0) & (new_error < _MARGIN * old_error)
        planes = (theirs.where(redrawn, ours) for ours, theirs in zip(self, new, strict=True))
        return Shown._make(planes)._replace(wanted=new.wanted)

    def solution(self, latest: Synthesis) -> Solution:
        found = Solution(self.source_index[0], self.coords, latest.energy, latest.energy_level)
        return found if latest.angle is None else found.resampled(self.position, latest.angle)


def _spread(errors: Tensor, wrap: Sequence[bool]) -> Tensor:
    whole = Window(0, 0, *errors.shape[1:])
    around = whole.grown(blur_radius(_SPREAD))
    padded = read_map(errors, whole[2:], wrap, around.axes(errors.device))
    return blur_within(padded, _SPREAD)[:, *whole.within(around)]
