"""The minimization (Section IV-C), from large boxes to small ones."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.candidates import SAMPLING, CandidateSearch
from torchtex._constrained.initialization import Blocks, BlockSearch, waves
from torchtex._constrained.labelling import Expansion, Labelling, Labels
from torchtex._constrained.problem import WINDOW, Problem
from torchtex._ops.checks.inputs import Progress, Solution
from torchtex._ops.cuts.solution import finish
from torchtex._ops.images.blur import box_sums
from torchtex._ops.random import RandomStream

_HISTORY = 5  # locations in a row that must fail before a stage ends
_WIDE = 32  # windows from this side up visit faint seams too
_CHUNK = 2**19  # pixels in one cut


class Settings(NamedTuple):
    candidates: int
    keep_best: bool
    placement: str
    iterations: int
    tolerance: float


def minimize(
    problem: Problem, settings: Settings, rng: RandomStream, progress: Progress
) -> Solution:
    state, atlases = problem.labelling, problem.atlases
    # The last stage's windows are nearly pixels, and follow thin strokes and tight curves.
    stages = [(level, WINDOW) for level in reversed(range(len(atlases)))] + [(0, WINDOW // 2)]
    _grow(problem, settings.placement, rng)
    energies = [state.energy()]
    for level, size in stages:
        stage = Refinement(
            state, CandidateSearch(atlases, level, size, state.work.parts, rng), settings
        )
        rounds = stage.improve()
        for _ in range(settings.iterations):
            energies.append(next(rounds, energies[-1]))
            progress(len(energies) / (len(stages) * settings.iterations + 2))
    return finish(state.work, problem.variants, energies, None, None)


def _grow(problem: Problem, placement: str, rng: RandomStream) -> None:
    """Step 0: expand a label over each block in turn, until no pixel has the dummy label."""
    state, guides = problem.labelling, len(problem.labelling.constraint)
    search = BlockSearch(problem.atlases, problem.block, guides, rng)
    for wave in waves(state.work.shape, search.span, problem.overlap, rng):
        for corners in wave.split(max(_CHUNK // search.span**2, 1)):
            if placement == "random":
                labels = search.random(corners)
            else:
                blocks = Blocks(*state.blocks(problem.atlases[0], corners, search.span), guides)
                labels = search.best(blocks, corners)
            state.make(corners, state.expansion(corners, search.span, labels))


class Refinement:
    """The steps with windows of one size; a label expands within a box of twice that."""

    def __init__(self, state: Labelling, search: CandidateSearch, settings: Settings) -> None:
        self._state, self._search, self._settings = state, search, settings
        self._span, self._device = search.span, state.agreement.device

    def improve(self) -> Iterator[Tensor]:
        """Steps 1 to 4, at all the worst locations at once; yields the energy after each round."""
        state, span, step = self._state, self._span, self._span // 4
        given_up, failures = None, 0
        while failures < _HISTORY:
            errors = F.avg_pool2d(state.match_errors()[None], step, ceil_mode=True)[0] * step**2
            table = box_sums(errors, [min(cells, 4) for cells in errors.shape]).cpu().numpy()
            total = float(errors.sum())
            given_up = np.zeros_like(table, dtype=bool) if given_up is None else given_up
            least = max(table.mean() * (span < _WIDE), 1e-3)
            cells = worst_locations(np.where(given_up, 0, table), 9, least)
            if not len(cells):
                return
            corners = torch.from_numpy(cells * step).to(self._device)
            candidates = self._labels(corners, self._settings.candidates)
            gains = self._expand(corners - span // 2, 2 * span, candidates).cpu().numpy()
            failed = gains <= self._settings.tolerance * table[tuple(cells.T)]
            for row, column in cells[failed]:
                given_up[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3] = True
            failures = failures + len(cells) if failed.all() else 0
            yield state.energy()
            # Small boxes are many, so their rounds must also be worth it as a whole.
            if span < _WIDE and gains.sum() < 2 * self._settings.tolerance * total:
                return

    def _labels(self, corners: Tensor, count: int) -> list[Labels]:
        if self._settings.placement == "random":
            return self._search.random(corners, count)
        work = self._state.work
        sample = work.index[::SAMPLING, ::SAMPLING].flatten()
        used = work.source_table.locate(
            sample if self._state.domain is None else sample[sample >= 0]
        )
        return self._search.best(self._state.features(), used, corners, count)

    def _expand(self, corners: Tensor, side: int, candidates: Sequence[Labels]) -> Tensor:
        """Expand every box's candidates in turn, or only its best; returns the gains `(N,)`."""
        state, step = self._state, max(_CHUNK // side**2, 1)
        gains = state.agreement.new_zeros(len(corners))
        for part in (slice(first, first + step) for first in range(0, len(corners), step)):
            tried = (state.expansion(corners[part], side, each.of(part)) for each in candidates)
            for made in [reduce(Expansion.or_better, tried)] if self._settings.keep_best else tried:
                state.make(corners[part], made)
                gains[part] += made.gain
        return gains


def worst_locations(errors: np.ndarray, apart: int, least: float) -> np.ndarray:
    """The cells `(N, 2)` of highest error above `least`, at least `apart` from each other."""
    order = np.argsort(-errors, axis=None, kind="stable")[: np.count_nonzero(errors > least)]
    taken, found = np.zeros_like(errors, dtype=bool), []
    flat = taken.reshape(-1)
    for cell in order.tolist():
        if not flat[cell]:
            row, column = divmod(cell, errors.shape[1])
            found.append((row, column))
            taken[
                max(row - apart + 1, 0) : row + apart, max(column - apart + 1, 0) : column + apart
            ] = True
    return np.array(found, dtype=np.int64).reshape(-1, 2)
