"""Random regions whose outlines follow the pictures' own edges."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._mixture.interleave import outline
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.execution import solving
from torchtex._ops.random import RandomStream

_WORKING_SIDE = 96  # Noise is drawn at this size at most; more is slower, and less is angular.


def random_region(
    shape: tuple[int, ...], share: float, allowed: Tensor | None, rng: RandomStream, *, blobs: bool
) -> Tensor:
    """A random region that covers about `share` of the allowed pixels, as scores `(H, W)`.

    Scores are positive inside it, and reach 1 a few pixels from its outline. With `blobs` the
    region is in several parts, and otherwise it lies around one point.
    """
    grid = [min(side, _WORKING_SIDE) for side in shape]
    noise = sum(
        F.interpolate(rng.normal(1, 1, cells, cells), grid, mode="bicubic")[0, 0] / cells
        for cells in (3, 6, 12)
    )
    assert isinstance(noise, Tensor)
    scores = F.interpolate(noise[None, None], shape, mode="bilinear")[0, 0]
    allowed = torch.ones_like(scores, dtype=torch.bool) if allowed is None else allowed
    places = allowed.flatten().nonzero()[:, 0]
    if not blobs:
        centre = divmod(int(places[rng.integer(len(places))]), shape[1])
        down, across = (
            torch.arange(n, device=noise.device) - at for n, at in zip(shape, centre, strict=True)
        )
        radius = (share * len(places) / torch.pi) ** 0.5 + 1
        scores = scores - torch.hypot(down[:, None].float(), across.float()) / radius
    level = rng.sample(scores.flatten()[places], 4096).quantile(1 - share)
    slope = F.pad(scores.diff(dim=0), (0, 0, 0, 1)).abs() + F.pad(scores.diff(dim=1), (0, 1)).abs()
    return ((scores - level + 1e-6) / (6 * slope.mean() + 1e-6)).where(allowed, -torch.inf)


def along_edges(scores: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Bool `(H, W)`: where `second` shows, once a cut has moved the outline of `scores > 0`."""
    with solving(scores.device):
        cut = outline([to_amount(each.detach()).float() for each in (first, second)], scores)
    # A cut gains by dropping a small part altogether; then the plain outline stands.
    plain = scores > 0
    smaller = plain.sum().minimum((~plain).sum())
    return cut.where((cut.sum() - plain.sum()).abs() <= 0.25 * smaller, plain)
