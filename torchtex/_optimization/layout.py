"""The coarsest level: windows larger than the elements, each chosen to fit those already placed.

Windows are placed one diagonal at a time, as in image quilting (Efros and Freeman 2001). Costs are
in units of the source's typical matching error, so the weights suit any texture.
"""

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Progress
from torchtex._ops.images.detail import detail
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import PooledWindows
from torchtex._ops.search.usage import UsageGrid
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.neighbors import Neighbors
from torchtex._optimization.partial_search import PartialSearch, Query
from torchtex._optimization.settings import Settings
from torchtex._optimization.target import SAMPLES, TargetControl

_AT_ONCE = 64  # windows, which bounds the memory
_ALIGNED = 6  # candidates of each window that are aligned; more fit better, and take longer
# Higher values of these two give fewer repeats, and worse seams.
_JITTER = 0.05
_USAGE_WEIGHT = 0.25  # for each time that a place of the source has had its fair share
# Higher weights of the control follow the target more closely, and break more elements.
_MEAN_WEIGHT = 0.45  # on a window's mean
_VISIBLE_WEIGHT = 0.5  # added to it, times the variance of appearance that the control explains
_SHADING_WEIGHT = 0.15  # on each sample, times that variance, so that ramps run the right way
_FEEDBACK = 0.5  # the share of its neighbors' error in the mean that a window makes up for
_EDGE_DETAIL = 0.5  # at this much detail, each sample gets full weight; lower weighs fainter edges


class Layout:
    """Chooses a source window for each window of the frame."""

    def __init__(
        self,
        frame: AxisAlignedFrame,
        target: TargetControl | None,
        settings: Settings,
        rng: RandomStream,
    ) -> None:
        self._frame, self._settings, self._rng, lattice = frame, settings, rng, frame.lattice
        self._source = PooledWindows(frame.atlas, lattice.size, SAMPLES)
        controls = 0 if target is None else target.values.shape[2]
        self._search = PartialSearch(self._source, controls, settings.parts, rng)
        self._typical_error = self._search.typical_error()
        self._explained = 0 if target is None else target.explained / self._typical_error
        self._target = None if target is None else target.samples(frame)
        self._mean_errors = frame.atlas.pixels.new_zeros(len(lattice.origins), controls)
        self._grid = UsageGrid(frame.atlas, lattice.size // 2)
        # The first windows have nothing to match, so random counts decide for them.
        self._counts = rng.uniform(self._grid.length) / 4
        searched_cells = (self._grid.count(self._search.corners) > 0).sum()
        self._fair_count = (len(lattice.origins) / searched_cells).clamp(min=1)
        self._matches = torch.full_like(lattice.origins[:, 0], -1)
        self._canvas = _Canvas(frame)

    def solve(self, progress: Progress) -> tuple[Tensor, Tensor]:
        """The matches' corners `(N,)` in the atlas, and their mean error per pixel."""
        rows, columns = (torch.arange(len(x), device="cpu") for x in self._frame.lattice.starts)
        diagonals = (rows[:, None] + columns).flatten()
        order = diagonals.argsort(stable=True).to(self._matches.device)
        counts = diagonals.bincount().tolist()
        errors: list[Tensor] = []
        for number, diagonal in enumerate(order.split(counts)):
            progress(number / len(counts))
            errors += map(self._place, diagonal.split(_AT_ONCE))
        return self._matches, torch.cat(errors).mean() * self._typical_error

    def _place(self, windows: Tensor) -> Tensor:
        """Choose and paste a match for each of the `windows` `(n,)`, and return their errors."""
        neighbors = Neighbors(self._frame, windows, self._matches)
        query, variety = self._query(windows, neighbors), self._settings.variety
        costs, found = self._search.shortlist(query, variety * self._usage(self._search.corners))
        costs += variety * neighbors.repeat_penalty(found)
        costs += _JITTER * self._rng.uniform(*found.shape)
        found = found.gather(1, costs.topk(min(_ALIGNED, found.shape[1]), largest=False).indices)
        found = self._search.aligned(query, found)
        errors = self._search.costs(query, self._source.read(found))
        penalties = self._usage(found) + neighbors.repeat_penalty(found)
        best = (errors + variety * penalties).argmin(1, keepdim=True)
        self._matches[windows] = matches = found.gather(1, best)[:, 0]
        self._canvas.paste(windows, matches)
        self._counts += self._grid.count(matches)
        if self._target is not None:
            copied = self._search.mean_control(self._source.read(matches))
            wanted = self._search.tent @ self._target[windows]
            self._mean_errors[windows] = (wanted - copied).clamp(-1, 1)
        return errors.gather(1, best)[:, 0]

    def _query(self, windows: Tensor, neighbors: Neighbors) -> Query:
        """Ask for the pixels that are already placed, and for the target's control."""
        index, known = self._canvas.read(windows, self._source.steps)
        weights = known / (known.sum(1, keepdim=True).clamp(min=1) * self._typical_error)
        samples, tent = self._source.at(index), self._search.tent
        if self._target is None:
            return Query(samples, weights, 0 * weights, samples[:, 0, :0], weights[:, :0])
        # A smooth target is compared mostly by its mean. Compared sample by sample, it would draw
        # rings along its contours. So the samples get full weight only where it has an edge.
        target, weight = self._target[windows], self._settings.control_weight
        samples[..., -target.shape[2] :] = target
        edges = (detail(target) / _EDGE_DETAIL).square().clamp(max=1)
        sample_weights = weight * (edges + _SHADING_WEIGHT * self._explained)[:, None] * tent
        means = tent @ target + _FEEDBACK * neighbors.mean(self._mean_errors)
        mean_weight = weight * (_MEAN_WEIGHT + _VISIBLE_WEIGHT * self._explained)
        return Query(samples, weights, sample_weights, means, torch.ones_like(means) * mean_weight)

    def _usage(self, corners: Tensor) -> Tensor:
        """The usage penalty, which spreads the output over the whole source."""
        return self._counts[self._grid.cells(corners)] * (_USAGE_WEIGHT / self._fair_count)


class _Canvas:
    """The windows placed so far. Where they overlap, a pixel copies the one it lies deepest in."""

    def __init__(self, frame: AxisAlignedFrame) -> None:
        self._frame, self._indices = frame, frame.atlas.usable.numel()
        steps = torch.arange(frame.lattice.size, device=frame.atlas.usable.device)
        depths = steps.minimum(steps.flip(0))
        # Each pixel stores `depth * indices + index`, so that one maximum chooses both.
        self._depths = depths[:, None].minimum(depths) * self._indices
        self._pixels = steps.new_full(frame.lattice.shape, -1).flatten()

    def paste(self, windows: Tensor, matches: Tensor) -> None:
        patches = self._frame.patches(windows, matches) + self._depths
        covered = self._frame.pixels(windows)
        self._pixels.scatter_reduce_(0, covered.flatten(), patches.flatten(), "amax")

    def read(self, windows: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The atlas indices `(n, S * S)` at `steps` into the windows, and which are placed."""
        pixels = self._pixels[self._frame.places(windows, steps)]
        return pixels.clamp(min=0) % self._indices, pixels >= 0
