"""How much fine detail a control map has, which decides the scale at which it is followed."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.constants import constant

# A window with less detail than this, in standard deviations of the control, counts as flat. Lower
# mistakes painted maps for measured ones and breaks elements; higher ignores real detail.
_FLAT = 0.03


def detail(samples: Tensor) -> Tensor:
    """`(...)`: the RMS residual of each window's samples `(..., S * S, G)` from a plane."""
    side = round(samples.shape[-2] ** 0.5)
    planes, values = _planes(side, samples.dtype, samples.device), samples.mT
    return torch.linalg.vector_norm(values - values @ planes @ planes.T, dim=(-2, -1)) / side


@constant
def _planes(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(side * side, 3)`: an orthonormal basis of the planes over a window."""
    steps = torch.linspace(-1, 1, side, device=device, dtype=dtype)
    return F.normalize(F.pad(torch.cartesian_prod(steps, steps), (0, 1), value=1.0), dim=0)


def is_detailed(samples: Tensor, counted: Tensor | None = None) -> Tensor:
    """Whether a control map is fine enough to outline the texture's individual elements.

    A map that was measured pixel by pixel has detail in many of its small windows. A painted map
    has detail only along its edges.

    Args:
        samples: `(..., N, S * S, G)`: small windows of the map, scaled to a variance of 1.
        counted: Bool `(..., N)`: the windows that count, if not all do.

    Returns:
        Bool `(...)`.
    """
    varies = detail(samples) > _FLAT
    if counted is None:
        return varies.sum(-1) > samples.shape[-3] / 3
    return 3 * (varies & counted).sum(-1) > counted.sum(-1)
