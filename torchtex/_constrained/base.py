"""What `ConstrainedSynthesis` and `DetailSynthesis` share."""

from collections.abc import Sequence

from torchtex._constrained.appearance import AppearancePrior
from torchtex._constrained.problem import Settings, build_problem
from torchtex._constrained.solver import minimize
from torchtex._constrained.weighting import Constraint
from torchtex._ops.checks import settings
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.random import RandomStream
from torchtex._parts.method import Method

QUARTER_TURNS = (0, 90, 180, 270)


class ConstrainedMethod(Method):
    """A module that checks the solver's settings, and runs it on a subclass's constraints."""

    _PARTS = ("neighborhoods", "search", "expansion")
    element_size: int | None = None

    def __init__(
        self,
        neighborhood: int | None,
        rotations: Sequence[float],
        mirror: bool,
        iterations: int,
        candidates: int = 3,
        keep_best: bool = False,
        placement: str = "matched",
        tolerance: float = 0.01,
    ) -> None:
        super().__init__()
        self.neighborhood = (
            None if neighborhood is None else settings.whole("neighborhood", neighborhood)
        )
        if (self.neighborhood or 0) > 64:
            raise ValueError(f"neighborhood must be at most 64, got {neighborhood}")
        angles = settings.numbers("rotations", rotations)
        if any(angle % 90 for angle in angles):
            raise ValueError(f"rotations must be multiples of 90 degrees, got {rotations!r}")
        self.rotations = tuple(dict.fromkeys(angle % 360 for angle in angles))
        self.mirror = settings.flag("mirror", mirror)
        self.iterations = settings.whole("iterations", iterations)
        self.candidates = settings.whole("candidates", candidates)
        if candidates > 100:
            raise ValueError(f"candidates must be at most 100, got {candidates}")
        self.keep_best = settings.flag("keep_best", keep_best)
        self.placement = settings.choice("placement", placement, ("matched", "random"))
        self.tolerance = settings.amount("tolerance", tolerance)

    def _solve(
        self,
        sources: Sequence[Source],
        constraints: Sequence[Constraint],
        prior: AppearancePrior,
        rng: RandomStream,
        report: Progress,
    ) -> Solution:
        chosen = self._settings(Settings)
        return minimize(
            build_problem(sources, constraints, prior, chosen, rng), chosen, rng, report
        )
