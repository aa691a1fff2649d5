"""The improved solver (Section 4.2), which minimises Equation 1 by copying source pixels.

It has two levels. At the coarse one, the unknowns are patches as large as the texture's elements
(`patch_em.py`). At the fine one they are single pixels (`neighborhood_em.py`).
"""

from collections.abc import Sequence

import torch

from torchtex._inverse.analysis import Analysis, Settings, analyse
from torchtex._inverse.classes import pin_classes
from torchtex._inverse.neighborhood_em import NeighborhoodEM
from torchtex._inverse.patch_em import solve_patches
from torchtex._inverse.size import largest_side, warn_if_cramped
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.random import RandomStream


def compact(
    sources: Sequence[Source],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
    analysis: Analysis | None = None,
) -> Solution:
    """The inner loop of Table 1. An `analysis` from an earlier call saves the preprocessing.

    The compaction `z` `(H, W)` holds, for each pixel, the atlas index of the pixel that it copies.
    """
    if analysis is None:
        analysis = analyse(sources, settings, rng)
        warn_if_cramped(analysis, settings.shape, largest_side(sources))
    z, energies = solve_patches(analysis, settings, rng)
    levels = [1] * len(energies) + [0] * (1 + settings.iterations)
    pinned = torch.zeros_like(z, dtype=torch.bool)
    if sources[0].control is not None and is_label(sources[0].control):
        z, pinned = pin_classes(z, sources, settings.neighborhood, analysis.atlas.margin)

    em = NeighborhoodEM(analysis, settings, rng)
    trial, matching = z, None
    for step in range(1 + settings.iterations):
        windows = em.windows_of(trial)
        z_p = em.inverse_m_step(windows)
        x_q = em.forward_m_step(windows, trial)
        rematched = em.objective.rematch(windows.atlas, z_p, x_q, matching)
        # The E-step also counts the cost of seams, so it can raise Equation 1. Undo it if so.
        if matching is None or rematched.energy <= matching.energy:
            z, matching = trial, rematched
        energies.append(matching.energy)
        progress(0.4 + 0.6 * step / (1 + settings.iterations))
        if step < settings.iterations:
            trial = em.e_step(z, matching, pinned)
    return Solution(*analysis.atlas.coords(z), torch.stack(energies), z.new_tensor(levels))
