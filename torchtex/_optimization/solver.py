"""Forward synthesis by discrete optimization, from large windows to small (Kwatra et al. 2005).

Level 2 lays out the whole output with windows larger than the texture's elements. Levels 1 and 0
refine it with smaller windows, but only where the target has detail. Anywhere else, small windows
would only break up the elements.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, repeat

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.detail import detail
from torchtex._ops.images.elements import estimate_element_size
from torchtex._ops.images.features import CONTROL_WEIGHT, Features, Weights
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice
from torchtex._optimization.frames import EVERY, AxisAlignedFrame, OrientedFrame
from torchtex._optimization.layout import Layout
from torchtex._optimization.output import Output
from torchtex._optimization.refinement import Matcher
from torchtex._optimization.settings import Settings
from torchtex._optimization.target import TargetControl, homogeneous_size, interpret
from torchtex._optimization.window_size import atlas_with_room, preferred_size

_ROUGHNESS_WEIGHT = 2.0  # relative to colour; less drifts to smooth windows, and more to noisy ones
_ROUGHNESS_GAIN = 1.4  # on the roughness that refinement asks for; less blurs, and more adds noise
_ORIENTED_CONTROL = 0.3  # scales the control's weight under a field; more breaks the grain's lines
# A painted edge is refined if it changes the appearance by this many standard deviations. Lower
# follows fainter edges, and breaks more elements.
_VISIBLE_EDGE = 0.2


def synthesize(
    sources: Sequence[Source],
    target: Tensor | None,
    field: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """An output of `shape` that follows the `target` `(K, *shape)` and the `field`, if given."""
    if target is None:
        sources = [each.unguided() for each in sources]
    solver = _Solver(sources, target, field, shape, settings, rng)
    energies, levels = [solver.lay_out(lambda done: progress(done / 2))], [2]
    for level in (1, 0) if target is not None else ():
        for energy in islice(solver.refine(level, energies[-1]), settings.iterations):
            progress(0.5 + len(energies) / (4 * settings.iterations + 2))
            energies.append(energy)
            levels.append(level)
    return solver.output.solution(solver.crop, torch.stack(energies), levels)


class _Solver:
    """One item's synthesis.

    Attributes:
        output: It has a margin, because nothing constrains the outer part of the outermost windows.
        crop: The part of the output that is kept.
    """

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
        self._features = Features(sources, Weights(1, _ROUGHNESS_WEIGHT, _ROUGHNESS_WEIGHT))
        size = preferred_size(settings.element_size or estimate_element_size(sources), least, field)
        axes = list(zip(shape, settings.tileable, strict=True))
        size = min([size, *(side // 2 * 2 for side, wraps in axes if wraps)])
        self._atlas, size = atlas_with_room(sources, self._features, size, least, field is not None)
        wanted = None if target is None else self._features.of_control(target)
        if wanted is not None and settings.element_size is None:
            size = homogeneous_size(self._atlas, wanted, size, 3 * least, rng)
        finest, margin = min(2 * least, size), size // 4
        self._sizes = [finest, max(size // 4 * 2, finest), size]
        self.crop = [slice(0, n) if wraps else slice(margin, margin + n) for n, wraps in axes]
        self._shape = [side if wraps else max(side + 2 * margin, size) for side, wraps in axes]
        self._field = None if field is None else self._padded(field[None])[..., 0]
        self._target = None
        if target is not None and wanted is not None:
            frame = self._frame(0, self._atlas)
            self._target = interpret(self._padded(wanted), is_label(target), frame, size, rng)
        self._colours = self._atlas.pixels[..., : self._features.roughness.start]
        self.output = Output(self._atlas, self._shape)

    def lay_out(self, progress: Progress) -> Tensor:
        """The one M-step and E-step of level 2. Returns the energy."""
        frame = self._frame(2, self._atlas)
        matches, energy = Layout(frame, self._target, self._settings, self._rng).solve(progress)
        self.output.e_step(frame, EVERY, matches, self._colours)
        return energy

    def refine(self, level: int, energy: Tensor) -> Iterator[Tensor]:
        """Alternate M-steps and E-steps, and yield each energy. With no work, repeat `energy`."""
        assert self._target is not None
        windows = self._windows_to_refine(self._target, level)
        if not len(windows):
            yield from repeat(energy)
        atlas, target = self._weighted(self._target)
        frame = self._frame(level, atlas)
        matcher = Matcher(frame, windows, self._settings, self._rng)
        # Seams follow the texture's own edges under a painted target, and otherwise the target's.
        seams = (self._colours, None) if self._target.is_painted else (atlas.pixels, target)
        while True:
            pixels = atlas.read(self.output.index)
            wanted = torch.cat([pixels[..., : -target.shape[2]], target], 2)
            wanted[..., self._features.roughness] *= _ROUGHNESS_GAIN
            matches, energy = matcher.m_step(wanted, self.output.index)
            kept = EVERY if self._target.is_detailed else matcher.improving(matches, pixels, target)
            self.output.e_step(frame, windows[kept], matches[kept], *seams)
            yield energy

    def _windows_to_refine(self, target: TargetControl, level: int) -> Tensor:
        """The windows `(n,)` where the target has detail that larger windows could not follow."""
        frame = self._frame(level, self._atlas)
        if target.is_labels:
            copied = self._atlas.read(self.output.index)[..., -target.values.shape[2] :]
            wrong = (copied != target.values).any(2).flatten()
            return wrong[frame.pixels(EVERY)].flatten(1).any(1).nonzero()[:, 0]
        edges = detail(target.samples(frame)) * target.explained.sqrt() > _VISIBLE_EDGE
        return ((edges & (level == 1)) | target.is_detailed).nonzero()[:, 0]

    def _weighted(self, target: TargetControl) -> tuple[Atlas, Tensor]:
        """The atlas and the target's values, with the control weighted for refinement."""
        weight: Tensor | float = CONTROL_WEIGHT * self._settings.control_weight
        if target.is_painted:
            weight = weight * target.explained.clamp(max=1)
        if self._field is not None and not target.is_labels:
            weight = weight * _ORIENTED_CONTROL
        pixels = self._atlas.pixels.clone()
        pixels[..., -target.values.shape[2] :] *= weight**0.5
        return self._atlas.with_pixels(pixels), target.values * weight**0.5

    def _frame(self, level: int, atlas: Atlas) -> AxisAlignedFrame:
        device = atlas.pixels.device
        lattice = Lattice(self._shape, self._sizes[level], self._settings.tileable, device)
        if self._field is None:
            return AxisAlignedFrame(lattice, atlas)
        return OrientedFrame(lattice, atlas, self._field)

    def _padded(self, values: Tensor) -> Tensor:
        """A map `(C, h, w)` of the kept part, extended over the margin to `(H, W, C)`."""
        rows, columns = self.crop
        spare = columns.start, self._shape[1] - columns.stop, rows.start, self._shape[0] - rows.stop
        return F.pad(values, spare, mode="replicate").permute(1, 2, 0).contiguous()
