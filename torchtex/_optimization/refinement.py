"""The M-step of the finer levels, whose small windows follow the target's detail."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.blur import box_means
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows, sample_steps
from torchtex._ops.search.projection import Projection
from torchtex._ops.search.usage import UsageGrid, usage_penalty
from torchtex._ops.search.window_index import COMPONENTS
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.settings import Settings

_MOST_SEARCHED = 2**14  # source windows; more finds closer matches, and takes longer
# These two are in units of a window's own matching error, so they act alike on smooth and on rough
# regions. More gives fewer repeats, and worse matches.
_USAGE_WEIGHT, _JITTER = 0.5, 0.3
_USAGE_CELL = 4  # pixels; source windows this close together share a usage count


class Matcher:
    """Finds source matches for some `windows` `(n,)` of a frame, all at once."""

    def __init__(
        self, frame: AxisAlignedFrame, windows: Tensor, settings: Settings, rng: RandomStream
    ) -> None:
        self._frame, self._windows, self._settings, self._rng = frame, windows, settings, rng
        source = PooledWindows(frame.atlas, frame.lattice.size, settings.neighborhood)
        every = frame.atlas.corners((source.size, source.size))
        count = max(len(every) // source.box**2, _MOST_SEARCHED // 8)
        self._corners = rng.sample(every, min(count, _MOST_SEARCHED))
        fitted = source.read(rng.sample(self._corners, 1024)).flatten(1)
        self._project = Projection.fit(fitted, COMPONENTS, rng)
        chunks = self._corners.split(chunk_length(fitted.shape[1], every.device))
        self._keys = torch.cat([self._project(source.read(chunk).flatten(1)) for chunk in chunks])
        self._source, self._places = source, frame.places(windows, source.steps)
        self._grid = UsageGrid(frame.atlas, _USAGE_CELL)
        self._usage: Tensor | None = None

    def m_step(self, wanted: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The best matches `(n,)` to the image `wanted` `(H, W, F)`, and their error per pixel.

        The candidates are the windows that continue what `index` `(H, W)` copies (k-coherence),
        and the one that the search finds. The best of each kind is also tried one pixel away,
        because the search sees only a sample of the source's windows.
        """
        source, queries, usage = self._source, self._describe(wanted), self._updated_usage(index)
        fallback = self._corners[self._windows % len(self._corners), None]
        coherent = source.usable(self._coherent(index, 2), fallback)
        known = self._distances(queries, coherent)
        scales = known.mean(1, keepdim=True) * self._settings.variety
        penalty = usage_penalty(usage[self._grid.cells(self._corners)], _JITTER, scales, self._rng)
        projected = self._project(queries.flatten(1))
        found = self._corners[self._settings.parts.nearest(projected, self._keys, 1, penalty)]
        seeds = torch.cat([found, coherent.gather(1, known.argmin(1, keepdim=True))], 1)
        stepped = source.atlas.shift(seeds, self._rng.integers(3, *seeds.shape, 2) - 1)
        found = torch.cat([found, source.usable(stepped, found)], 1)
        candidates = torch.cat([coherent, found], 1)
        distances = torch.cat([known, self._distances(queries, found)], 1)
        best = (distances + scales * usage[self._grid.cells(candidates)]).argmin(1, keepdim=True)
        return candidates.gather(1, best)[:, 0], distances.gather(1, best).mean() / queries.shape[1]

    def improving(self, matches: Tensor, pixels: Tensor, target: Tensor) -> Tensor:
        """Which `matches` have a control nearer to `target` `(H, W, G)` than `pixels` have."""
        control, wanted = slice(-target.shape[2], None), self._describe(target)
        new, old = self._source.read(matches)[..., control], self._describe(pixels[..., control])
        gains = (old - wanted).square() - (new - wanted).square()
        return (gains.sum((1, 2)) > 0).nonzero()[:, 0]

    def _describe(self, pixels: Tensor) -> Tensor:
        """`(n, S * S, F)`: the windows of an image `(H, W, F)`, pooled as the source's are."""
        return take(box_means(pixels, self._source.box).flatten(0, 1), self._places)

    def _updated_usage(self, index: Tensor) -> Tensor:
        """The usage penalty of each cell of the source, after counting what `index` copies."""
        counts = self._grid.count(self._coherent(index, 1))
        fair = counts[self._grid.cells(self._corners)].mean().clamp(min=1)
        usage = (counts / fair).log1p_() * _USAGE_WEIGHT
        # All windows react at once. Without this average they would swing between two favourites.
        self._usage = usage if self._usage is None else (self._usage + usage) / 2
        return self._usage

    def _coherent(self, index: Tensor, probes: int) -> Tensor:
        """`(n, probes^2)`: the source windows that continue a grid of each window's pixels."""
        steps = sample_steps(self._source.size, probes, index.device)
        probed = index.flatten()[self._frame.places(self._windows, steps)]
        return self._source.atlas.shift(probed, -torch.cartesian_prod(steps, steps))

    def _distances(self, queries: Tensor, candidates: Tensor) -> Tensor:
        step = chunk_length(candidates.shape[1] * queries[0].numel(), queries.device)
        chunks = zip(queries.split(step), candidates.split(step), strict=True)
        gaps = (self._source.read(theirs).sub_(own[:, None]).flatten(2) for own, theirs in chunks)
        return torch.cat([torch.linalg.vector_norm(each, dim=2) for each in gaps]).square_()
