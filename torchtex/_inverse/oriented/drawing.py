"""Pictures of fields, by line integral convolution (Cabral and Leedom 1993)."""

import torch
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.execution import solving
from torchtex._ops.images.fields import check_field, sample, to_double_angle, trace
from torchtex._ops.random import RandomStream


def draw_orientation(orientation: Tensor, *, length: int = 24) -> Tensor:
    """Noise that is smeared along a field, in strokes of about `length` pixels.

    A field `(H, W)` or `(1, H, W)` gives float32 `(1, H, W)` in [0, 1], and `(B, 1, H, W)` a batch.

    >>> draw_orientation(torch.zeros(20, 30)).shape
    torch.Size([1, 20, 30])
    """
    steps = (settings.whole("length", length) + 1) // 2
    fields = check_field("orientation", orientation)
    with solving(fields.device):
        pictures = torch.stack([_smeared(field, steps) for field in fields[:, 0]])
    return pictures if orientation.ndim == 4 else pictures[0]


def _smeared(field: Tensor, steps: int) -> Tensor:
    noise, lines = RandomStream.fixed(field.device).normal(1, *field.shape), to_double_angle(field)
    axes = (torch.arange(side, device=field.device, dtype=field.dtype) for side in field.shape)
    places, chunk = torch.cartesian_prod(*axes), chunk_length(steps, field.device)
    taper = torch.hann_window(2 * steps + 3, False, device=field.device, dtype=field.dtype)[1:-1]
    parts = [
        sample(noise, trace(lines, starts, headings, steps, across=False)[0])[..., 0] @ taper
        for starts, headings in zip(places.split(chunk), field.flatten().split(chunk), strict=True)
    ]
    return (0.5 + 0.25 * torch.cat(parts) / taper.norm()).clamp_(0, 1).view(1, *field.shape)
