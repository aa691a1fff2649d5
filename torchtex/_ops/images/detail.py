"""How much fine detail a control map has, which sets the scale at which it is followed."""

import torch
import torch.nn.functional as F
from torch import Tensor

_FLAT = 0.03  # a window with less detail, in units of the control's spread, has none


def detail(samples: Tensor) -> Tensor:
    """`(N,)`: the RMS distance of samples `(N, S * S, G)` from the plane that fits them best."""
    side = round(samples.shape[1] ** 0.5)
    steps = torch.linspace(-1, 1, side, device=samples.device, dtype=samples.dtype)
    planes = F.normalize(F.pad(torch.cartesian_prod(steps, steps), (0, 1), value=1.0), dim=0)
    residuals = samples.mT - samples.mT @ planes @ planes.T
    return torch.linalg.vector_norm(residuals, dim=(1, 2)) / side


def draws_elements(samples: Tensor) -> bool:
    """Whether a control of unit variance has detail in many of its small windows `(N, S * S, G)`.

    A map that is measured pixel by pixel has. A painted one has detail only along its edges.
    """
    return len(samples) > 0 and bool((detail(samples) > _FLAT).float().mean() > 1 / 3)
