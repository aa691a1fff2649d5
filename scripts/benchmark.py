"""Measure the time, peak memory and quality of each method, beside each peer that is installed."""

import argparse
from pathlib import Path

from benchmarks import (
    batches,
    constrained,
    graphcut,
    inverse,
    materials,
    mixture,
    page,
    parallel,
    pipelines,
    surfaces,
)
from benchmarks.data import Data
from benchmarks.harness import Caps, contest
from benchmarks.report import Report

JOBS = {
    job.__name__: job
    for job in (
        *(inverse.paint, inverse.compact, inverse.rebuild, inverse.oriented, inverse.search),
        *(graphcut.grow, graphcut.tile, graphcut.seam, graphcut.loop, graphcut.video),
        *(constrained.analogy, constrained.detail, mixture.mix, mixture.fill),
        *(materials.lighting, materials.wang),
        *(surfaces.surface, surfaces.surface_time, surfaces.square, surfaces.unwrap),
        *(parallel.dab, page.stroke),
        *(batches.together, batches.small_batch),
        *(pipelines.loss, pipelines.augment, pipelines.batch, pipelines.refuse),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="default: the shipped samples")
    parser.add_argument("-o", "--output", type=Path, default=Path("out"), metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB")
    parser.add_argument("--areas", nargs="+", type=float, default=[1, 10], metavar="TIMES")
    parser.add_argument("--seconds", type=float, default=300, help="the cap on each run")
    parser.add_argument("--gigabytes", type=float, default=12, help="the cap on its memory")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.epilog = f"The jobs are {', '.join(JOBS)}."
    options = parser.parse_args()
    if options.folder is not None and not options.folder.is_dir():
        parser.error(f"there is no folder {options.folder}")
    if min(*options.areas, options.seconds, options.gigabytes) <= 0:
        parser.error("--areas, --seconds and --gigabytes must be above 0")
    report, caps = Report(options.output), Caps(options.seconds, options.gigabytes)
    for name in options.only:
        for area in options.areas:
            data = Data(options.folder, area, options.device, options.seed)
            trials = [(trial, contest(trial, caps, options.device)) for trial in JOBS[name](data)]
            report.add(name, JOBS[name].__doc__, area, trials)


if __name__ == "__main__":
    main()
