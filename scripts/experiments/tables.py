"""Means over seeds with their standard errors, as Markdown tables."""

import math
import statistics
from collections.abc import Mapping, Sequence

Scores = Mapping[str, float]


def table(runs: Mapping[str, Sequence[Scores]], baselines: Sequence[str]) -> str:
    """A row for each recipe, from its scores under each seed.

    The gain is in the first score, over the baseline whose mean is best. Recipes share their seeds,
    so its error is that of the differences seed by seed.
    """
    first, *others = next(iter(runs.values()))[0]
    leading = {name: [each[first] for each in scores] for name, scores in runs.items()}
    best = max([x for x in baselines if x in runs] or runs, key=lambda name: sum(leading[name]))
    rows = [["Recipe", first, "over the best baseline", *others], ["---"] * (3 + len(others))]
    for name, scores in runs.items():
        gains = [own - other for own, other in zip(leading[name], leading[best], strict=True)]
        gain = "" if name == best else _mean_and_error(gains, "+")
        rest = [_mean_and_error([each[key] for each in scores]) for key in others]
        rows.append([name, _mean_and_error(leading[name]), gain, *rest])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _mean_and_error(values: Sequence[float], sign: str = "") -> str:
    mean = f"{statistics.mean(values):{sign}.1f}"
    if len(values) == 1:
        return mean
    return f"{mean} ± {statistics.stdev(values) / math.sqrt(len(values)):.1f}"
