"""Luminance matching (Hertzmann et al. 2001), for guides whose colours have nothing in common."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._constrained.weighting import Constraint
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.images.blur import blur_within

Masks = Sequence[Tensor | None]
_BLUR = 1.0


def luminance(image: Tensor) -> Tensor:
    """`(1, H, W)` from `(C, H, W)`; alpha has no part in it."""
    values = to_amount(image)
    if len(values) in (3, 4):
        return 0.299 * values[:1] + 0.587 * values[1:2] + 0.114 * values[2:3]
    return values[: 1 if len(values) == 2 else None].mean(0, keepdim=True)


def moments(maps: Sequence[Tensor], masks: Masks) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of the usable pixels; a deviation of 1 if they are flat."""
    values = _usable(maps, masks)
    peak = values.abs().max().clamp(min=1e-30)
    deviation = (values / peak).std(correction=0)
    return values.mean(), (deviation * peak).where(deviation > 1e-6, 1)


def standardized(maps: Sequence[Tensor], masks: Masks) -> list[Tensor]:
    mean, deviation = moments(maps, masks)
    return [(each - mean) / deviation for each in maps]


def local(values: Tensor, mask: Tensor | None = None, share: float = 1, sigma: float = 5) -> Tensor:
    """`(C, H, W)` less a `share` of its broad tone, so that patches are chosen by shape."""
    return values - share * blur_within(values, sigma, mask)


def transfer(
    textures: Sequence[Tensor], masks: Masks, picture: Tensor, weight: float
) -> Constraint:
    """The constraint that renders a picture's tones in the textures' local mean brightness."""
    mapped = [blur_within(luminance(x), 1.5, mask) for x, mask in zip(textures, masks, strict=True)]
    # Edges are stressed and broad areas eased, and the slack is wide, so that the texture survives.
    wanted = 1.5 * local(standardized([luminance(picture)], [None])[0], None, 0.4, 12)
    return Constraint(standardized(mapped, masks), wanted, 1.5 * weight, slack=1)


def filter_parts(
    images: Sequence[Tensor], guides: Sequence[Tensor], masks: Masks, target: Tensor
) -> tuple[list[Tensor], Tensor]:
    """A filter's luminance, as a part to copy from each source and a part that the target gives.

    Sources are remapped so that their guides have the target's mean and deviation. The target
    gives what a blurred guide predicts, so patches that miss its tone leave no blocks.
    """
    own, guides, wanted = (
        [luminance(x) for x in images],
        [luminance(x) for x in guides],
        luminance(target),
    )
    (mean, deviation), (new_mean, new_deviation) = moments(guides, masks), moments([wanted], [None])
    own, guides = ([(each - mean) / deviation for each in maps] for maps in (own, guides))
    slope = (_usable(own, masks) * _usable(guides, masks)).mean()
    copied = [
        local(each - slope * blur_within(guide, _BLUR, mask), mask) * new_deviation
        for each, guide, mask in zip(own, guides, masks, strict=True)
    ]
    return copied, new_mean + slope * (blur_within(wanted, _BLUR) - new_mean)


def with_luminance(copied: Tensor, target: Tensor, wanted: Tensor) -> Tensor:
    """A picture like `copied` with that luminance, in the target's colours if both have any."""
    copied, colours = (
        to_amount(copied),
        3 if len(copied) in (3, 4) else 1 if len(copied) == 2 else len(copied),
    )
    base = to_amount(target[:3]) if colours == 3 and len(target) in (3, 4) else copied[:colours]
    return torch.cat([(base + wanted - luminance(base)).to(copied.dtype), copied[colours:]])


def _usable(maps: Sequence[Tensor], masks: Masks) -> Tensor:
    pairs = zip(maps, masks, strict=True)
    return torch.cat([each.flatten() if mask is None else each[0][mask] for each, mask in pairs])
