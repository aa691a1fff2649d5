"""Forward synthesis by discrete optimization (Kwatra et al. 2005, Han et al. 2006)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.draws import Draws
from torchtex._ops.features import Features, Weights
from torchtex._ops.inputs import Progress, Solution, Source
from torchtex._ops.lattice import Lattice
from torchtex._ops.matching import WindowIndex, window_distances
from torchtex._ops.pyramid import FEWEST_WINDOWS, coarse_to_fine, halve, level_shape, source_pyramid
from torchtex._ops.search import Penalty, Projection, nearest
from torchtex._optimization.quilt import quilt
from torchtex._optimization.variety import Variety, jitter

_SEARCHED = 2**14  # source windows; a source with no more than these is searched whole
_ROUGHNESS = 1.0
_CONTROL = 4.0
_START_JITTER = 0.06
_FEEDBACK = 1.0
_LEVELS = (2, 4)
_COARSE = 1


@dataclass(frozen=True)
class Settings:
    neighborhood: int
    iterations: int
    control_weight: float
    variety: float
    wrap: tuple[bool, ...]


def synthesize(
    sources: Sequence[Source],
    target: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    draws: Draws,
    progress: Progress,
) -> Solution:
    """A picture of `shape` whose control follows `target` `(K, *shape)`, if there is one."""
    if target is None:
        sources = [Source(each.image, None, each.mask, each.wrap) for each in sources]
    features = Features(sources, Weights(_CONTROL * settings.control_weight, _ROUGHNESS), draws)
    size = settings.neighborhood
    # A control map lays the picture out; without one, coarser levels have to.
    levels = _LEVELS[target is None]
    atlases = source_pyramid(sources, features, size, levels)
    # Windows must fit on the picture at every level, so a small one is cut from a larger canvas.
    least = max(2 * size, size << (len(atlases) - 1))
    canvas = [s if wraps else max(s, least) for s, wraps in zip(shape, settings.wrap, strict=True)]
    guides = _guides(features, target, canvas, len(atlases))

    def refine(level: int, index: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        atlas = atlases[level]
        # Twice the window keeps features whole at full resolution, if the source has the room.
        wide = level == 0 and bool(atlas.fits((2 * size, 2 * size)).sum() >= FEWEST_WINDOWS)
        lattice = Lattice(
            level_shape(canvas, level), size * (1 + wide), settings.wrap, atlas.pixels.device
        )
        source = WindowIndex.sampled(atlas, lattice.size, _SEARCHED, draws)
        return _iterate(index, source, lattice, guides[level], settings.variety, draws)

    steps = [settings.iterations] * len(atlases)
    found = coarse_to_fine(atlases, canvas, steps, refine, progress)
    crop = (..., slice(shape[0]), slice(shape[1]))
    return found._replace(source_index=found.source_index[crop], coords=found.coords[crop])


def _iterate(
    index: Tensor | None,
    source: WindowIndex,
    lattice: Lattice,
    guide: Tensor | None,
    strength: float,
    draws: Draws,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Match every window, then join the matches; yields the picture and the matches' error."""
    atlas = source.atlas
    variety = Variety(source, lattice, strength, draws)
    if index is None:
        index = quilt(_start(source, lattice, guide, draws), lattice, atlas, guide)
    while True:
        picture = lattice.picture(_wanted(atlas.read(index), guide, lattice.size))
        matches, distances = _match(picture, index, source, lattice, variety, draws)
        index = quilt(matches, lattice, atlas, guide)
        yield index, distances.mean() / lattice.size**2


def _match(
    picture: Atlas,
    index: Tensor,
    source: WindowIndex,
    lattice: Lattice,
    variety: Variety,
    draws: Draws,
) -> tuple[Tensor, Tensor]:
    """The M-step: among the windows that continue a patch and the one that the search finds."""
    atlas, size, corners = source.atlas, lattice.size, lattice.corners(picture)
    used = lattice.coherent(index, atlas, [size // 2])[:, 0]
    variety.record(used)
    coherent = source.usable(lattice.coherent(index, atlas, [size // 4, size - 1 - size // 4]))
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


def _start(source: WindowIndex, lattice: Lattice, guide: Tensor | None, draws: Draws) -> Tensor:
    """For each window, a random one among the source's windows whose control suits it."""
    count = len(lattice.starts[0]) * len(lattice.starts[1])
    if guide is None:
        return source.corners[draws.integers(len(source.corners), count)]
    windows = source.atlas.windows(source.corners, lattice.size)
    controls = windows.view(len(windows), lattice.size**2, -1)[..., -guide.shape[2] :].flatten(1)
    project = Projection.fit(controls, 16, draws)
    picture = lattice.picture(guide)
    wanted = source.describe(picture, lattice.corners(picture), project)
    own, theirs = jitter(count, len(controls), draws)
    noise = Penalty(own * _START_JITTER * lattice.size**2, theirs)
    return source.corners[nearest(wanted, project(controls), 1, noise)[:, 0]]


def _wanted(pixels: Tensor, guide: Tensor | None, size: int) -> Tensor:
    """The picture `(H, W, F)` with the control it should have in place of the one it has.

    What the last step missed on average nearby is asked for twice, so that errors cancel.
    """
    if guide is not None:
        control = pixels[..., -guide.shape[2] :]
        missed = (guide - control).permute(2, 0, 1)[None]
        missed = F.avg_pool2d(missed, [min(size // 2, n) for n in guide.shape[:2]], ceil_mode=True)
        missed = F.interpolate(missed, guide.shape[:2], mode="bilinear")[0].permute(1, 2, 0)
        control.copy_(guide + _FEEDBACK * missed)
    return pixels


def _guides(
    features: Features, target: Tensor | None, canvas: Sequence[int], levels: int
) -> list[Tensor | None]:
    """The target's features `(h, w, G)` at each level."""
    if target is None:
        return [None] * levels
    spare = (0, canvas[1] - target.shape[2], 0, canvas[0] - target.shape[1])
    guides = [F.pad(features.of_control(target), spare, mode="replicate")]
    while len(guides) < levels:
        guides.append(halve(guides[-1]))
    return [guide.permute(1, 2, 0).contiguous() for guide in guides]
