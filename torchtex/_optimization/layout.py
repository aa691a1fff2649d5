"""The first level: windows larger than the elements, each chosen to fit those already placed.

Windows are placed one diagonal at a time, as in image quilting (Efros and Freeman 2001).
"""

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Progress
from torchtex._ops.images.detail import detail
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.neighbors import Neighbors, UsagePenalty
from torchtex._optimization.partial_search import PartialSearch, Query
from torchtex._optimization.target import SAMPLES, TargetControl

_AT_ONCE = 64  # windows, which bounds the memory
_KEPT = 6  # of the search's shortlist, to be aligned
_NOISE = 0.05  # in usual errors; more gives seeds more different pictures, and worse seams
# The control's weight, in usual errors. More follows the target closer, and breaks more elements.
_CONTROL = 0.45  # on a window's mean
_VISIBLE = 0.5  # and more, as far as the control shows in the look
_SHADING = 0.15  # on each sample, as far as the control shows, so that slopes run the right way
_EDGES = 1.0  # on each sample, in a window that the target has an edge in
_EDGE_DETAIL = 0.5  # a window with this much detail has one
_FEEDBACK = 0.5  # the share of its neighbors' miss that a window makes up for


def lay_out(
    frame: AxisAlignedFrame,
    target: TargetControl | None,
    control_weight: float,
    variety: float,
    parts: Parts,
    rng: RandomStream,
    progress: Progress,
) -> tuple[Tensor, Tensor]:
    """The source window `(N,)` of each window of the frame, and their mean error per pixel."""
    layout = _Layout(frame, target, control_weight, variety, parts, rng)
    rows, columns = (torch.arange(len(starts), device="cpu") for starts in frame.lattice.starts)
    diagonals = (rows[:, None] + columns).flatten()
    order = diagonals.argsort(stable=True).to(frame.origins.device)
    counts = diagonals.bincount().tolist()
    errors: list[Tensor] = []
    for number, diagonal in enumerate(order.split(counts)):
        progress(number / len(counts))
        errors += map(layout.place, diagonal.split(_AT_ONCE))
    return layout.matches, torch.cat(errors).mean()


class _Layout:
    """A picture that is filling up. Costs are in units of the source's usual matching error."""

    def __init__(
        self,
        frame: AxisAlignedFrame,
        target: TargetControl | None,
        control_weight: float,
        variety: float,
        parts: Parts,
        rng: RandomStream,
    ) -> None:
        self._frame, self._variety, self._rng = frame, variety, rng
        self._source = PooledWindows(frame.atlas, frame.lattice.size, SAMPLES)
        self._search = PartialSearch(
            self._source, 0 if target is None else target.values.shape[2], parts, rng
        )
        self._usual_error = self._search.usual_error()
        self._goal = None
        if target is not None:
            self._goal = _Goal(target, frame, self._search, control_weight, self._usual_error)
        self._usage = UsagePenalty(frame, self._search.corners, rng)
        self.matches = torch.full_like(frame.origins[:, 0], -1)
        self._canvas = _Canvas(frame)

    def place(self, windows: Tensor) -> Tensor:
        """Choose a match for each of the windows `(n,)`, and return their errors."""
        neighbors = Neighbors(self._frame, windows, self.matches)
        query = self._query(windows, neighbors)
        candidates = self._candidates(windows, query, neighbors)
        samples = self._source.read(candidates)
        errors = self._search.costs(query, samples)
        penalties = self._usage(candidates) + neighbors.repeat_penalty(candidates)
        best = (errors + self._variety * penalties).argmin(1)
        chosen = torch.arange(len(best), device=best.device), best
        self.matches[windows] = candidates[chosen]
        self._canvas.paste(windows, candidates[chosen])
        self._usage.record(candidates[chosen])
        if self._goal is not None:
            self._goal.record(windows, self._search.mean_control(samples[chosen]))
        return errors[chosen] * self._usual_error

    def _query(self, windows: Tensor, neighbors: Neighbors) -> Query:
        index, known = self._canvas.read(windows, self._source.steps)
        weights = known / (known.sum(1, keepdim=True).clamp(min=1) * self._usual_error)
        samples = self._source.at(index)
        query = Query(samples, weights, 0 * weights, samples[:, 0, :0], weights[:, :0])
        return query if self._goal is None else self._goal.steer(query, windows, neighbors)

    def _candidates(self, windows: Tensor, query: Query, neighbors: Neighbors) -> Tensor:
        """`(n, K)`: the best that the search finds, and those that continue the neighbors."""
        usage = self._variety * self._usage(self._search.corners)
        costs, found = self._search.shortlist(query, usage)
        costs += self._variety * neighbors.repeat_penalty(found)
        costs += _NOISE * self._rng.uniform(*found.shape)
        found = found.gather(1, costs.topk(min(_KEPT, found.shape[1]), largest=False).indices)
        return self._search.aligned(query, found)


class _Canvas:
    """The placed windows. Where they overlap, a pixel shows the one that it lies deepest in."""

    def __init__(self, frame: AxisAlignedFrame) -> None:
        self._frame, self._indices = frame, frame.atlas.usable.numel()
        steps = torch.arange(frame.lattice.size, device=frame.origins.device)
        depths = steps.minimum(steps.flip(0))
        # With the depth above the index in one integer, a maximum picks both.
        self._depths = depths[:, None].minimum(depths) * self._indices
        self._pixels = steps.new_full(frame.lattice.shape, -1).flatten()

    def paste(self, windows: Tensor, matches: Tensor) -> None:
        pieces = self._frame.pieces(windows, matches) + self._depths
        covered = self._frame.pixels(windows)
        self._pixels.scatter_reduce_(0, covered.flatten(), pieces.flatten(), "amax")

    def read(self, windows: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The atlas indices `(n, S * S)` at these steps into the windows, and which are placed."""
        pixels = self._pixels[self._frame.places(windows, steps)]
        return pixels.clamp(min=0) % self._indices, pixels >= 0


class _Goal:
    """The target's part in each query: a window's mean, and its samples where it has edges."""

    def __init__(
        self,
        target: TargetControl,
        frame: AxisAlignedFrame,
        search: PartialSearch,
        weight: float,
        usual_error: Tensor,
    ) -> None:
        self._samples, self._tent = target.samples(frame), search.tent
        self._means = self._tent @ self._samples
        self._misses = torch.zeros_like(self._means)
        self._mean_weight = weight * (_CONTROL + _VISIBLE * target.effect / usual_error)
        edges = (detail(self._samples) / _EDGE_DETAIL).square().clamp(max=1)
        self._sample_weights = weight * (_EDGES * edges + _SHADING * target.effect / usual_error)

    def steer(self, query: Query, windows: Tensor, neighbors: Neighbors) -> Query:
        means = self._means[windows] + _FEEDBACK * neighbors.mean(self._misses)
        looks = query.samples[..., : -means.shape[1]]
        return Query(
            torch.cat([looks, self._samples[windows]], 2),
            query.look_weights,
            self._sample_weights[windows, None] * self._tent,
            means,
            self._mean_weight.expand_as(means),
        )

    def record(self, windows: Tensor, means: Tensor) -> None:
        self._misses[windows] = (self._means[windows] - means).clamp(-1, 1)
