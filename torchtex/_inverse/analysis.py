"""What the solver learns about its sources before it makes a compaction of any size."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.detail import is_detailed
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import Features, Weights, label_classes
from torchtex._ops.images.pyramid import source_pyramid
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import Clusters, cluster
from torchtex._ops.search.window_index import WindowIndex

_SAMPLED = 2**15  # source windows that are clustered and searched
_CLUSTERS = 2**12
_SURVEYED = 2**9  # source windows whose control speaks for the rest


class Analysis(NamedTuple):
    """The sources' small windows with their clusters, and what sets the size of a piece.

    Attributes:
        roughness: Which channels of the atlas hold it. Colour comes before, and control after.
        element_size: In pixels; 0 where the control draws the elements, so that no piece has to.
        kinds: How many sources or classes there are, whichever is more.
    """

    windows: WindowIndex
    clusters: Clusters
    roughness: slice
    element_size: int
    kinds: int

    def usual_roughness(self) -> Tensor:
        return self.windows.atlas.read(self.windows.corners)[:, self.roughness].mean() + 1e-6


def analyse(
    sources: Sequence[Source],
    weights: Weights,
    neighborhood: int,
    element_size: int | None,
    parts: Parts,
    rng: RandomStream,
) -> Analysis:
    features = Features(sources, weights, rng)
    (atlas,) = source_pyramid(sources, features, neighborhood, 1)
    windows = WindowIndex.sampled(atlas, neighborhood, _SAMPLED, parts, rng)
    clusters = cluster(windows.keys, min(_CLUSTERS, len(windows.keys)), rng)
    controls, kinds = [each.control for each in sources if each.control is not None], len(sources)
    if controls and is_label(controls[0]):
        kinds = max(kinds, *map(len, label_classes(controls, [each.mask for each in sources])))
    elif controls and weights.control and element_size is None:
        samples = _control_samples(atlas, 2 * neighborhood, features.roughness.stop, rng)
        element_size = 0 if is_detailed(samples / weights.control**0.5) else None
    if element_size is None:
        element_size = estimate_element_size(sources)
    return Analysis(windows, clusters, features.roughness, element_size, kinds)


def _control_samples(atlas: Atlas, size: int, first_channel: int, rng: RandomStream) -> Tensor:
    corners = rng.sample(atlas.corners((size, size)), _SURVEYED)
    steps = torch.arange(size, device=corners.device)
    pixels = corners[:, None] + corner_grid(steps, steps, atlas.width)
    return atlas.pixels.flatten(0, 1)[pixels][..., first_channel:]
