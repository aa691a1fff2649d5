"""A control map estimated from the texture itself, after Wang et al. 2006."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._inverse.contrast import contrasts
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs
from torchtex._ops.checks.maps import resize
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import check_image, chunk_length
from torchtex._ops.execution import eager, solving
from torchtex._ops.images.blur import blur_within
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import Features, Weights
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.random import RandomStream
from torchtex._ops.search.clusters import grow_tree

_CELLS_PER_ELEMENT = 3  # the map's resolution; more is finer, and takes longer
_BLUR = 2.4  # sigma in cells; less outlines single elements, and more loses small regions
# More landmarks, from more sampled cells, follow a winding progression better, and take longer.
_LANDMARKS, _SAMPLED = 64, 2**13
_HOP_POWER = 1.5  # more makes paths follow the data in short hops, but also follow its noise


@eager
def estimate_control(
    source: Tensor, *, smoothness: int | None = None, source_mask: Tensor | None = None
) -> Tensor:
    """Estimate a control map from the texture itself: the degree map of Wang et al. 2006.

    Each region is described by its mean colour, roughness and contrast. These descriptions lie near
    a curve, such as from paint through flaking to rust. A region's degree is its position along
    that curve, found by Isomap, from 0 at the darker end to 1. By default a region spans several
    elements, so the map is as smooth as a painted one. The result is deterministic.

    Args:
        source: `(C, H, W)` or `(B, C, H, W)`.
        smoothness: If given, regions are separate cells of this many pixels a side, described by
            colour and roughness. About 8 outlines the elements, for rebuilding the original.
        source_mask: True or 1 where the texture counts.

    Returns:
        float32 `(1, H, W)` or `(B, 1, H, W)`.

    >>> ramp = torch.linspace(0, 1, 64).expand(3, 16, 64)
    >>> degree = estimate_control(ramp)
    >>> degree[0, 0, [0, -1]].round(decimals=3)
    tensor([0., 1.])
    """
    cell = None if smoothness is None else settings.whole("smoothness", smoothness)
    check_image("source", source)
    inputs = Inputs(source, None, source_mask)
    with solving(inputs.device):
        return inputs.stack([_degrees(sources, cell)[0] for sources in inputs.items])


def degree_maps(textures: Sequence[Tensor], masks: Sequence[Tensor] | None) -> list[Tensor]:
    """`estimate_control` of several images `(C, H, W)` of one material, on one scale."""
    inputs = Inputs(textures, None, masks)
    with solving(inputs.device):
        return _degrees(inputs.items[0], None)


def _degrees(sources: Sequence[Source], cell: int | None) -> list[Tensor]:
    """Each source's degree map `(1, H, W)`, from separate cells of `cell` pixels if given."""
    rng = RandomStream.fixed(sources[0].image.device)
    features = Features(sources, Weights(control=0, roughness=0.7))
    colours = features.roughness.start
    if cell is None:
        element = estimate_element_size(sources)
        cells = [_regions(features.of_source(s), s.usable(), colours, element) for s in sources]
    else:
        cells = [_cells(features.of_source(source), source.mask, cell) for source in sources]
    descriptors = torch.cat([means.flatten(1).T for means, _ in cells])
    known = torch.cat([usable.flatten() for _, usable in cells])
    landmarks = _landmarks(rng.sample(descriptors[known], _SAMPLED), rng)
    positions = _isomap(landmarks, colours)
    chunks = descriptors.split(chunk_length(_LANDMARKS, descriptors.device))
    degree = torch.cat([_interpolate(chunk, landmarks, positions) for chunk in chunks])
    low, high = degree[known].aminmax()
    degree = ((degree - low) / (high - low).clamp(min=1e-3)).clamp(0, 1)
    parts = degree.split([usable.numel() for _, usable in cells])
    return [
        resize(part.view_as(usable), source.image.shape[1:]).clamp_(0, 1)
        for part, (_, usable), source in zip(parts, cells, sources, strict=True)
    ]


def _regions(pixels: Tensor, usable: Tensor, colours: int, element: int) -> tuple[Tensor, Tensor]:
    """Like `_cells`, but with the contrasts too, and blurred over several elements."""
    cell = max(element // _CELLS_PER_ELEMENT, 1)
    means, known = _cells(pixels, usable, cell)
    octaves = contrasts(pixels[:colours].permute(1, 2, 0), usable, element)
    pooled = (_cells(each.permute(2, 0, 1) * usable, usable, cell)[0] for each in octaves)
    return blur_within(torch.cat([means, *pooled]), _BLUR, known[0]), known


def _cells(pixels: Tensor, mask: Tensor | None, cell: int) -> tuple[Tensor, Tensor]:
    """The mean `(F, h, w)` of each cell's usable pixels, and whether `(1, h, w)` it has any."""
    usable = torch.ones_like(pixels[:1]) if mask is None else mask[None].float()
    kernel = [min(cell, side) for side in pixels.shape[1:]]
    sums, shares = (F.avg_pool2d(each, kernel, ceil_mode=True) for each in (pixels, usable))
    return sums / shares.clamp(min=1e-6), shares > 0


def _landmarks(descriptors: Tensor, rng: RandomStream) -> Tensor:
    """The means `(L, F)` of clusters of the descriptors `(N, F)`."""
    leaves = grow_tree(descriptors, _LANDMARKS, rng)
    totals = sum_by_index(F.pad(descriptors, (0, 1), value=1.0), leaves, _LANDMARKS)
    totals = totals[totals[:, -1] > 0]
    return totals[:, :-1] / totals[:, -1:]


def _isomap(landmarks: Tensor, colours: int) -> Tensor:
    """Positions `(L,)` on a line, whose distances best match the landmarks' geodesic ones.

    Shortest paths are found by Floyd and Warshall's algorithm, and embedded by classical scaling.
    """
    lengths = torch.linalg.vector_norm(landmarks[:, None] - landmarks, dim=2)
    costs = lengths**_HOP_POWER
    for via in range(len(landmarks)):
        through = costs[:, via, None] + costs[via]
        lengths = (lengths[:, via, None] + lengths[via]).where(through < costs, lengths)
        costs = costs.minimum(through)
    squares = lengths.square()
    gram = (squares.mean(0) + squares.mean(1, keepdim=True) - squares - squares.mean()) / 2
    values, vectors = torch.linalg.eigh(gram)
    positions = vectors[:, -1] * values[-1].clamp(min=0).sqrt()
    brightness = landmarks[:, :colours].sum(1)
    return positions.where((positions * brightness).sum() >= 0, -positions)


def _interpolate(descriptors: Tensor, landmarks: Tensor, positions: Tensor) -> Tensor:
    """Each descriptor's position `(N,)`: a Gaussian-weighted mean of the landmarks' positions."""
    distances = torch.linalg.vector_norm(descriptors[:, None] - landmarks, dim=2).square_()
    spacing = torch.cdist(landmarks, landmarks).sort().values[:, :3].square().mean()
    return (-distances / (2 * spacing + 1e-12)).softmax(1) @ positions
