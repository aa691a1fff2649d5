"""The solver's settings, and its preprocessing of the sources (Section 4.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.labels import label_classes
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.detail import is_detailed
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import Features, Weights
from torchtex._ops.images.pyramid import source_pyramid
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import Clusters, cluster
from torchtex._ops.search.window_index import WindowIndex

# Both weights are relative to colour.
CONTROL_WEIGHT = 0.25  # more covers the control's range better, and the colours less well
ROUGHNESS_WEIGHT = 1.5  # less drifts to smooth windows, and more to noisy ones
# More windows and more clusters represent rare regions better, and take longer.
_SAMPLED_WINDOWS, _CLUSTERS = 2**15, 2**12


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
    """What the solver knows about its sources. It serves a compaction of any size.

    Attributes:
        atlas: The sources' features.
        windows: A sample of their neighborhoods: the paper's X-dagger.
        clusters: The clusters of that sample, whose centres are the paper's `X_c`.
        roughness: The atlas's channels of roughness. Colour comes before them, and control after.
        element_size: In pixels. It is 0 if the control is detailed enough to outline the elements,
            because the compaction then need not keep them whole.
        categories: The number of sources or of label classes, whichever is greater.
    """

    atlas: Atlas
    windows: WindowIndex
    clusters: Clusters
    roughness: slice
    element_size: int
    categories: int

    @property
    def colours(self) -> Tensor:
        """The atlas's channels of colour, `(H, W, C)`."""
        return self.atlas.pixels[..., : self.roughness.start]


def analyse(sources: Sequence[Source], settings: Settings, rng: RandomStream) -> Analysis:
    """Encode the sources, cluster their neighborhoods, and estimate the size of their elements."""
    size, element_size = settings.neighborhood, settings.element_size
    weights = Weights(CONTROL_WEIGHT * settings.control_weight, ROUGHNESS_WEIGHT)
    features = Features(sources, weights)
    (atlas,) = source_pyramid(sources, features, size, 1)
    windows = WindowIndex.sampled(atlas, size, _SAMPLED_WINDOWS, settings.parts, rng)
    clusters = cluster(windows.keys, min(_CLUSTERS, len(windows.keys)), rng)
    controls, categories = [s.control for s in sources if s.control is not None], len(sources)
    if controls and is_label(controls[0]):
        classes = label_classes(controls, [each.mask for each in sources])
        categories = max(categories, *map(len, classes))
    elif controls and weights.control and element_size is None:
        corners = rng.sample(atlas.corners((2 * size, 2 * size)), 512)
        steps = torch.arange(2 * size, device=corners.device)
        samples = atlas.read(atlas.window_index(corners, steps))
        if is_detailed(samples[..., features.roughness.stop :] / weights.control**0.5):
            element_size = 0
    if element_size is None:
        element_size = estimate_element_size(sources)
    return Analysis(atlas, windows, clusters, features.roughness, element_size, categories)
