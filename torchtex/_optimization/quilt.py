"""The discrete E-step: join overlapping source windows along their cheapest seams."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.lattice import Lattice
from torchtex._ops.tensors import chunk_length

_GUIDE_WEIGHT = 0.5
_RUN = 32  # pixels of seam solved in one piece


def quilt(corners: Tensor, lattice: Lattice, atlas: Atlas, guide: Tensor | None = None) -> Tensor:
    """The atlas index `(H, W)` of each pixel, given the source window `(N,)` of each window.

    Windows are joined into strips, then strips into the picture, all seams at once. A seam costs
    the difference between the two windows along it, plus the distance from the control that it
    leaves on either side to `guide` `(H, W, G)`.
    """
    step = torch.arange(lattice.size, device=corners.device)
    rows = lattice.starts[0]
    # (window column, pixel column, window row and pixel row)
    lines = corners.view(len(rows), -1).T[:, :, None] + step * atlas.width
    pieces = lines.flatten(1)[:, None, :] + step[:, None]
    strip_rows = ((rows[:, None] + step) % lattice.shape[0]).flatten()
    strip_guide = None if guide is None else guide[strip_rows].transpose(0, 1)
    strips = _join(pieces, lattice, 1, atlas, strip_guide, lattice.size)
    return _join(strips.T.reshape(len(rows), lattice.size, -1), lattice, 0, atlas, guide, _RUN)


def _join(
    pieces: Tensor, lattice: Lattice, axis: int, atlas: Atlas, guide: Tensor | None, run: int
) -> Tensor:
    """`(side, L)` from `pieces` `(n, size, L)` that begin at the lattice's starts on `axis`."""
    starts, side = lattice.starts[axis], lattice.shape[axis]
    count, size, length = pieces.shape
    half, device = size // 2, pieces.device
    gaps = ((starts - starts.roll(1) - 1) % side + 1).clamp(max=half)
    tails = (torch.arange(count, device=device) - 1) % count * size + gaps
    across = torch.arange(half, device=device)
    earlier = pieces.flatten(0, 1)[tails[:, None] + across]
    later = pieces[:, :half]
    places = (starts[:, None] + across) % side
    step = chunk_length(half * length * atlas.channels, device)
    chunks = zip(earlier.split(step), later.split(step), places.split(step), strict=True)
    costs = torch.cat([_seam_costs(*chunk, atlas, guide) for chunk in chunks])
    seams = _cheapest_seams(F.pad(costs, (0, -length % run)).unflatten(2, (-1, run)))
    cells = earlier.where(across[:, None] < seams.flatten(1)[:, None, :length], later)
    if not lattice.wrap[axis]:
        cells[0] = later[0]
        cells = torch.cat([cells, pieces[-1:, half:]])
        starts = torch.cat([starts, starts[-1:] + half])
    place = torch.arange(side, device=device)
    cell = torch.bucketize(place, starts, right=True) - 1
    return cells[cell, place - starts[cell]]


def _seam_costs(
    earlier: Tensor, later: Tensor, places: Tensor, atlas: Atlas, guide: Tensor | None
) -> Tensor:
    """`(n, across, L)`: the cost of changing from `earlier` to `later` just before each pixel."""
    first, second = atlas.read(earlier), atlas.read(later)
    costs = torch.linalg.vector_norm(first - second, dim=-1)
    if guide is None:
        return costs
    wanted = guide[places]
    first, second = (
        torch.linalg.vector_norm(each[..., -guide.shape[2] :] - wanted, dim=-1)
        for each in (first, second)
    )
    regret = (first - second) * _GUIDE_WEIGHT
    return costs + regret.cumsum(1) - regret


def _cheapest_seams(costs: Tensor) -> Tensor:
    """The cheapest connected paths `(n, runs, along)` through `(n, across, runs, along)`."""
    count, across, runs, along = costs.shape
    totals = costs.new_full((along, across + 2, count * runs), torch.inf)
    totals[:, 1:-1] = costs.permute(3, 1, 0, 2).reshape(along, across, -1)
    for step in range(1, along):
        before = totals[step - 1]
        totals[step, 1:-1] += before[:-2].minimum(before[2:]).minimum(before[1:-1])
    path = [totals[-1].min(0, keepdim=True).indices]
    turns = torch.tensor([[0], [-1], [1]], device=costs.device)
    for step in reversed(range(along - 1)):
        options = path[-1] + turns
        path.append(options.gather(0, totals[step].gather(0, options).min(0, keepdim=True).indices))
    return torch.cat(path[::-1]).T.reshape(count, runs, along) - 1
