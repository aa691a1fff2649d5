"""A weighted search for large source windows, by queries that are only partly known."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.constants import constant
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.pooling import PooledWindows, sample_steps, sample_where

# Searching more of the source's windows, and a longer shortlist, give better fits and take longer.
_FEWEST_SEARCHED, _MOST_SEARCHED, _SHORTLIST = 1024, 12_000, 32
_GROUP = 8  # adjacent windows, of which one is shortlisted; more gives a more varied shortlist
_PROBES = 48  # windows from which the typical error is estimated


class Weights(NamedTuple):
    """The weight of each value in the distances from `n` windows, in the forms that are needed.

    Attributes:
        values: `(B, n, S * S * F)`.
        roots: `(B, n, 1, S * S * F)`: their square roots.
        means: `(B, n, G)`: the weights of the control's mean over each window.
        squares: `(B, n, 2 * S * S + G)`: for the squares in a key.
    """

    values: Tensor
    roots: Tensor
    means: Tensor
    squares: Tensor


class PartialSearch:
    """Searches an even sample of the source's windows by a weighted squared distance.

    Attributes:
        corners: `(B, M)`: the windows that are searched, ordered so that neighbors are consecutive.
        length: `K`, the length of a shortlist.
        mean_control: `(B, M, G)`: the control over each of them, weighted by `tent`.
        is_appearance: Bool `(F,)`: the channels that are not control.
        tent: `(S * S, 1)`: the weights of a window's mean. The middle counts most, since seams may
            cut the border away.
    """

    def __init__(
        self,
        source: PooledWindows,
        area: int,
        spacing: float,
        controls: int,
        parts: Parts,
        rng: RandomStream,
    ) -> None:
        """The sources have `area` pixels, and their last `controls` channels are control.

        The searched windows are about `spacing` pixels apart. `aligned` reaches those in between.
        """
        self._parts, self._source, atlas = parts, source, source.atlas
        count = min(max(int(area / spacing**2), min(area, _FEWEST_SEARCHED)), _MOST_SEARCHED)
        self.corners = sample_where(source.fits, math.ceil(count / _GROUP) * _GROUP, rng)
        self.corners = self.corners.gather(1, self.cells(4).argsort(dim=1, stable=True))
        self.length = min(_SHORTLIST, self.corners.shape[1] // _GROUP)
        self._moves = _moves(round((area / count) ** 0.5 / 2), atlas.width, self.corners.device)
        device, first_control = self.corners.device, atlas.channels - controls
        self.tent = _tent(source.steps.shape[1], device)
        self.is_appearance = torch.arange(atlas.channels, device=device) < first_control
        samples = source.read(self.corners)
        self._appearance, control = samples.split_with_sizes([first_control, controls], 3)
        self.mean_control = means = (control * self.tent).sum(2)
        norms = [torch.linalg.vector_norm(each, dim=3) for each in (self._appearance, control)]
        squares = torch.cat([*norms, means], 2).square_()
        self._keys = torch.cat([samples.flatten(2), means, squares], 2)
        self._keys[..., : -squares.shape[2]].mul_(-2)

    def cells(self, per_window: int) -> Tensor:
        """`(B, M)`: each searched window's cell, in a grid of that many to a window's side."""
        side, width = (self._source.size // per_window).clamp_(min=1), self._source.atlas.width
        return (self.corners % width // side).add_(self.corners // width // side, alpha=width)

    def weights(self, appearance: Tensor, control: Tensor, means: Tensor) -> Weights:
        """From weights `(B, n, S * S)` of the samples, and `(B, n, G)` of the control's mean."""
        values = appearance[..., None].where(self.is_appearance, control[..., None]).flatten(2)
        squares = torch.cat([appearance, control, means], 2)
        return Weights(values, values.sqrt()[:, :, None], means, squares)

    def shortlist(
        self, samples: Tensor, means: Tensor, weights: Weights, penalties: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The costs `(B, n, K)`, up to a constant, and the numbers of good and varied matches.

        Args:
            samples: `(B, n, S * S * F)`: the wanted appearance and control.
            means: `(B, n, G)`: the wanted mean of the control.
            weights: Those of both.
            penalties: `(B, M, 1)`: the square roots of what is added to each window's cost.
        """
        # Each query has its own weights, so its distance is not Euclidean. But it is linear in a
        # key and the key's squares, so it is passed as the search's penalty. The search's own
        # distance, from 0 to `penalties`, then adds the real penalties.
        factors = torch.cat([samples * weights.values, means * weights.means, weights.squares], 2)
        origins = factors.new_zeros(*factors.shape[:2], 1)
        distance = Penalty(factors, self._keys)
        return self._parts.search(origins, penalties, self.length, distance, group_size=_GROUP)

    def aligned(
        self, samples: Tensor, weights: Weights, costs: Tensor, found: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The best window near any of those `found` `(B, n, K)` at `costs`, by a local search.

        A step this small is taken to change only the distance of the samples.

        Returns:
            `(B, n, 1)`: the searched window that it started from, its corner, and that distance.
        """
        source, queries = self._source, samples[:, :, None]
        corners = take_each(self.corners, found)
        for moves in self._moves:
            here = corners[..., None]
            moved = source.usable(here + moves, here).flatten(2)
            errors = source.distances(queries, moved, weights.roots)
            by_start = errors.view(*corners.shape, -1)
            others = costs[..., None] - by_start[..., :1]
            costs, best = (by_start + others).flatten(2).min(2, keepdim=True)
            found, corners = found.gather(2, best // len(moves)), moved.gather(2, best)
        return found, corners, errors.gather(2, best)

    def typical_error(self, places: Tensor) -> Tensor:
        """`(B, 1, 1)`: the median error per sample from a window to its best match elsewhere.

        It is small in a regular texture, where a poor match is a visible fault. `places`
        `(B, M, 2)` are those of the searched windows, which are elsewhere if more than 1 apart.
        """
        appearances = self._appearance.flatten(2)
        probes = sample_steps(appearances.shape[1], _PROBES, places.device)
        errors = torch.cdist(appearances.index_select(1, probes), appearances).square_()
        gaps = places.index_select(1, probes)[..., None] - places.mT.contiguous()[:, None]
        mean_error = errors.mean(2, keepdim=True).mean(1, keepdim=True)
        best = errors.where(gaps.abs_().amax(2) > 1, mean_error).amin(2, keepdim=True)
        median = best.sort(1).values.narrow(1, len(probes) // 2, 1)
        # The second term keeps it above 0 for a source that repeats exactly.
        return median.add(mean_error, alpha=0.02) / len(self.tent) + 1e-6


@constant
def _tent(side: int, device: torch.device) -> Tensor:
    ramp = [min(step, side - 1 - step) + 0.5 for step in range(side)]
    weights = [[down * across / sum(ramp) ** 2] for down in ramp for across in ramp]
    return torch.tensor(weights, dtype=torch.float32, device=device)


@constant
def _moves(reach: int, width: int, device: torch.device) -> Sequence[Tensor]:
    """Ever finer grids of 5 x 5 steps, which together span `reach`. Each starts with no step."""
    strides = [math.ceil(reach / 2)]
    while strides[-1] > 1:
        strides.append(math.ceil(strides[-1] / 4))
    grid = [down * width + across for down, across in product((0, -1, 1, -2, 2), repeat=2)]
    return torch.tensor([[n * step for step in grid] for n in strides], device=device).unbind()
