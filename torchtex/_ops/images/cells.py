"""Reducing a masked picture to the means of square cells, and enlarging it again."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor


def cell_means(values: Tensor, usable: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The mean `(C, h, w)` of the usable pixels in each cell, and which cells `(h, w)` have any."""
    values = values.where(usable, 0)
    if side == 1:
        return values, usable
    means, share = (F.avg_pool2d(x, side, ceil_mode=True) for x in (values, usable[None].float()))
    return means / share.clamp(min=1e-9), share[0] > 0


def upsample_cells(values: Tensor, side: int, shape: Sequence[int]) -> Tensor:
    """`(..., *shape)`, interpolated bilinearly from the values `(..., h, w)` of such cells."""
    planes = values.reshape(1, -1, *values.shape[-2:])
    larger = F.interpolate(planes, scale_factor=side, mode="bilinear")
    return larger.view(*values.shape[:-2], *larger.shape[2:])[..., : shape[0], : shape[1]]
