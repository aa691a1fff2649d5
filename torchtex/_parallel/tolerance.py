"""How far the output's control may stray from a smooth target."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.random import RandomStream
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.search_tables import LIMIT, SAMPLED, Level

_GROUPS = 8  # ranges of the control, in each of which its typical detail is measured
# A wider tolerance keeps elements whole, and follows the target less closely.
_DEVIATIONS = 3.0  # the tolerance over that detail
_FAINT = 0.15  # a control that explains nothing gets a tolerance of 1 / this standard deviations


# Released pickles name this class and its one field, so both must stay.
class Tolerance(NamedTuple):
    """How far each channel of the control may differ from the target at no cost.

    If a smooth target had to be met exactly, the finer levels would cut up the elements, to use
    only the few pixels with just that value. So a difference is free if it would not be visible, or
    if the source's own control varies that much within an element.

    Attributes:
        table: `(G, 2 * LIMIT + 1)`: the tolerance of each channel at each quantized value.
    """

    table: Tensor

    @classmethod
    def fit(
        cls, levels: Sequence[Level], controls: int, weight: float, rng: RandomStream
    ) -> "Tolerance":
        small, medium = (
            rng.sample(levels[n].keys, SAMPLED).unflatten(1, (len(QUARTERS), -1))
            for n in (max(len(levels) - 2, 0), min(2, len(levels) - 1))
        )
        invisible = _invisible_change(small[:, 0, :-controls], small[:, 0, -controls:])
        detail = _typical_detail(medium[..., -controls:].permute(2, 0, 1))
        return cls((_DEVIATIONS * detail).maximum(invisible[:, None]) / max(weight, 1))

    def at(self, wanted: Tensor) -> Tensor:
        """The tolerance `(..., G)` of quantized targets `(..., G)`."""
        starts = torch.arange(len(self.table), device=wanted.device) * self.table.shape[1] + LIMIT
        return take(self.table.flatten(), wanted.int() + starts.int())


def _invisible_change(appearance: Tensor, controls: Tensor) -> Tensor:
    """`(G,)`: a change of each control `(N, G)` that would not show in `appearance` `(N, D)`.

    It is larger the less of the appearance's variance the control explains.
    """
    appearance, controls = appearance - appearance.mean(0), controls - controls.mean(0)
    variances = controls.square().mean(0) + 1
    covariances = (controls.T @ appearance / len(appearance)).square().sum(1)
    explained = covariances / variances / (appearance.square().mean(0).sum() + 1)
    return variances.sqrt() * (1 - explained) / (explained + _FAINT)


def _typical_detail(quarters: Tensor) -> Tensor:
    """`(G, values)`: the median deviation among `quarters` `(G, N, 4)`, by their mean."""
    means, order = quarters.mean(2).sort(stable=True)
    size = max(means.shape[1] // _GROUPS, 1)
    deviations = (
        quarters.std(2).gather(1, order).unfold(1, size, size).sort().values[..., size // 2]
    )
    values = torch.arange(-LIMIT, LIMIT + 1, device=means.device).repeat(len(means), 1).float()
    groups = torch.searchsorted(means, values) // size
    return deviations.gather(1, groups.clamp_(max=deviations.shape[1] - 1))
