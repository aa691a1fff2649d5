"""Luminance matching (Hertzmann et al. 2001), for guides whose colours have nothing in common."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._constrained.weighting import Constraint
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.images.blur import blur_within

Masks = Sequence[Tensor | None]
_GUIDE_BLUR = 1.0  # higher leaves more of a filter's outlines to the patches, which may miss them


def luminance(image: Tensor) -> Tensor:
    """The luminance `(1, H, W)` of a picture `(C, H, W)`, ignoring any alpha channel."""
    values = to_amount(image)
    if len(values) in (3, 4):
        return 0.299 * values[:1] + 0.587 * values[1:2] + 0.114 * values[2:3]
    return values[: 1 if len(values) == 2 else None].mean(0, keepdim=True)


def _moments(maps: Sequence[Tensor], masks: Masks) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of the usable pixels; 1 for the latter if it is 0."""
    values = _usable(maps, masks)
    peak = values.abs().max().clamp(min=1e-30)
    deviation = (values / peak).std(correction=0)
    return values.mean(), (deviation * peak).where(deviation > 1e-6, 1)


def standardized(maps: Sequence[Tensor], masks: Masks) -> list[Tensor]:
    """The maps `(1, H, W)`, shifted and scaled together to a mean of 0 and a variance of 1."""
    mean, deviation = _moments(maps, masks)
    return [(each - mean) / deviation for each in maps]


def high_pass(values: Tensor, mask: Tensor | None = None, sigma: float = 5) -> Tensor:
    """`(C, H, W)` less its blur, so that patches are chosen by their shapes and not their tone."""
    return values - blur_within(values, sigma, mask)


def transfer_constraint(
    textures: Sequence[Tensor], masks: Masks, picture: Tensor, weight: float
) -> Constraint:
    """Texture transfer: the textures' local brightness should follow the picture's."""
    mapped = [blur_within(luminance(x), 1.5, mask) for x, mask in zip(textures, masks, strict=True)]
    # Edges are stressed over broad areas, and the tolerance is wide, so that the texture survives.
    tones = standardized([luminance(picture)], [None])[0]
    target = 1.5 * (tones - 0.4 * blur_within(tones, 12))
    return Constraint(standardized(mapped, masks), target, 1.5 * weight, tolerance=1)


def split_filter(
    images: Sequence[Tensor], guides: Sequence[Tensor], masks: Masks, target: Tensor
) -> tuple[list[Tensor], Tensor]:
    """A filter's luminance in two parts: each source's residual, and a prediction for the target.

    `images` are the filtered `guides`. A linear fit predicts an image's luminance from its blurred
    guide. The output gets that prediction from the `target`, and copies only the residual, so
    patches that miss the tone leave no blocks. Both parts have the target's contrast.
    """
    own, guides = [luminance(x) for x in images], [luminance(x) for x in guides]
    target = luminance(target)
    mean, deviation = _moments(guides, masks)
    new_mean, new_deviation = _moments([target], [None])
    own, guides = ([(each - mean) / deviation for each in maps] for maps in (own, guides))
    slope = (_usable(own, masks) * _usable(guides, masks)).mean()
    residuals = [
        high_pass(each - slope * blur_within(guide, _GUIDE_BLUR, mask), mask) * new_deviation
        for each, guide, mask in zip(own, guides, masks, strict=True)
    ]
    return residuals, new_mean + slope * (blur_within(target, _GUIDE_BLUR) - new_mean)


def with_luminance(copied: Tensor, target: Tensor, wanted: Tensor) -> Tensor:
    """`copied` with the luminance `wanted`, and with the target's colours if both have colours."""
    colours = len(copied) - (len(copied) in (2, 4))  # the channels before any alpha
    copied = to_amount(copied)
    base = to_amount(target[:3]) if colours == 3 and len(target) in (3, 4) else copied[:colours]
    return torch.cat([(base + wanted - luminance(base)).to(copied.dtype), copied[colours:]])


def _usable(maps: Sequence[Tensor], masks: Masks) -> Tensor:
    pairs = zip(maps, masks, strict=True)
    return torch.cat([each.flatten() if mask is None else each[0][mask] for each, mask in pairs])
