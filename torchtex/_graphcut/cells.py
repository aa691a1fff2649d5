"""A picture's means in square cells, and the way back to its pixels."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.boxes import Box


def cell_means(values: Tensor, usable: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The means `(C, h, w)` of the usable pixels in cells, and which cells have any."""
    values = values.where(usable, 0)
    if step == 1:
        return values, usable
    sums, share = (F.avg_pool2d(x, step, ceil_mode=True) for x in (values, usable[None].float()))
    return sums / share.clamp(min=1e-9), share[0] > 0


def enlarged(values: Tensor, step: int, shape: Sequence[int]) -> Tensor:
    """`(C, *shape)` from the values `(C, h, w)` of cells, bilinearly."""
    larger = F.interpolate(values[None], scale_factor=step, mode="bilinear")[0]
    return Box.of((0, 0), shape).view(larger)
