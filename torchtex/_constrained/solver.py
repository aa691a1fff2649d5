"""The minimization (Section IV-C): cover the output, then refine it with ever smaller boxes."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._constrained.candidates import CELLS, CandidateSearch
from torchtex._constrained.initialization import initialize
from torchtex._constrained.labelling import Labelling
from torchtex._constrained.moves import expand
from torchtex._constrained.problem import Problem, Settings
from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.checks.tensors import take
from torchtex._ops.images.blur import window_sums
from torchtex._ops.random import RandomStream

_STAGES = 5  # the most sizes of window; more lowers the energy further, and takes longer
_WIDE = 32  # windows from this side up visit faint seams too; lower is slower, and hides more
# The weight of the output's look in a search with narrower windows. Higher hides seams better, and
# mends fewer of the places that miss the constraint.
_NARROW_LOOK = 0.4
_APART = 4  # cells of half a window between locations, so that their boxes do not touch
_PASSES = 3  # of `worst_locations`; more packs the boxes closer, and takes longer


def minimize(
    problem: Problem, settings: Settings, rng: RandomStream, progress: Progress
) -> Solution:
    """Lower Equation 6. The answer has an energy for step 0, and `iterations` for each stage."""
    labelling, steps = problem.labelling, 1 + _STAGES * settings.iterations
    initialize(labelling, problem.layout, settings.placement == "random", rng)
    energies = [labelling.energy()]
    for level in _stage_levels(labelling):
        rounds = refine(problem, level, settings, rng)
        for _ in range(settings.iterations):
            energies.append(next(rounds, energies[-1]))
            progress(len(energies) / (steps + 1))
    energies += energies[-1:] * (steps - len(energies))  # so that a batch's items agree in length
    found = {name: x for name, x in labelling.sampling_map()._asdict().items() if x is not None}
    source_index, coords = found.pop("source_index"), found.pop("coords")
    energy, extras = torch.stack(energies), found | {"seams": labelling.seams()}
    return Solution(source_index, coords, energy, torch.zeros_like(energy).long(), extras)


def _stage_levels(labelling: Labelling) -> list[int]:
    """The pyramid's levels whose windows refine the output, the widest first."""
    top = len(labelling.sources.levels) - 1
    # The finest windows follow thin strokes and tight curves, which a wider neighborhood blurs.
    low = int(labelling.neighborhood > 2 and top > 1)
    return sorted({low + (top - low) * n // (_STAGES - 1) for n in range(_STAGES)}, reverse=True)


def refine(problem: Problem, level: int, settings: Settings, rng: RandomStream) -> Iterator[Tensor]:
    """Steps 1 to 4 with the windows of one level, at all the worst locations at once.

    Yields the energy after each round. Locations lie on a grid of half a window, and a label
    expands within a box of twice a window's side.
    """
    labelling = problem.labelling
    windows = labelling.sources.levels[level].corners((CELLS, CELLS))
    if not len(windows):
        return
    narrow, hopeful = CELLS << level < _WIDE, None
    search = CandidateSearch(labelling, level, windows, _NARROW_LOOK if narrow else 1, rng)
    cell = search.span // 2
    for _ in range(settings.iterations):
        # Step 1: the windows with the highest MatchErr, the worst first.
        errors = _window_errors(labelling.match_errors(), cell)
        hopeful = torch.ones_like(errors) if hopeful is None else hopeful
        least = (errors.mean() * narrow).clamp_(min=1e-3)
        cells = worst_locations(errors * hopeful * (errors > least)).nonzero()
        if not len(cells):
            return
        before, order = errors[cells.unbind(1)].sort(descending=True, stable=True)
        cells = take(cells, order)
        gains = _improve(search, cells * cell, problem.falloff, settings)
        yield (energy := labelling.energy())
        # Step 4: give up on the locations that gained too little.
        failed = (gains <= settings.tolerance * before).float()
        hopeful *= 1 - _nearby_maxima(
            torch.zeros_like(errors).index_put_(cells.unbind(1), failed), 1
        )
        # Small boxes are many, so their rounds must also be worth it as a whole.
        hopeful *= gains.sum() >= energy * (2 * settings.tolerance * labelling.outside * narrow)


def _improve(
    search: CandidateSearch, corners: Tensor, falloff: float, settings: Settings
) -> Tensor:
    """Steps 2 and 3 at the windows at `corners` `(N, 2)`, the worst first; returns the gains."""
    find_labels = search.random if settings.placement == "random" else search.best
    labelling, boxes, side = search.labelling, corners - search.margin, 2 * search.span - 1
    if settings.keep_best:
        candidates = find_labels(corners, [len(corners)] * settings.candidates)
        return expand(labelling, boxes, side, *candidates)
    # Each further candidate gains less, so it is tried at fewer of the locations: the worst.
    shares = (k**-falloff for k in range(1, settings.candidates + 1))
    counts = [count for share in shares if (count := round(len(corners) * share))]
    gains = labelling.costs.new_zeros(len(corners))
    for count, labels in zip(counts, find_labels(corners, counts), strict=True):
        gains[:count] += expand(labelling, boxes[:count], side, labels)
    return gains


def worst_locations(errors: Tensor) -> Tensor:
    """Bool `(h, w)`: cells with an error above 0, the worst first, and `_APART` cells apart."""
    # Positive floats order as their bits do. The last bits break ties between nearby cells.
    rows, columns = (torch.arange(n, device=errors.device).int() % _APART for n in errors.shape)
    ranks = (errors.view(torch.int32) & -(_APART**2)) + (rows[:, None] * _APART + columns + 1)
    ranks *= errors > 0
    chosen = torch.zeros_like(ranks)
    for done in range(_PASSES):
        if done:
            ranks *= 1 - _nearby_maxima(chosen, _APART - 1)
        chosen |= ranks == _nearby_maxima(ranks, _APART - 1).clamp_(min=1)
    return chosen.bool()


def _window_errors(errors: Tensor, cell: int) -> Tensor:
    """The sums of `errors` `(H, W)` over windows of two by two cells."""
    more = [max(-side % cell, 2 * cell - side) for side in errors.shape]
    cells = F.pad(errors, (0, more[1], 0, more[0])).unfold(0, cell, cell).sum(2)
    return window_sums(cells.unfold(1, cell, cell).sum(2), 2, (0, 1))


def _nearby_maxima(values: Tensor, reach: int) -> Tensor:
    """The greatest of `values` `(h, w)`, which are at least 0, within `reach` of each."""
    padded = F.pad(values, [reach] * 4)
    return padded.unfold(0, 2 * reach + 1, 1).amax(2).unfold(1, 2 * reach + 1, 1).amax(2)
