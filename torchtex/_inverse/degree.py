"""A control map estimated from the texture itself, after Wang et al. 2006."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops import settings
from torchtex._ops.clusters import grow_tree
from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Inputs, Source
from torchtex._ops.maps import resize
from torchtex._ops.neighborhoods import sum_by_index
from torchtex._ops.tensors import check_tensor, chunk_length, solving

_CELL = 8
_LANDMARKS = 64
_SAMPLED = 2**13
_DETOUR = 1.5  # a long hop costs more than a chain of short ones, so paths follow the data


def estimate_control(
    source: Tensor, *, smoothness: int = _CELL, source_mask: Tensor | None = None
) -> Tensor:
    """A degree map: a smooth ordering of the texture's local looks, from 0 (darker) to 1.

    The mean colour and roughness of each cell lie near a curve, such as paint, flaking, rust. A
    cell's degree is its position along that curve (Isomap). The result is deterministic.

    Args:
        source: `(C, H, W)` or `(B, C, H, W)`.
        smoothness: The side of a cell in pixels. Detail below it is left to the synthesis.
        source_mask: True or 1 where the texture counts.

    Returns:
        float32 `(1, H, W)` or `(B, 1, H, W)`.

    >>> ramp = torch.linspace(0, 1, 64).expand(3, 16, 64)
    >>> degree = estimate_control(ramp)
    >>> degree[0, 0, 0].item(), degree[0, 0, -1].item()
    (0.0, 1.0)
    """
    cell = settings.whole("smoothness", smoothness)
    check_tensor("source", source, {3: "(C, H, W)", 4: "(B, C, H, W)"})
    inputs = Inputs(source, None, source_mask)
    with solving(inputs.device):
        return inputs.stack([_degrees(sources, cell)[0] for sources in inputs.items])


def degree_maps(textures: Sequence[Tensor], masks: Sequence[Tensor] | None) -> list[Tensor]:
    """`estimate_control` of several pictures `(C, H, W)` of one material, on one scale."""
    inputs = Inputs(textures, None, masks)
    with solving(inputs.device):
        return _degrees(inputs.items[0], _CELL)


def _degrees(sources: Sequence[Source], cell: int) -> list[Tensor]:
    draws = Draws.fixed(sources[0].image.device)
    features = Features(sources, Weights(control=0, roughness=0.7), draws)
    cells = [_cells(features.of_source(source), source.mask, cell) for source in sources]
    looks = torch.cat([means.flatten(1).T for means, _ in cells])
    known = torch.cat([usable.flatten() for _, usable in cells])
    landmarks = _landmarks(draws.sample(looks[known], _SAMPLED), draws)
    positions = _unroll(landmarks)
    chunks = looks.split(chunk_length(_LANDMARKS, looks.device))
    degree = torch.cat([_interpolate(chunk, landmarks, positions) for chunk in chunks])
    low, high = degree[known].aminmax()
    degree = ((degree - low) / (high - low).clamp(min=1e-3)).clamp(0, 1)
    parts = degree.split([usable.numel() for _, usable in cells])
    return [
        resize(part.view_as(usable), source.image.shape[1:]).clamp_(0, 1)
        for part, (_, usable), source in zip(parts, cells, sources, strict=True)
    ]


def _cells(pixels: Tensor, mask: Tensor | None, cell: int) -> tuple[Tensor, Tensor]:
    """The mean `(F, h, w)` of each cell's usable pixels, and whether `(1, h, w)` it has any."""
    usable = torch.ones_like(pixels[:1]) if mask is None else mask[None].float()
    kernel = [min(cell, side) for side in pixels.shape[1:]]
    sums, shares = (F.avg_pool2d(each, kernel, ceil_mode=True) for each in (pixels, usable))
    return sums / shares.clamp(min=1e-6), shares > 0


def _landmarks(looks: Tensor, draws: Draws) -> Tensor:
    leaves = grow_tree(looks, _LANDMARKS, draws)
    totals = sum_by_index(F.pad(looks, (0, 1), value=1.0), leaves, _LANDMARKS)
    totals = totals[totals[:, -1] > 0]
    return totals[:, :-1] / totals[:, -1:]


def _unroll(landmarks: Tensor) -> Tensor:
    """Positions `(L,)` on a line whose gaps best match the path lengths between the landmarks."""
    lengths = torch.linalg.vector_norm(landmarks[:, None] - landmarks, dim=2)
    costs = lengths**_DETOUR
    for via in range(len(landmarks)):
        through = costs[:, via, None] + costs[via]
        lengths = (lengths[:, via, None] + lengths[via]).where(through < costs, lengths)
        costs = costs.minimum(through)
    squares = lengths.square()
    gram = (squares.mean(0) + squares.mean(1, keepdim=True) - squares - squares.mean()) / 2
    values, vectors = torch.linalg.eigh(gram)
    positions = vectors[:, -1] * values[-1].clamp(min=0).sqrt()
    brightness = landmarks[:, :-2].sum(1)
    return positions.where((positions * brightness).sum() >= 0, -positions)


def _interpolate(looks: Tensor, landmarks: Tensor, positions: Tensor) -> Tensor:
    distances = torch.linalg.vector_norm(looks[:, None] - landmarks, dim=2).square_()
    spacing = torch.cdist(landmarks, landmarks).sort().values[:, :3].square().mean()
    return (-distances / (2 * spacing + 1e-12)).softmax(1) @ positions
