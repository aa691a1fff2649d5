"""Forward synthesis by discrete optimization, large windows first (Kwatra et al. 2005)."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import islice, repeat
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.detail import detail
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.images.pyramid import feature_maps_of
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice
from torchtex._optimization.frames import EVERY, AxisAlignedFrame, OrientedFrame
from torchtex._optimization.layout import lay_out
from torchtex._optimization.picture import Picture
from torchtex._optimization.refinement import Matcher
from torchtex._optimization.target import TargetControl, interpret, size_of_one_look
from torchtex._optimization.windows import atlas_with_room, wanted_size

_ROUGHNESS = 2.0  # beside colour; less drifts to smooth windows, and more to noisy ones
_ROUGHNESS_GAIN = 1.4  # smooth windows suit a control best, so refinement asks for more
_GRAIN = 0.3  # the share of the control's weight under a field, where jumps break the grain
_VISIBLE_EDGE = 0.2  # a painted edge is refined if it changes the look by this much of its spread


class Settings(NamedTuple):
    neighborhood: int
    iterations: int
    control_weight: float
    variety: float
    tileable: tuple[bool, ...]
    element_size: int | None
    parts: Parts


def synthesize(
    sources: Sequence[Source],
    target: Tensor | None,
    field: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """A picture of `shape` that follows any `target` control `(K, *shape)` and `field` `shape`."""
    if target is None:
        sources = [each.unguided() for each in sources]
    solver = _Solver(sources, target, field, shape, settings, rng)
    energies, levels = [solver.lay_out(lambda done: progress(done / 2))], [2]
    for level in (1, 0) if target is not None else ():
        for energy in islice(solver.refine(level, energies[-1]), settings.iterations):
            progress(0.5 + len(energies) / (4 * settings.iterations + 2))
            energies.append(energy)
            levels.append(level)
    energy_level = torch.tensor(levels, device=energies[0].device)
    return solver.picture.solution(solver.crop, torch.stack(energies), energy_level)


class _Solver:
    """Level 2 lays the picture out. Levels 1 and 0 refine it where the target has detail."""

    def __init__(
        self,
        sources: Sequence[Source],
        target: Tensor | None,
        field: Tensor | None,
        shape: Sequence[int],
        settings: Settings,
        rng: RandomStream,
    ) -> None:
        self._settings, self._rng, least = settings, rng, settings.neighborhood
        self._features = Features(sources, Weights(1, _ROUGHNESS, _ROUGHNESS), rng)
        size = wanted_size(settings.element_size or estimate_element_size(sources), least, field)
        tile = [
            side // 2 * 2 for side, wraps in zip(shape, settings.tileable, strict=True) if wraps
        ]
        feature_maps, turned = feature_maps_of(sources, self._features), field is not None
        self._atlas, size = atlas_with_room(
            feature_maps, sources, min([size, *tile]), least, turned
        )
        wanted = None if target is None else self._features.of_control(target)
        if wanted is not None and settings.element_size is None:
            size = size_of_one_look(self._atlas, wanted, size, 3 * least, rng)
        finest = min(2 * least, size)
        self._sizes = [finest, max(size // 4 * 2, finest), size]
        # The picture's border shows the outer part of its windows, which no neighbor constrains.
        margins = [0 if wraps else size // 4 for wraps in settings.tileable]
        self.crop = (
            slice(margins[0], margins[0] + shape[0]),
            slice(margins[1], margins[1] + shape[1]),
        )
        self._shape = [
            side if wraps else max(side + 2 * margin, size)
            for side, margin, wraps in zip(shape, margins, settings.tileable, strict=True)
        ]
        self._field = None if field is None else self._on_canvas(field[None])[..., 0]
        self._target = None
        if target is not None and wanted is not None:
            values = self._on_canvas(wanted)
            self._target = interpret(values, is_label(target), self._frame(0), size, rng)
        self.picture = Picture(self._atlas, self._shape)

    def lay_out(self, progress: Progress) -> Tensor:
        frame, settings = self._frame(2), self._settings
        matches, energy = lay_out(
            frame,
            self._target,
            settings.control_weight,
            settings.variety,
            settings.parts,
            self._rng,
            progress,
        )
        self.picture.e_step(frame, EVERY, matches, self._colours())
        return energy

    def refine(self, level: int, energy: Tensor) -> Iterator[Tensor]:
        """The energy after each M- and E-step; the one given, if there is nothing to refine."""
        assert self._target is not None
        frame, settings = self._frame(level), self._settings
        windows = self._unsettled(self._target, frame, level)
        if not len(windows):
            yield from repeat(energy)
        # A copy, so that each level weighs the layout's features.
        frame.atlas = atlas = copy(self._atlas)
        atlas.pixels, target = self._weighed(self._target)
        matcher = Matcher(
            frame, windows, settings.neighborhood, settings.variety, settings.parts, self._rng
        )
        # Seams follow a target that draws the elements, and otherwise the texture's own edges.
        seams = (self._colours(), None) if self._target.is_painted else (atlas.pixels, target)
        while True:
            pixels = atlas.read(self.picture.index)
            wanted = torch.cat([pixels[..., : -target.shape[2]], target], 2)
            wanted[..., self._features.roughness] *= _ROUGHNESS_GAIN
            matches, energy = matcher.m_step(wanted, self.picture.index)
            taken = EVERY if self._target.is_detailed else matcher.closer(matches, pixels, target)
            self.picture.e_step(frame, windows[taken], matches[taken], *seams)
            yield energy

    def _unsettled(self, target: TargetControl, frame: AxisAlignedFrame, level: int) -> Tensor:
        """The windows `(n,)` in which the target asks for more than larger ones could give."""
        if target.is_labels:
            copied = self._atlas.read(self.picture.index)[..., -target.values.shape[2] :]
            wrong = (copied != target.values).any(2).flatten()
            return wrong[frame.pixels(EVERY)].flatten(1).any(1).nonzero()[:, 0]
        edges = detail(target.samples(frame)) * target.effect.sqrt() > _VISIBLE_EDGE
        return ((edges & (level == 1)) | target.is_detailed).nonzero()[:, 0]

    def _weighed(self, target: TargetControl) -> tuple[Tensor, Tensor]:
        """The atlas's features and the target's, with the control's weight in refinement."""
        weight: Tensor | float = CONTROL_WEIGHT * self._settings.control_weight
        if target.is_painted:
            weight = weight * target.effect.clamp(max=1)
        if self._field is not None and not target.is_labels:
            weight = weight * _GRAIN
        pixels = self._atlas.pixels.clone()
        pixels[..., -target.values.shape[2] :] *= weight**0.5
        return pixels, target.values * weight**0.5

    def _frame(self, level: int) -> AxisAlignedFrame:
        device = self._atlas.pixels.device
        lattice = Lattice(self._shape, self._sizes[level], self._settings.tileable, device)
        if self._field is None:
            return AxisAlignedFrame(lattice, self._atlas)
        return OrientedFrame(lattice, self._atlas, self._field)

    def _colours(self) -> Tensor:
        return self._atlas.pixels[..., : self._features.roughness.start]

    def _on_canvas(self, values: Tensor) -> Tensor:
        """`(H, W, C)` on the canvas, from `(C, h, w)` on the part of it that is kept."""
        rows, columns = self.crop
        spare = columns.start, self._shape[1] - columns.stop, rows.start, self._shape[0] - rows.stop
        return F.pad(values, spare, mode="replicate").permute(1, 2, 0).contiguous()
