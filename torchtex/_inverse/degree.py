"""A control map estimated from the texture itself, after Wang et al. 2006."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops import settings
from torchtex._ops.clusters import grow_tree
from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Inputs, Source
from torchtex._ops.neighborhoods import sum_by_index
from torchtex._ops.tensors import check_tensor, chunk_length, solving

_LANDMARKS = 64
_SAMPLED = 2**13
_DETOUR = 1.5  # a long hop costs more than a chain of short ones, so paths follow the data


def estimate_control(
    texture: Tensor, *, smoothness: int = 8, source_mask: Tensor | None = None
) -> Tensor:
    """A degree map: a smooth ordering of the texture's local looks, from 0 (darker) to 1.

    The mean colour and roughness of each cell lie near a curve, such as paint, flaking, rust. A
    cell's degree is its position along that curve (Isomap). The result is deterministic.

    Args:
        texture: `(C, H, W)` or `(B, C, H, W)`.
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
    check_tensor("texture", texture, {3: "(C, H, W)", 4: "(B, C, H, W)"})
    inputs = Inputs(texture, None, source_mask)
    with solving(inputs.device):
        return inputs.stack([_degree(sources[0], cell) for sources in inputs.items])


def _degree(source: Source, cell: int) -> Tensor:
    draws = Draws.fixed(source.image.device)
    pixels = Features([source], Weights(control=0, roughness=0.7), draws).of_source(source)
    usable = torch.ones_like(pixels[:1]) if source.mask is None else source.mask[None].float()
    kernel = [min(cell, side) for side in pixels.shape[1:]]
    sums, shares = (F.avg_pool2d(each, kernel, ceil_mode=True) for each in (pixels, usable))
    looks = (sums / shares.clamp(min=1e-6)).flatten(1).T
    known = shares.flatten() > 0
    landmarks = _landmarks(draws.sample(looks[known], _SAMPLED), draws)
    positions = _unroll(landmarks)
    chunks = looks.split(chunk_length(_LANDMARKS, looks.device))
    degree = torch.cat([_interpolate(chunk, landmarks, positions) for chunk in chunks])
    low, high = degree[known].aminmax()
    degree = ((degree - low) / (high - low).clamp(min=1e-3)).clamp(0, 1).view(shares.shape)
    return F.interpolate(degree[None], pixels.shape[1:], mode="bilinear")[0].clamp_(0, 1)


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
