"""Windows of any size, described by a fixed number of local means.

Each item of a batch has its own size of window, so sizes are int64 tensors `(B, 1)`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.constants import constant
from torchtex._ops.execution import portable
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.random import RandomStream


@constant
def sample_steps(length: int, count: int, device: torch.device) -> Tensor:
    """`count` evenly spaced pixels along `length`, or every pixel if there are fewer."""
    count = min(count, length)
    return ((2 * torch.arange(count, device=device) + 1) * length - count) // (2 * count)


def spaced_steps(lengths: Tensor, count: int) -> Tensor:
    """`(..., count)`: `sample_steps` for `lengths` `(..., 1)`. Short lengths repeat pixels."""
    odd = torch.arange(1, 2 * count, 2, device=lengths.device)
    return ((odd * lengths - count) // (2 * count)).clamp_(min=0)


def local_means(pixels: Tensor, sides: Tensor, usable: Tensor | None = None) -> Tensor:
    """`box_means` of `(B, H, W, F)`, with a side `(B, 1)` for each item."""
    end = sides // 2 + 1
    extent = torch.stack([end - sides.clamp(min=1), end], 1)

    def of_channels(some: Tensor) -> Tensor:
        if usable is None:
            return _over_boxes(some, extent, mean=True)
        sums = _over_boxes(F.pad(some, (0, 1), value=1.0).mul_(usable[..., None]), extent)
        totals, counts = sums.split_with_sizes([some.shape[3], 1], 3)
        return totals / counts.clamp(min=1)

    # Only a large image is taken a few channels at a time, which is slower but bounds the memory.
    return in_chunks(of_channels, pixels.shape[:3].numel() // 16, pixels, dim=3)


def fitting_corners(atlas: Atlas, sides: Tensor) -> Tensor:
    """Bool `(B, H * W)`: `Atlas.fits` for square windows, with a side `(B, 1)` for each item."""
    blocked = (~atlas.usable).expand(len(sides), -1, -1)
    for _ in range(2):  # An atlas ends in an unusable row and column, which stop any window.
        length, totals = blocked.shape[2], blocked.cumsum(2, dtype=torch.int32)
        lasts = (torch.arange(-1, length - 1, device=sides.device) + sides).clamp_(max=length - 1)
        blocked = (blocked | (totals.gather(2, lasts[:, None].expand_as(totals)) > totals)).mT
    return ~blocked.flatten(1) & atlas.fits((1, 1))


def sample_where(allowed: Tensor, count: int, rng: RandomStream) -> Tensor:
    """`(B, count)`: an even sample of the places where `allowed` `(B, N)` is true.

    If there are too few such places, it holds each of them at least once.
    """
    ranks = allowed.cumsum(1)
    edges = torch.arange(count + 1, device=allowed.device) * ranks[:, -1:]
    edges = portable(torch.floor_divide, edges, count)  # MPS would round such large numbers
    starts = edges[:, :-1]
    chosen = (rng.uniform(count) * (edges[:, 1:] - starts)).long().add_(starts)
    return torch.searchsorted(ranks, chosen, right=True)


def _over_boxes(values: Tensor, extent: Tensor, mean: bool = False) -> Tensor:
    """Sums of `(B, H, W, F)` over boxes that start and end `extent` `(B, 2, 1)` from a pixel."""
    for side in values.shape[1:3]:
        ends = (torch.arange(side, device=values.device) + extent).clamp_(0, side)
        before, through = take_each(F.pad(values.cumsum(1), (0, 0, 0, 0, 1, 0)), ends).unbind(1)
        values = through - before
        if mean:
            values /= torch.rsub(*ends.view(-1, 2, side, 1, 1).unbind(1))
        values = values.transpose(1, 2)
    return values.contiguous()


class PooledWindows:
    """Describes each square window of a batch's atlas by `samples` x `samples` local means.

    A large window then costs as little to compare as a small one, and can still start at any pixel.
    A window may have a usable `border` around it. Its corner is then that of the border.

    Attributes:
        steps: `(B, S)`: the rows, and the columns, of the samples from a window's corner.
        fits: Bool `(B, H * W)`: the corners of the windows that may be copied.
    """

    def __init__(self, atlas: Atlas, size: Tensor, border: Tensor, samples: int) -> None:
        self.atlas, self.size = atlas, size
        self.steps = spaced_steps(size, samples) + border
        self.fits = fitting_corners(atlas, size.add(border, alpha=2))
        self._all_fits = self.fits.view(-1)
        means = local_means(atlas.pixels, box_side(size, samples), atlas.usable)
        self._means = means.view(-1, atlas.channels)
        offsets = self.steps[:, None].add(self.steps[..., None], alpha=atlas.width)
        self._offsets = atlas.joint(offsets.view(len(size), 1, -1))

    def at(self, index: Tensor) -> Tensor:
        """The local means `(*index.shape, F)` around pixels `(B, ...)` of the atlas."""
        return take(self._means, self.atlas.joint(index))

    def read(self, corners: Tensor) -> Tensor:
        """The samples `(B, n, S * S, F)` of the windows at `corners` `(B, ...)`, in a row."""
        return take(self._means, corners.reshape(len(corners), -1, 1) + self._offsets)

    def usable(self, corners: Tensor, otherwise: Tensor) -> Tensor:
        """The `corners` `(B, ...)`, with `otherwise` in place of those that may not be copied."""
        corners = self.atlas.clamp(corners)
        return corners.where(self._all_fits[self.atlas.joint(corners)], otherwise)

    def distances(self, queries: Tensor, corners: Tensor, scales: Tensor | None = None) -> Tensor:
        """Squared distances from `queries` `(B, n, 1, S * S * F)` to windows `(B, n, K)`.

        The differences are first multiplied by `scales`, which have the shape of the queries.
        """

        def of_chunk(corners: Tensor, queries: Tensor, scales: Tensor | None = None) -> Tensor:
            gaps = self.read(corners).view(*corners.shape, -1).sub_(queries)
            return torch.linalg.vector_norm(gaps if scales is None else gaps.mul_(scales), dim=3)

        tensors = (corners, queries) if scales is None else (corners, queries, scales)
        values_each = len(corners) * corners.shape[2] * queries.shape[3]
        return in_chunks(of_chunk, 4 * values_each, *tensors, dim=1).square_()


def box_side(size: Tensor, samples: int) -> Tensor:
    """The side of the box that each of a window's samples averages."""
    return (size + samples // 2) // samples
