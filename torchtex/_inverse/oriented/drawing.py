"""Images of orientation fields, by line integral convolution (Cabral and Leedom 1993)."""

import torch
from torch import Tensor

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.execution import solving
from torchtex._ops.images.fields import check_field, sample, to_double_angle, trace
from torchtex._ops.random import RandomStream


def draw_orientation(orientation: Tensor, *, length: int = 24) -> Tensor:
    """Draw an orientation field as noise that is smeared along it.

    This is line integral convolution (Cabral and Leedom 1993), as in Wei et al. 2008, Figure 12.

    Args:
        orientation: Angles in radians: `(H, W)`, `(1, H, W)` or `(B, 1, H, W)`.
        length: The length of the strokes in pixels.

    Returns:
        float32 `(1, H, W)` or `(B, 1, H, W)`, in [0, 1].

    >>> draw_orientation(torch.zeros(20, 30)).shape
    torch.Size([1, 20, 30])
    """
    steps = (settings.whole("length", length) + 1) // 2
    fields = check_field("orientation", orientation)
    with solving(fields.device):
        images = torch.stack([_line_integrals(field, steps) for field in fields[:, 0]])
    return images if orientation.ndim == 4 else images[0]


def _line_integrals(field: Tensor, steps: int) -> Tensor:
    noise, vectors = (
        RandomStream.fixed(field.device).normal(1, *field.shape),
        to_double_angle(field),
    )
    axes = (torch.arange(side, device=field.device, dtype=field.dtype) for side in field.shape)
    places, chunk = torch.cartesian_prod(*axes), chunk_length(steps, field.device)
    taper = torch.hann_window(2 * steps + 3, False, device=field.device, dtype=field.dtype)[1:-1]
    parts = [
        sample(noise, trace(vectors, starts, headings, steps, across=False)[0])[..., 0] @ taper
        for starts, headings in zip(places.split(chunk), field.flatten().split(chunk), strict=True)
    ]
    return (0.5 + 0.25 * torch.cat(parts) / taper.norm()).clamp_(0, 1).view(1, *field.shape)
