"""The discrete E-step: joins overlapping windows along their minimum-error boundaries."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.search.lattice import Lattice

_TARGET_WEIGHT = 0.5  # higher bends seams to the target's edges, and lower to the texture's
_RUN = 3  # windows that one seam spans; longer has fewer breaks, and needs more sequential steps

Read = Callable[[Tensor], Tensor]


def quilt(patches: Tensor, lattice: Lattice, read: Read, target: Tensor | None = None) -> Tensor:
    """Join one patch for each window of the lattice into an image (Efros and Freeman 2001).

    Patches are joined into rows, and then the rows into the image, with all seams found at once by
    dynamic programming. A seam costs the difference between the two patches along it.

    Args:
        patches: `(N, size, size)`: integers, such as atlas indices.
        lattice: Where the patches lie.
        read: Gives the features `(..., F)` of those integers.
        target: `(H, W, G)`: values for the last `G` features. A seam then also costs the distance
            from the target of the pixels that it leaves visible.

    Returns:
        `(H, W)`: the integer that each pixel takes.
    """
    rows, size = lattice.starts[0], lattice.size
    # (window column, pixel column, window row and pixel row)
    columns = patches.view(len(rows), -1, size, size).permute(1, 3, 0, 2).flatten(2)
    strip_rows = (rows[:, None] + torch.arange(size, device=rows.device)) % lattice.shape[0]
    strip_target = None if target is None else target[strip_rows.flatten()].transpose(0, 1)
    strips = _join(columns, lattice, 1, read, strip_target, size)
    return _join(strips.T.reshape(len(rows), size, -1), lattice, 0, read, target, _RUN * size)


def _join(
    patches: Tensor, lattice: Lattice, axis: int, read: Read, target: Tensor | None, run: int
) -> Tensor:
    """Join `patches` `(n, size, L)`, at the lattice's starts on `axis`, into `(side, L)`."""
    starts, side = lattice.starts[axis], lattice.shape[axis]
    count, size, length = patches.shape
    half, device = size // 2, patches.device
    gaps = ((starts - starts.roll(1) - 1) % side + 1).clamp(max=half)
    tails = (torch.arange(count, device=device) - 1) % count * size + gaps
    across = torch.arange(half, device=device)
    earlier = patches.flatten(0, 1)[tails[:, None] + across]
    later = patches[:, :half]
    places = (starts[:, None] + across) % side
    step = chunk_length(8 * half * length, device)
    chunks = zip(earlier.split(step), later.split(step), places.split(step), strict=True)
    costs = torch.cat(
        [
            _seam_costs(read(a), read(b), None if target is None else target[at])
            for a, b, at in chunks
        ]
    )
    seams = _cheapest_seams(F.pad(costs, (0, -length % run)).unflatten(2, (-1, run)))
    cells = earlier.where(across[:, None] < seams.flatten(1)[:, None, :length], later)
    if not lattice.wrap[axis]:
        cells[0] = later[0]
        cells = torch.cat([cells, patches[-1:, half:]])
        starts = torch.cat([starts, starts[-1:] + half])
    place = torch.arange(side, device=device)
    cell = torch.bucketize(place, starts, right=True) - 1
    return cells[cell, place - starts[cell]]


def _seam_costs(earlier: Tensor, later: Tensor, target: Tensor | None) -> Tensor:
    """`(n, across, L)`: the cost of changing from `earlier` to `later` just before each pixel."""
    costs = torch.linalg.vector_norm(earlier - later, dim=-1)
    if target is None:
        return costs
    first, second = (
        torch.linalg.vector_norm(each[..., -target.shape[-1] :] - target, dim=-1)
        for each in (earlier, later)
    )
    # Moving the seam past a pixel shows `earlier` there instead of `later`.
    extra = (first - second) * _TARGET_WEIGHT
    return costs + extra.cumsum(1) - extra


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
