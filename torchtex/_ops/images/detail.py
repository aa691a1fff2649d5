"""How much fine detail a control map has, which decides the scale at which it is followed."""

import torch
import torch.nn.functional as F
from torch import Tensor

# A window with less detail than this, in standard deviations of the control, counts as flat. Lower
# mistakes painted maps for measured ones and breaks elements; higher ignores real detail.
_FLAT = 0.03


def detail(samples: Tensor) -> Tensor:
    """`(N,)`: the RMS residual of each window's samples `(N, S * S, G)` from their best plane."""
    side = round(samples.shape[1] ** 0.5)
    steps = torch.linspace(-1, 1, side, device=samples.device, dtype=samples.dtype)
    planes = F.normalize(F.pad(torch.cartesian_prod(steps, steps), (0, 1), value=1.0), dim=0)
    residuals = samples.mT - samples.mT @ planes @ planes.T
    return torch.linalg.vector_norm(residuals, dim=(1, 2)) / side


def is_detailed(samples: Tensor) -> bool:
    """Whether a control map is fine enough to outline the texture's individual elements.

    A map that was measured pixel by pixel has detail in many of its small windows. A painted map
    has detail only along its edges.

    Args:
        samples: `(N, S * S, G)`: small windows of the map, scaled to a variance of 1.
    """
    return len(samples) > 0 and bool((detail(samples) > _FLAT).float().mean() > 1 / 3)
