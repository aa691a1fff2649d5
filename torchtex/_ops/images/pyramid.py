"""Pyramids, and the coarse-to-fine loop over them."""

from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.checks.tensors import layout_hint
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import Features, Weights
from torchtex._ops.random import RandomStream

FEWEST_WINDOWS = 64  # in a coarse level; fewer allows deeper pyramids, which repeat more

Refine = Callable[[int, Tensor | None], Iterator[tuple[Tensor, Tensor]]]


def halve(values: Tensor) -> Tensor:
    """Means `(F, ceil(H / 2), ceil(W / 2))` over blocks of 2 x 2."""
    return F.avg_pool2d(values, 2, ceil_mode=True)


def level_shape(shape: Sequence[int], level: int) -> tuple[int, int]:
    return -(-shape[0] >> level), -(-shape[1] >> level)


def source_pyramid(
    sources: Sequence[Source], features: Features, window: int, levels: int
) -> list[Atlas]:
    """Up to `levels` atlases, finest first; a coarser one only if it has windows enough."""
    remedy = "a larger source or a smaller neighborhood"
    return atlas_pyramid(feature_maps_of(sources, features), sources, window, levels, remedy)


def feature_maps_of(sources: Sequence[Source], features: Features) -> list[FeatureMap]:
    return [FeatureMap(features.of_source(each), each.usable(), each.wrap) for each in sources]


def atlas_pyramid(
    feature_maps: Sequence[FeatureMap],
    sources: Sequence[Source],
    window: int,
    levels: int,
    remedy: str = "a larger source",
) -> list[Atlas]:
    """Up to `levels` atlases, finest first. It stops before a level with too few windows.

    A source without any window of side `window` raises an error that names `sources` and `remedy`.
    """
    margin = 4 * window
    atlases = [Atlas(feature_maps, margin)]
    require_windows(atlases[0], sources, window, remedy)
    while len(atlases) < levels:
        feature_maps = [
            FeatureMap(halve(s.features), _halve_mask(s.usable), s.wrap) for s in feature_maps
        ]
        atlas = Atlas(feature_maps, margin)
        if atlas.fits((window, window)).sum() < FEWEST_WINDOWS:
            break
        atlases.append(atlas)
    return atlases


def require_windows(atlas: Atlas, sources: Sequence[Source], window: int, remedy: str) -> None:
    """Raise a `ValueError` if the atlas has no usable window of side `window`."""
    if not atlas.fits((window, window)).any():
        shapes = " and ".join(f"{s.image.shape[1]} x {s.image.shape[2]}" for s in sources)
        masked = " inside source_mask" if any(s.mask is not None for s in sources) else ""
        raise ValueError(
            f"source ({shapes}) has no neighborhood of {window} x {window} pixels{masked}; "
            f"use {remedy}{layout_hint([s.image.shape for s in sources])}"
        )


def colour_maps(sources: Sequence[Source]) -> list[FeatureMap]:
    """The sources' colours alone, with a total variance of 1. They depend on no seed."""
    sources = [source.unguided() for source in sources]
    features = Features(sources, Weights(0, 0), RandomStream.fixed(sources[0].image.device))
    return feature_maps_of(sources, features)


def coarse_to_fine(
    atlases: Sequence[Atlas],
    shape: Sequence[int],
    steps: Sequence[int],
    refine: Refine,
    progress: Progress,
) -> Solution:
    """Solve for a picture of `shape`, level by level, in `steps[level]` steps each.

    `refine(level, index)` starts from the atlas indices `(h, w)` of the coarser level's answer
    (`None` at the coarsest), and yields the indices and their energy after each step.
    """
    index, energies, levels = None, [], []
    for level in reversed(range(len(atlases))):
        if index is not None:
            index = _upsample(index, atlases[level + 1], atlases[level], level_shape(shape, level))
        for _, state in zip(range(steps[level]), refine(level, index), strict=False):
            index = state[0]
            energies.append(state[1])
            levels.append(level)
            progress(len(energies) / (sum(steps) + 1))
    assert index is not None
    source, place = atlases[0].locate(index)
    energy_level = torch.tensor(levels, device=index.device)
    return Solution(source, place.movedim(-1, 0).contiguous(), torch.stack(energies), energy_level)


def _upsample(index: Tensor, coarse: Atlas, fine: Atlas, shape: Sequence[int]) -> Tensor:
    source, place = coarse.locate(index)
    corner = fine.index(source, 2 * place)
    step = torch.arange(2, device=index.device)
    children = corner[:, None, :, None] + (step * fine.width)[:, None, None] + step
    # The last pixel of an odd side has only one child.
    children = children.where(fine.holds(children), corner[:, None, :, None])
    return children.flatten(2).flatten(0, 1)[: shape[0], : shape[1]]


def _halve_mask(usable: Tensor) -> Tensor:
    return halve((~usable)[None].float())[0] == 0
