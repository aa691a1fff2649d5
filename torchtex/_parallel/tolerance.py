"""How far the output's control may stray from a smooth target."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.random import RandomStream
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.search_tables import LIMIT, SAMPLED, Level

_GROUPS = 8  # of windows with like control, in which its usual detail is measured
_SPREADS = 3.0  # the tolerance, over that detail
_FAINT = 0.15  # a control that explains none of the look is still held to within 1 / this spreads


class Tolerance(NamedTuple):
    """`table` `(G, 2 * LIMIT + 1)`: the tolerance of each channel at each quantized value.

    Held exactly to a smooth target, the finer levels would cut up the elements to use only the
    few pixels of just that value. They need not where the difference would not show, or where the
    source's own control varies that much from one part of an element to the next.
    """

    table: Tensor

    @classmethod
    def fit(
        cls, levels: Sequence[Level], guides: int, weight: float, rng: RandomStream
    ) -> "Tolerance":
        small, middling = (
            rng.sample(levels[n].keys, SAMPLED).unflatten(1, (len(QUARTERS), -1))
            for n in (max(len(levels) - 2, 0), min(2, len(levels) - 1))
        )
        unseen = _unseen(small[:, 0, :-guides], small[:, 0, -guides:])
        detail = _usual_detail(middling[..., -guides:].permute(2, 0, 1))
        return cls((_SPREADS * detail).maximum(unseen[:, None]) / max(weight, 1))

    def at(self, wanted: Tensor) -> Tensor:
        """The tolerance `(..., G)` of quantized targets `(..., G)`."""
        starts = torch.arange(len(self.table), device=wanted.device) * self.table.shape[1] + LIMIT
        return take(self.table.flatten(), wanted.int() + starts.int())


def _unseen(looks: Tensor, controls: Tensor) -> Tensor:
    """`(G,)`: more, the less of the variance of `looks` `(N, D)` a control `(N, G)` explains."""
    looks, controls = looks - looks.mean(0), controls - controls.mean(0)
    variances = controls.square().mean(0) + 1
    covariances = (controls.T @ looks / len(looks)).square().sum(1)
    explained = covariances / variances / (looks.square().mean(0).sum() + 1)
    return variances.sqrt() * (1 - explained) / (explained + _FAINT)


def _usual_detail(quarters: Tensor) -> Tensor:
    """`(G, values)`: the median spread of the `quarters` `(G, N, 4)` of windows near each value."""
    means, order = quarters.mean(2).sort(stable=True)
    size = max(means.shape[1] // _GROUPS, 1)
    spreads = quarters.std(2).gather(1, order).unfold(1, size, size).sort().values[..., size // 2]
    values = torch.arange(-LIMIT, LIMIT + 1, device=means.device).repeat(len(means), 1).float()
    groups = torch.searchsorted(means, values) // size
    return spreads.gather(1, groups.clamp_(max=spreads.shape[1] - 1))
