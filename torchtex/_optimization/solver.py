"""Forward synthesis by discrete optimization (Kwatra et al. 2005, Han et al. 2006)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Progress, Solution, Source
from torchtex._ops.lattice import Lattice
from torchtex._ops.matching import WindowIndex, window_distances
from torchtex._ops.pyramid import (
    FEWEST_WINDOWS,
    coarse_to_fine,
    feature_sheets,
    halve,
    level_shape,
    sheet_pyramid,
    source_pyramid,
)
from torchtex._ops.tensors import is_label
from torchtex._optimization.frames import Turned, Upright, with_room_to_turn
from torchtex._optimization.guide import Guide
from torchtex._optimization.variety import Variety

_SEARCHED = 2**14  # source windows; a source with no more than these is searched whole
_ROUGHNESS = 2.0
_CONTROL = 3.0


@dataclass(frozen=True)
class Settings:
    neighborhood: int
    iterations: int
    control_weight: float
    variety: float
    wrap: tuple[bool, ...]
    roughness_gain: float = 1.3  # smooth windows suit a control best, so more is asked for

    def for_a_grain(self, labels: bool) -> "Settings":
        """Whatever pulls a window from its neighbors breaks a grain's lines, so it counts less."""
        weight = self.control_weight * (1 if labels else 0.3)
        return replace(self, control_weight=weight, variety=self.variety / 2, roughness_gain=1.15)


def synthesize(
    sources: Sequence[Source],
    target: Tensor | None,
    field: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    draws: Draws,
    progress: Progress,
) -> Solution:
    """A picture of `shape` that follows any `target` control `(K, *shape)` and `field` `shape`."""
    if target is None:
        sources = [each.unguided() for each in sources]
    elif field is not None:
        settings = settings.for_a_grain(is_label(target))
    features = Features(sources, Weights(_CONTROL * settings.control_weight, _ROUGHNESS), draws)
    size = settings.neighborhood
    # A control map lays the picture out; without one, coarser levels have to.
    levels = 4 if target is None else 2
    if field is None:
        atlases = source_pyramid(sources, features, size, levels)
    else:
        sheets = [with_room_to_turn(each, 2 * size) for each in feature_sheets(sources, features)]
        remedy = "a larger source, since windows need room to turn"
        atlases = sheet_pyramid(sheets, sources, size, levels, remedy)
    # Windows must fit on the picture at every level, so a small one is cut from a larger canvas.
    least = max(2 * size, size << (len(atlases) - 1))
    canvas = [s if wraps else max(s, least) for s, wraps in zip(shape, settings.wrap, strict=True)]
    targets = [] if target is None else _targets(features, target, canvas, len(atlases))
    tolerance = 0 if target is None or is_label(target) else 1 / max(settings.control_weight, 1)

    frames: list[Upright] = []

    def refine(level: int, index: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        atlas = atlases[level]
        # Twice the window keeps features whole at full resolution, if the source has the room.
        wide = level == 0 and bool(atlas.fits((2 * size, 2 * size)).sum() >= FEWEST_WINDOWS)
        lattice = Lattice(
            level_shape(canvas, level), size * (1 + wide), settings.wrap, atlas.pixels.device
        )
        source = WindowIndex.sampled(atlas, lattice.size, _SEARCHED, draws)
        frame = Upright(lattice, atlas) if field is None else Turned(lattice, atlas, field, level)
        frames[:] = [frame]
        guide = Guide(targets[level], source, frame, tolerance, draws) if targets else None
        return _iterate(index, source, frame, guide, features.roughness, settings, draws)

    steps = [settings.iterations] * len(atlases)
    found = coarse_to_fine(atlases, canvas, steps, refine, progress)
    crop = (..., slice(shape[0]), slice(shape[1]))
    found = found._replace(source_index=found.source_index[crop], coords=found.coords[crop])
    if isinstance(frames[0], Turned):
        position = found.coords + frames[0].rest.permute(2, 0, 1)[crop]
        return found.resampled(position, frames[0].angle[crop])
    return found


def _iterate(
    index: Tensor | None,
    source: WindowIndex,
    frame: Upright,
    guide: Guide | None,
    roughness: slice,
    settings: Settings,
    draws: Draws,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Match every window, then join the matches; yields the picture and the matches' error."""
    atlas, lattice = source.atlas, frame.lattice
    variety = Variety(source, lattice, settings.variety, draws)
    if index is None and guide is not None:
        matches, start = guide.start()
        index = frame.join(matches, start)
    elif index is None:
        count = len(lattice.starts[0]) * len(lattice.starts[1])
        index = frame.join(source.corners[draws.integers(len(source.corners), count)], None)
    while True:
        pixels, goal = atlas.read(index), None
        if guide is not None:
            goal = guide.steer(pixels)
            pixels[..., roughness] *= settings.roughness_gain
        matches, distances = _match(pixels, index, source, frame, variety, draws)
        index = frame.join(matches, goal)
        yield index, distances.mean() / lattice.size**2


def _match(
    pixels: Tensor,
    index: Tensor,
    source: WindowIndex,
    frame: Upright,
    variety: Variety,
    draws: Draws,
) -> tuple[Tensor, Tensor]:
    """The M-step: among the windows that continue a patch and the one that the search finds."""
    atlas, size, (picture, corners) = source.atlas, source.size, frame.windows(pixels)
    used = frame.coherent(index, [size // 2])[:, 0]
    variety.record(used)
    coherent = source.usable(frame.coherent(index, [size // 4, size - 1 - size // 4]))
    known = window_distances(picture, corners, atlas, coherent, size)
    errors = known.mean(1, keepdim=True)
    found = source.similar(source.describe(picture, corners), 1, variety.search_penalty(errors))
    if len(source.corners) == _SEARCHED:
        # The sample has gaps, which small steps from the best candidates explore.
        seeds = torch.cat([found, coherent.gather(1, known.argmin(1, keepdim=True))], 1)
        steps = draws.integers(3, *seeds.shape, 2) - 1
        found = torch.cat([found, source.usable(atlas.shift(seeds, steps))], 1)
    candidates = torch.cat([coherent, found], 1)
    distances = torch.cat([known, window_distances(picture, corners, atlas, found, size)], 1)
    best = variety.choose(candidates, distances, errors, used)
    return candidates.gather(1, best)[:, 0], distances.gather(1, best)


def _targets(
    features: Features, target: Tensor, canvas: Sequence[int], levels: int
) -> list[Tensor]:
    """The target's features `(h, w, G)` at each level."""
    spare = (0, canvas[1] - target.shape[2], 0, canvas[0] - target.shape[1])
    targets = [F.pad(features.of_control(target), spare, mode="replicate")]
    while len(targets) < levels:
        targets.append(halve(targets[-1]))
    return [each.permute(1, 2, 0).contiguous() for each in targets]
