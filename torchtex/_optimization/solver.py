"""Forward synthesis by discrete optimization, from large windows to small (Kwatra et al. 2005).

Level 2 lays out the whole output with windows larger than the texture's elements. Levels 1 and 0
refine it with smaller windows, but only where the target has detail. Anywhere else, small windows
would only break up the elements.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.detail import detail
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.random import RandomStream
from torchtex._optimization.frames import AxisAlignedFrame, OrientedFrame
from torchtex._optimization.groups import Group, groups_of
from torchtex._optimization.layout import Layout
from torchtex._optimization.output import Matches
from torchtex._optimization.refinement import Matcher
from torchtex._optimization.settings import Settings
from torchtex._optimization.target import SAMPLES, TargetControl

_ROUGHNESS_WEIGHT = 2.0  # relative to colour; less drifts to smooth windows, and more to noisy ones
_DETAILED_CONTROL = 1.25  # scales the weight of a detailed control; more shows more seams
_ORIENTED_CONTROL = 0.3  # scales the control's weight under a field; more breaks the grain's lines
# A painted edge is refined if it changes the appearance by this many standard deviations. Lower
# follows fainter edges, and breaks more elements.
_VISIBLE_EDGE = 0.2
# The layout reaches past the output by this share of a window, because nothing constrains the outer
# part of the outermost windows. More needs more windows.
_OVERHANG = 0.25
_REFINED_SAMPLES = 6  # along a small window's side; more hides seams better, and takes longer


def synthesize(
    sources: Sequence[Source],
    target: Tensor | None,
    field: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """A batch of `shape` that follows any `target` `(B, K, *shape)` and `field` `(B, *shape)`."""
    if target is None:
        sources = [each.unguided() for each in sources]
    features = Features(sources, Weights(1, _ROUGHNESS_WEIGHT, _ROUGHNESS_WEIGHT))
    groups = list(groups_of(sources, features, target, field, shape, settings, rng))
    area = sum(math.prod(each.shape) for each in sources)
    parts: list[Solution] = []
    for group, sizes in groups:
        solver = _Solver(group, sizes, shape, area, features.roughness, settings)
        parts.append(solver.solve(rng, lambda done: progress((len(parts) + done) / len(groups))))
    return Solution.merged([group.items for group, _ in groups], parts)


class _Solver:
    """One group's synthesis, from sources of `area` pixels."""

    def __init__(
        self,
        group: Group,
        sizes: list[int],
        shape: Sequence[int],
        area: int,
        roughness: slice,
        settings: Settings,
    ) -> None:
        self._group, self._shape, self._area = group, shape, area
        self._roughness, self._settings = roughness, settings
        finest = [min(2 * settings.neighborhood, size) for size in sizes]  # the same for all
        self._sizes = finest, [max(size // 4 * 2, finest[0]) for size in sizes], sizes

    def solve(self, rng: RandomStream, progress: Progress) -> Solution:
        """Each level branches from the batch's `rng`, so skipping one does not change the next."""
        (items, atlas, _, target, _), steps = self._group, self._settings.iterations
        frame = self._frame(2)
        layout = Layout(frame, self._area, target, self._settings, rng.branch(items))
        corners, energy = layout.solve(lambda done: progress(done / 2))
        # Under a detailed target the smallest windows replace the whole layout, with its seams.
        matches, is_replaced = Matches(frame, corners), target is not None and target.is_detailed
        self._output = matches.pasted() if is_replaced else matches.quilted(self._colours())
        energies, levels = [energy], [2]
        for level in (1, 0) if target is not None else ():
            for energy in self._refine(level, energies[-1], rng.branch(items)):
                progress(0.5 + len(energies) / (4 * steps + 2))
                energies.append(energy)
                levels.append(level)
        return self._output.solution(atlas, torch.stack(energies, 1), tuple(levels))

    def _refine(self, level: int, energy: Tensor, rng: RandomStream) -> Iterator[Tensor]:
        """Alternate M-steps and E-steps, and yield each energy. With no work, repeat `energy`."""
        target, settings = self._group.target, self._settings
        assert target is not None
        work = self._windows_to_refine(target, level)
        if work is None:
            yield from repeat(energy, settings.iterations)
            return
        (frame, active), (atlas, wanted) = work, self._weighted(target)
        # Its windows may differ from item to item, but the number of searched windows may not.
        places = self._area / (self._sizes[0][0] << level) ** 2
        matcher = Matcher(frame, atlas, wanted, places, self._roughness, settings, rng)
        matches = Matches.keeping(frame, self._output)
        for step in range(settings.iterations):
            index = (matches.pasted() if step else self._output).indices
            corners, errors = matcher.m_step(index, active)
            better = None if target.is_detailed else active & matcher.improving(corners, index)
            matches = matches.updated(corners, better)
            yield frame.mean(errors, active).where(active.any(1), energy)
        # Seams follow the texture's own edges under a painted target, and otherwise the target's.
        is_painted = target.is_painted
        self._output = matches.quilted(
            *((self._colours(), None) if is_painted else (atlas, wanted))
        )

    def _windows_to_refine(
        self, target: TargetControl, level: int
    ) -> tuple[AxisAlignedFrame, Tensor] | None:
        """A level's frame, and bool `(B, N)`: where its target has detail that is yet to be met."""
        if target.is_detailed if level else target.is_painted:
            return None
        frame = self._frame(level)
        if target.is_detailed:
            return frame, frame.used
        if target.is_painted:
            edges = detail(frame.sampled(target.values)) * target.explained[:, 0].sqrt()
            active = frame.used & (edges > _VISIBLE_EDGE)
        else:
            copied = self._group.atlas.read(self._output.indices)[..., -target.values.shape[3] :]
            wrong = (copied != target.values).any(3, keepdim=True)
            active = frame.used & (frame.pooled(wrong.float()).amax((2, 3)) > 1e-3)
        return (frame, active) if active.any() else None

    def _weighted(self, target: TargetControl) -> tuple[Atlas, Tensor]:
        """The atlas and the target's values, with the control weighted for refinement."""
        weight: Tensor | float = CONTROL_WEIGHT * self._settings.control_weight
        if target.is_painted:
            weight = weight * target.explained.clamp(max=1)[..., None]
        if self._group.field is not None and not target.is_labels:
            weight = weight * _ORIENTED_CONTROL
        elif target.is_detailed:
            weight = weight * _DETAILED_CONTROL
        pixels, scale = self._group.atlas.pixels.clone(), weight**0.5
        pixels[..., -target.values.shape[3] :].mul_(scale)
        return self._group.atlas.with_pixels(pixels), target.values * scale

    def _colours(self) -> Atlas:
        atlas = self._group.atlas
        return atlas.with_pixels(atlas.pixels[..., : self._roughness.start])

    def _frame(self, level: int) -> AxisAlignedFrame:
        (_, atlas, _, _, field), wrap = self._group, self._settings.tileable
        samples, overhang = (SAMPLES, _OVERHANG) if level == 2 else (_REFINED_SAMPLES, 0.0)
        lattice = atlas, self._shape, wrap, self._sizes[level], samples, overhang
        return (
            AxisAlignedFrame(*lattice) if field is None else OrientedFrame(*lattice).follow(field)
        )
