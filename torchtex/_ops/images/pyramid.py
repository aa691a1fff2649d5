"""The sources as feature maps, and as pyramids of atlases."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import layout_hint
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import Features, Weights

FEWEST_WINDOWS = 64  # in a coarse level; fewer allows deeper pyramids, which repeat more


def halve(values: Tensor) -> Tensor:
    """Means `(..., F, ceil(H / 2), ceil(W / 2))` over blocks of 2 x 2."""
    return F.avg_pool2d(values, 2, ceil_mode=True)


def source_pyramid(
    sources: Sequence[Source], features: Features, window: int, levels: int
) -> list[Atlas]:
    """Up to `levels` atlases, finest first. It stops before a level with too few windows.

    A source without any window of side `window` raises a `ValueError`.
    """
    feature_maps, margin = feature_maps_of(sources, features), 4 * window
    atlases = [Atlas(feature_maps, margin)]
    require_windows(atlases[0], sources, window, "a larger source or a smaller neighborhood")
    while len(atlases) < levels:
        feature_maps = [
            FeatureMap(halve(s.features), _halve_mask(s.usable), s.wrap) for s in feature_maps
        ]
        atlas = Atlas(feature_maps, margin)
        if atlas.fits((window, window)).sum() < FEWEST_WINDOWS:
            break
        atlases.append(atlas)
    return atlases


def feature_maps_of(sources: Sequence[Source], features: Features) -> list[FeatureMap]:
    return [FeatureMap(features.of_source(each), each.usable(), each.wrap) for each in sources]


def require_windows(atlas: Atlas, sources: Sequence[Source], window: int, remedy: str) -> None:
    """Raise a `ValueError` if the atlas has no usable window of side `window`."""
    if not atlas.fits((window, window)).any():
        shapes = " and ".join(f"{s.shape[0]} x {s.shape[1]}" for s in sources)
        masked = " inside source_mask" if any(s.mask is not None for s in sources) else ""
        raise ValueError(
            f"source ({shapes}) has no neighborhood of {window} x {window} pixels{masked}; "
            f"use {remedy}{layout_hint([s.image.shape for s in sources])}"
        )


def colour_maps(sources: Sequence[Source]) -> list[FeatureMap]:
    """The sources' colours alone, with a total variance of 1. They depend on no seed."""
    sources = [source.unguided() for source in sources]
    features = Features(sources, Weights(0, 0))
    return feature_maps_of(sources, features)


def _halve_mask(usable: Tensor) -> Tensor:
    return halve((~usable)[None].float())[0] == 0
