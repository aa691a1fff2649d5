"""The M-step of the later levels, whose smaller windows follow the target's detail."""

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import chunk_length, take
from torchtex._ops.images.blur import box_means
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows, sample_steps
from torchtex._ops.search.projection import Projection
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.variety import Variety

_MOST_SEARCHED = 2**14  # source windows
_FITTED = 2**10
_COMPONENTS = 32


class Matcher:
    """Matches some `windows` `(n,)` of a frame with the source's, all at once."""

    def __init__(
        self,
        frame: AxisAlignedFrame,
        windows: Tensor,
        samples: int,
        variety: float,
        parts: Parts,
        rng: RandomStream,
    ) -> None:
        self._parts = parts
        self._frame, self._windows, self._rng = frame, windows, rng
        self._source = source = PooledWindows(frame.atlas, frame.lattice.size, samples)
        every = frame.atlas.corners((source.size, source.size))
        count = max(len(every) // source.box**2, _MOST_SEARCHED // 8)
        self._corners = rng.sample(every, min(count, _MOST_SEARCHED))
        fitted = source.read(rng.sample(self._corners, _FITTED)).flatten(1)
        self._project = Projection.fit(fitted, _COMPONENTS, rng)
        chunks = self._corners.split(chunk_length(fitted.shape[1], every.device))
        self._keys = torch.cat([self._project(source.read(part).flatten(1)) for part in chunks])
        self._variety = Variety(self._corners, frame, windows, variety, rng)
        self._places = frame.places(windows, source.steps)

    def _samples(self, pixels: Tensor) -> Tensor:
        """`(n, S * S, F)`: the windows of a picture `(H, W, F)`, as the source's are described."""
        return take(box_means(pixels, self._source.box).flatten(0, 1), self._places)

    def m_step(self, wanted: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """The matches `(n,)` of the picture `wanted` `(H, W, F)`, and their mean error per pixel.

        The candidates are those that continue what `index` `(H, W)` copies, the one that the search
        finds, and small steps from the best of each kind, since the search has gaps.
        """
        source, queries = self._source, self._samples(wanted)
        used = self._coherent(index, 1)[:, 0]
        self._variety.record(used)
        any_window = self._corners[self._windows % len(self._corners), None]
        coherent = source.usable(self._coherent(index, 2), any_window)
        known = self._distances(queries, coherent)
        errors = known.mean(1, keepdim=True)
        penalty = self._variety.search_penalty(errors)
        found = self._corners[
            self._parts.nearest(self._project(queries.flatten(1)), self._keys, 1, penalty)
        ]
        seeds = torch.cat([found, coherent.gather(1, known.argmin(1, keepdim=True))], 1)
        stepped = source.atlas.shift(seeds, self._rng.integers(3, *seeds.shape, 2) - 1)
        found = torch.cat([found, source.usable(stepped, found)], 1)
        candidates = torch.cat([coherent, found], 1)
        distances = torch.cat([known, self._distances(queries, found)], 1)
        best = self._variety.choose(candidates, distances, errors, used)
        return candidates.gather(1, best)[:, 0], distances.gather(1, best).mean() / queries.shape[1]

    def closer(self, matches: Tensor, pixels: Tensor, target: Tensor) -> Tensor:
        """Which matches have a control nearer to `target` `(H, W, G)` than `pixels` have now."""
        control, wanted = slice(-target.shape[2], None), self._samples(target)
        new, old = self._source.read(matches)[..., control], self._samples(pixels[..., control])
        gains = (old - wanted).square() - (new - wanted).square()
        return (gains.sum((1, 2)) > 0).nonzero()[:, 0]

    def _coherent(self, index: Tensor, probes: int) -> Tensor:
        steps = sample_steps(self._source.size, probes, index.device)
        probed = index.flatten()[self._frame.places(self._windows, steps)]
        return self._source.atlas.shift(probed, -torch.cartesian_prod(steps, steps))

    def _distances(self, queries: Tensor, candidates: Tensor) -> Tensor:
        step = chunk_length(candidates.shape[1] * queries[0].numel(), queries.device)
        parts = zip(queries.split(step), candidates.split(step), strict=True)
        gaps = (self._source.read(theirs).sub_(own[:, None]).flatten(2) for own, theirs in parts)
        return torch.cat([torch.linalg.vector_norm(each, dim=2) for each in gaps]).square_()
