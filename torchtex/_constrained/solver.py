"""The minimization (Section IV-C): cover the output, then refine it with ever smaller boxes."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.candidates import CandidateSearch
from torchtex._constrained.initialization import Blocks, BlockSearch, wavefronts
from torchtex._constrained.labelling import Labelling, Labels, Move
from torchtex._constrained.problem import Problem, Settings
from torchtex._constrained.weighting import WINDOW
from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.cuts.canvas import worst_locations
from torchtex._ops.cuts.solution import to_solution
from torchtex._ops.images.blur import box_sums
from torchtex._ops.random import RandomStream

_HISTORY = 5  # the paper's h: locations in a row that must fail before a stage ends
_WIDE = 32  # windows from this side up visit faint seams too; lower is slower, and hides more
_CHUNK = 2**19  # pixels in one cut; more take more memory, and fewer more calls


def minimize(
    problem: Problem, settings: Settings, rng: RandomStream, progress: Progress
) -> Solution:
    """Lower Equation 6. The answer has an energy for step 0, and `iterations` for each stage."""
    labelling, atlases = problem.labelling, problem.atlases
    # The last stage's windows are so small that they follow thin strokes and tight curves.
    stages = [(level, WINDOW) for level in reversed(range(len(atlases)))] + [(0, WINDOW // 2)]
    _initialize(problem, settings.placement, rng)
    energies = [labelling.energy()]
    for level, size in stages:
        rounds = refine(CandidateSearch(labelling, atlases, level, size, rng), settings)
        for _ in range(settings.iterations):
            energies.append(next(rounds, energies[-1]))
            progress(len(energies) / (len(stages) * settings.iterations + 2))
    return to_solution(labelling.canvas, energies)


def _initialize(problem: Problem, placement: str, rng: RandomStream) -> None:
    """Step 0: expand a label over each block in turn, until no pixel has the dummy label."""
    labelling, channels = problem.labelling, len(problem.labelling.constraint)
    search = BlockSearch(problem.atlases, problem.block, channels, rng)
    for front in wavefronts(labelling.canvas.shape, search.span, problem.overlap, rng):
        for corners in front.split(max(_CHUNK // search.span**2, 1)):
            if placement == "random":
                labels = search.random(corners)
            else:
                features, weights = labelling.blocks(problem.atlases[0], corners, search.span)
                labels = search.best(Blocks(features, weights, channels), corners)
            labelling.apply(corners, labelling.expansion(corners, search.span, labels))


def refine(search: CandidateSearch, settings: Settings) -> Iterator[Tensor]:
    """Steps 1 to 4 with the search's size of window, at all the worst locations at once.

    Yields the energy after each round. Locations lie on a grid of a quarter of a window, and a
    label expands within a box of twice a window's side.
    """
    labelling, span, step = search.labelling, search.span, search.span // 4
    find_labels = search.random if settings.placement == "random" else search.best
    given_up, failures = None, 0
    for _ in range(settings.iterations):
        # Step 1: the windows with the highest MatchErr, so far apart that their boxes do not touch.
        errors = F.avg_pool2d(labelling.match_errors()[None], step, ceil_mode=True)[0] * step**2
        match_errors = box_sums(errors, [min(cells, 4) for cells in errors.shape]).cpu().numpy()
        given_up = np.zeros_like(match_errors, dtype=bool) if given_up is None else given_up
        least = max(match_errors.mean() * (span < _WIDE), 1e-3)
        cells = worst_locations(np.where(given_up, 0, match_errors), 9, least)
        if not len(cells):
            return
        # Steps 2 and 3: find candidate labels, and expand them.
        corners = torch.from_numpy(cells * step).to(errors.device)
        candidates = find_labels(corners, settings.candidates)
        gains = _expand(labelling, corners - span // 2, 2 * span, candidates, settings.keep_best)
        yield labelling.energy()
        # Step 4: give up on the locations that gained too little.
        failed = gains <= settings.tolerance * match_errors[tuple(cells.T)]
        for row, column in cells[failed]:
            given_up[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3] = True
        failures = failures + len(cells) if failed.all() else 0
        # Small boxes are many, so their rounds must also be worth it as a whole.
        stalled = span < _WIDE and gains.sum() < 2 * settings.tolerance * float(errors.sum())
        if stalled or failures >= _HISTORY:
            return


def _expand(
    labelling: Labelling, corners: Tensor, side: int, candidates: Sequence[Labels], keep_best: bool
) -> np.ndarray:
    """Expand each box's candidates in turn, or only the best of them; returns the gains `(N,)`."""
    gains, step = labelling.agreement.new_zeros(len(corners)), max(_CHUNK // side**2, 1)
    for part in (slice(first, first + step) for first in range(0, len(corners), step)):
        labels = (Labels(each.sources[part], each.offsets[part]) for each in candidates)
        moves = (labelling.expansion(corners[part], side, each) for each in labels)
        for move in [reduce(Move.or_better, moves)] if keep_best else moves:
            labelling.apply(corners[part], move)
            gains[part] += move.gain
    return gains.cpu().numpy()
