"""How far the output's control may stray from a smooth target."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._parallel.frames import QUARTERS
from torchtex._parallel.search_tables import LIMIT, Level, has_level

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
        table: `(B, G, 2 * LIMIT + 1)`: the tolerance of each channel at each quantized value.
    """

    table: Tensor

    @classmethod
    def fit(cls, levels: Sequence[Level], controls: int, weight: float) -> "Tolerance":
        """Visibility is judged at each item's second finest level, and detail at its third."""
        own = [
            [0, *(n for n in range(1, len(levels)) if has_level(spacing, levels[n].spacings[0]))]
            for spacing in levels[0].spacings
        ]

        def measured(measure: Callable[[Tensor, int], Tensor], chosen: list[int]) -> Tensor:
            keys = {n: take(levels[n].keys, levels[n].sample) for n in set(chosen)}
            found = {
                n: measure(x.unflatten(2, (-1, len(QUARTERS))), controls) for n, x in keys.items()
            }
            return torch.stack([found[n][item] for item, n in enumerate(chosen)])

        invisible = measured(_invisible_change, [each[-2] for each in own])
        detail = measured(_typical_detail, [each[:3][-1] for each in own])
        return cls((_DEVIATIONS * detail).maximum(invisible[..., None]) / max(weight, 1))

    def at(self, wanted: Tensor) -> Tensor:
        """The tolerance `(B, G, ...)` of quantized targets `(B, G, ...)`."""
        index = (wanted + LIMIT).long().flatten(2)
        return self.table.expand(len(wanted), -1, -1).gather(2, index).view(wanted.shape)


def _invisible_change(keys: Tensor, controls: int) -> Tensor:
    """`(B, G)`: a change of each control that would not show in the `keys` `(B, N, D, 4)`.

    It is larger the less of the appearance's variance the control explains.
    """
    quarters = keys[..., 0].mT.contiguous()
    appearance, control = (quarters - quarters.mean(2, keepdim=True)).tensor_split([-controls], 1)
    variances = control.square().mean(2) + 1
    covariances = (control[:, :, None] * appearance[:, None]).mean(3).square().sum(2)
    explained = covariances / variances / (appearance.square().mean(2).sum(1, keepdim=True) + 1)
    return variances.sqrt() * (1 - explained) / (explained + _FAINT)


def _typical_detail(keys: Tensor, controls: int) -> Tensor:
    """`(B, G, values)`: the median deviation among the quarters' controls, by their mean."""
    quarters = keys[:, :, -controls:].transpose(1, 2).contiguous()
    means, order = quarters.mean(3).sort(stable=True)
    size = max(means.shape[2] // _GROUPS, 1)
    deviations = (
        quarters.std(3).gather(2, order).unfold(2, size, size).sort().values[..., size // 2]
    )
    values = torch.arange(-LIMIT, LIMIT + 1, device=means.device).float()
    groups = torch.searchsorted(means, values.repeat(*means.shape[:2], 1)) // size
    return deviations.gather(2, groups.clamp_(max=deviations.shape[2] - 1))
