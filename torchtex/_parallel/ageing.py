"""Keeping a picture steady while its control changes."""

from typing import NamedTuple

from torch import Tensor

from torchtex._ops.blur import blur_within

_SPREAD = 3.0  # pixels over which errors are averaged, so that patches change and not specks
_MARGIN = 0.5  # of the old error, which the new one must be below


class Shown(NamedTuple):
    """Planes `(n, H, W)`: what each pixel copies, that pixel's control, and the target's."""

    source_index: Tensor
    coords: Tensor
    control: Tensor
    wanted: Tensor

    def updated(self, new: "Shown") -> "Shown":
        old_error, new_error = (
            blur_within((each.control - new.wanted).square().sum(0, keepdim=True), _SPREAD)
            for each in (self, new)
        )
        redrawn = (new.wanted != self.wanted).any(0) & (new_error < _MARGIN * old_error)
        planes = (theirs.where(redrawn, ours) for ours, theirs in zip(self, new, strict=True))
        return Shown._make(planes)._replace(wanted=new.wanted)
