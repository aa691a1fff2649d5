"""The benchmark's tables and its side-by-side picture, rewritten after each job."""

import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from torchtex._cli.sheet import write_sheet
from torchtex.io._atomic import atomic_path

from .harness import Outcome, Trial

Rows = dict[str, dict[str, float | str]]
_SHOWN = 384  # the most of a picture's side


class Report:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._means, self._each = folder, "", ""
        self._pictures: dict[str, dict[str, Tensor | None]] = {}

    def add(
        self,
        job: str,
        summary: str,
        area: float,
        trials: Sequence[tuple[Trial, dict[str, Outcome]]],
    ) -> None:
        heading = f"\n## {job}, area x {area:g}\n\n{summary}\n\n"
        rows = [_rows(outcomes) for _, outcomes in trials]
        means = heading + _table({name: _mean([r[name] for r in rows]) for name in rows[0]})
        print(means, end="", flush=True)
        each = {
            f"{trial.name}: {name}": row
            for (trial, _), own in zip(trials, rows, strict=True)
            for name, row in own.items()
        }
        self._means, self._each = self._means + means, self._each + heading + _table(each)
        with atomic_path(self._folder / "benchmark.md") as path:
            path.write_text(f"# Means\n{self._means}\n# Each input\n{self._each}", encoding="utf-8")
        trial, outcomes = trials[0]
        if trial.source is not None and job not in self._pictures:
            shown = {job: trial.source} | {k: v.picture for k, v in outcomes.items()}
            self._pictures[job] = {k: _middle(v) for k, v in shown.items() if v is not None}
            write_sheet(list(self._pictures.values()), self._folder / "benchmark.png")


def _rows(outcomes: Mapping[str, Outcome]) -> Rows:
    first = next(iter(outcomes.values())).figures.get("s", math.nan)
    return {
        name: {"s": each.failure}
        if each.failure
        else {"s": each.figures["s"], "time ratio": each.figures["s"] / first, **each.figures}
        for name, each in outcomes.items()
    }


def _mean(rows: Sequence[dict]) -> dict[str, float | str]:
    """Geometric for times, and the greatest for memory. Any failure stands for all."""
    for row in rows:
        if isinstance(row["s"], str):
            return row
    kinds = {"s": statistics.geometric_mean, "time ratio": statistics.geometric_mean, "GB": max}
    shared = [key for key in rows[0] if all(key in row for row in rows)]
    return {key: kinds.get(key, statistics.fmean)([row[key] for row in rows]) for key in shared}


def _table(rows: Rows) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [f"| | {' | '.join(columns)} |", "|---|" + "---|" * len(columns)]
    for name, row in rows.items():
        # A file's name must stay text.
        label = "".join(c if c.isalnum() or c in " .,:'=()-_" else "?" for c in name)
        lines.append(f"| {label} | {' | '.join(_cell(row.get(column)) for column in columns)} |")
    return "\n".join(lines) + "\n"


def _cell(value: float | str | None) -> str:
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def _middle(picture: Tensor) -> Tensor:
    top, left = (max(side - _SHOWN, 0) // 2 for side in picture.shape[1:])
    return picture[:, top : top + _SHOWN, left : left + _SHOWN]
