"""Reducing a masked picture to the means of square cells, and enlarging it again."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.images.boxes import Box


def cell_means(values: Tensor, usable: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The mean `(C, h, w)` of the usable pixels in each cell, and which cells `(h, w)` have any."""
    values = values.where(usable, 0)
    if side == 1:
        return values, usable
    means, share = (F.avg_pool2d(x, side, ceil_mode=True) for x in (values, usable[None].float()))
    return means / share.clamp(min=1e-9), share[0] > 0


def upsample_cells(values: Tensor, side: int, shape: Sequence[int]) -> Tensor:
    """`(C, *shape)`, interpolated bilinearly from the values `(C, h, w)` of cells of that side."""
    larger = F.interpolate(values[None], scale_factor=side, mode="bilinear")[0]
    return Box.of((0, 0), shape).view(larger)
