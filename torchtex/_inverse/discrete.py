"""The improved solver (Section 4.2), which minimises Equation 1 by copying source pixels.

It has two levels. At the coarse one, the unknowns are patches as large as the texture's elements
(`patch_em.py`). At the fine one they are single pixels (`neighborhood_em.py`).
"""

from collections.abc import Sequence

import torch

from torchtex._inverse.analysis import Analysis, Settings, analyse
from torchtex._inverse.classes import pin_classes
from torchtex._inverse.fusion import Fusion
from torchtex._inverse.neighborhood_em import NeighborhoodEM
from torchtex._inverse.objective import Matching
from torchtex._inverse.patch_level import solve_patches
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
    """The inner loop of Table 1, on a batch. An earlier `analysis` saves the preprocessing.

    The compactions `z` `(B, H, W)` hold the atlas index of the pixel that each pixel copies.
    """
    if analysis is None:
        analysis = analyse(sources, settings, rng)
        warn_if_cramped(analysis, settings.shape, largest_side(sources))
    fusion = Fusion(settings.shape, analysis.atlas.width, settings.parts, rng)
    z, energies = solve_patches(analysis, settings, fusion, rng)
    levels = [1] * len(energies) + [0] * (1 + settings.iterations)
    pinned = torch.zeros_like(z, dtype=torch.bool)
    if sources[0].control is not None and is_label(sources[0].control):
        z, pinned = pin_classes(z, sources, settings.neighborhood, analysis.atlas.margin)

    progress(0.4)
    em = NeighborhoodEM(analysis, settings, fusion, rng)
    matching = em.m_steps(z, None)
    energies.append(matching.energy)
    for step in range(settings.iterations):
        progress(0.4 + 0.6 * (1 + step) / (1 + settings.iterations))
        trial = em.e_step(z, matching, pinned, step)
        rematched = em.m_steps(trial, matching)
        # The E-step also counts the cost of seams, so it can raise Equation 1. Undo it if so.
        is_lower = rematched.energy <= matching.energy
        z = trial.where(is_lower[..., None], z)
        matching = Matching(*map(torch.where, [is_lower] * 3, rematched, matching))
        energies.append(matching.energy)
    found = analysis.atlas.coords(z)
    return Solution(*found, torch.cat(energies, 1), z.new_tensor([levels] * len(z)))


def compact_one(
    source: Source, settings: Settings, rng: RandomStream, progress: Progress
) -> Solution:
    """`compact` for a source, a random stream and a solution that have no batch axis."""
    return compact([source.map(lambda x: x[None])], settings, rng.branch([0]), progress).item(0)
