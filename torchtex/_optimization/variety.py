"""Penalties that keep a picture from repeating a few source windows."""

from torch import Tensor

from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.usage import UsageGrid, usage_penalty
from torchtex._optimization.frames import AxisAlignedFrame

_OVERUSE = 0.5
_JITTER = 0.3
_USAGE_CELL = 4  # source windows this near to each other share a count of their use


class Variety:
    """Raises the cost of source windows that are overused anywhere, or repeated nearby.

    Penalties are in units of each window's own matching error, so they act alike on smooth and on
    rough parts of a picture.
    """

    def __init__(
        self,
        corners: Tensor,
        frame: AxisAlignedFrame,
        windows: Tensor,
        strength: float,
        rng: RandomStream,
    ) -> None:
        """`corners` are the searched source windows, and `windows` those that are matched."""
        self._corners, self._frame, self._windows = corners, frame, windows
        self._lattice, self._strength, self._rng = frame.lattice, strength, rng
        self._grid = UsageGrid(frame.atlas, _USAGE_CELL)
        self._overuse: Tensor | None = None

    def record(self, used: Tensor) -> None:
        """Note the source windows `(N,)` that the picture now copies."""
        counts = self._grid.count(used)
        fair = counts[self._grid.cells(self._corners)].mean().clamp(min=1)
        overuse = (counts / fair).log1p_() * _OVERUSE
        # All windows react at once; without a memory they would swing between two favourites.
        self._overuse = overuse if self._overuse is None else (self._overuse + overuse) / 2

    def search_penalty(self, errors: Tensor) -> Penalty:
        """Overuse and jitter, for a search by windows whose `errors` are `(N, 1)`."""
        usage = self._used(self._corners)
        return usage_penalty(usage, _JITTER, errors * self._strength, self._rng)

    def choose(self, candidates: Tensor, distances: Tensor, errors: Tensor, used: Tensor) -> Tensor:
        """The best column `(N, 1)` of `candidates` `(N, K)`, with the penalties added."""
        errors = errors * self._strength
        costs = distances + errors * self._used(candidates)
        return costs.argmin(1, keepdim=True)

    def _used(self, corners: Tensor) -> Tensor:
        assert self._overuse is not None
        return self._overuse[self._grid.cells(corners)]
