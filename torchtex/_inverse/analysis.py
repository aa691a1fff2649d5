"""The solver's settings, and its preprocessing of the sources (Section 4.2)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.labels import label_classes
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.detail import is_detailed
from torchtex._ops.images.elements import element_sizes
from torchtex._ops.images.features import Features, Weights
from torchtex._ops.images.pyramid import feature_maps_of, require_windows
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import QUICK, Clusters, cluster
from torchtex._ops.search.window_index import WindowIndex

# Both weights are relative to colour.
CONTROL_WEIGHT = 0.25  # more covers the control's range better, and the colours less well
ROUGHNESS_WEIGHT = 1.5  # less drifts to smooth windows, and more to noisy ones
# One window of the source is sampled for each pixel of the compaction, within these bounds. More
# windows and smaller clusters represent rare regions better, and take longer.
_FEWEST_WINDOWS, _MOST_WINDOWS = 2**9, 2**15
_CLUSTER_SIZE = 8
_COMPONENTS = 16  # of a window; more finds better matches, and slows every search
_DETAIL_WINDOWS = 256  # in which the control's detail is measured


class Settings(NamedTuple):
    """The arguments of `InverseSynthesis`. `straight` says that the grain runs along the rows."""

    shape: tuple[int, int]
    alpha: float
    neighborhood: int
    iterations: int
    control_weight: float
    straight: bool
    element_size: int | None
    parts: Parts


class Analysis(NamedTuple):
    """What the solver knows about a batch's sources. It serves compactions up to some size.

    Attributes:
        atlas: The sources' features.
        window_count: How many neighborhoods each item's sources have.
        windows: A sample of those neighborhoods: the paper's X-dagger.
        clusters: The clusters of that sample, whose centres are the paper's `X_c`.
        roughness: The atlas's channels of roughness. Colour comes before them, and control after.
        element_sizes: Each item's, in pixels. It is 0 if the control is detailed enough to outline
            the elements, because the compaction then need not keep them whole.
        categories: The number of sources or of label classes, whichever is greater.
    """

    atlas: Atlas
    window_count: int
    windows: WindowIndex
    clusters: Clusters
    roughness: slice
    element_sizes: list[int]
    categories: int

    @property
    def colours(self) -> Tensor:
        """The atlas's channels of colour, `(B, H, W, C)`."""
        return self.atlas.pixels[..., : self.roughness.start]


def analyse(sources: Sequence[Source], settings: Settings, rng: RandomStream) -> Analysis:
    """Encode the sources, cluster their neighborhoods, and estimate the size of their elements."""
    size, weight = settings.neighborhood, CONTROL_WEIGHT * settings.control_weight
    features = Features(sources, Weights(weight, ROUGHNESS_WEIGHT))
    atlas = Atlas(feature_maps_of(sources, features), 4 * size)
    every = atlas.corners((size, size))
    if not len(every):
        require_windows(atlas, sources, size, "a larger source or a smaller neighborhood")
    wanted = min(max(math.prod(settings.shape), _FEWEST_WINDOWS), _MOST_WINDOWS)
    corners = rng.sample(every, wanted)
    windows = WindowIndex.fitted(atlas, size, corners, _COMPONENTS, settings.parts, rng)
    clusters = cluster(windows.keys, min(wanted // _CLUSTER_SIZE, len(every)), rng, QUICK)
    controls, categories = [s.control for s in sources if s.control is not None], len(sources)
    detailed = [False] * len(corners)
    if controls and is_label(controls[0]):
        classes = label_classes(controls, [each.mask for each in sources])
        categories = max(categories, *map(len, classes))
    elif controls and weight and settings.element_size is None:
        control = atlas.with_pixels(atlas.pixels[..., features.roughness.stop :] / weight**0.5)
        detailed = _has_detail(control, rng.sample(every, _DETAIL_WINDOWS), 2 * size)
    sizes = [settings.element_size or 0] * len(corners)
    if settings.element_size is None and not all(detailed):
        estimates = element_sizes(sources).tolist()
        sizes = [0 if fine else each for fine, each in zip(detailed, estimates, strict=True)]
    return Analysis(atlas, len(every), windows, clusters, features.roughness, sizes, categories)


def _has_detail(control: Atlas, corners: Tensor, side: int) -> list[bool]:
    """For each item, whether its control is detailed in the windows of `side` at `corners`."""
    index = control.clamp(control.window_index(corners, torch.arange(side, device=corners.device)))
    inside = control.usable.flatten()[index].all(2)
    return is_detailed(control.read(index), inside).tolist()
