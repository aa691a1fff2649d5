"""Measure torchtex beside each peer that is installed."""

import argparse
from pathlib import Path

import torch
from benchmarks import constrained, graphcut, inverse, mixture
from benchmarks.harness import IMAGES

import torchtex as tt

SAMPLES = Path(__file__).parents[1] / "samples"
VIDEOS = {".mp4", ".mpg", ".avi", ".mov", ".mkv", ".webm"}
VARYING = ["grass_to_rock.jpg", "tissue_ihc.png"]
STATIONARY = ["ballast.png", "stone_wall.png"]
# Each job's shipped samples, and the kind of file that it takes from a folder.
JOBS = {
    "inverse": (inverse.inverse, VARYING, IMAGES),
    "search": (inverse.search, VARYING, IMAGES),
    "scaling": (inverse.scaling, VARYING, IMAGES),
    "grow": (graphcut.grow, STATIONARY, IMAGES),
    "seam": (graphcut.seam, STATIONARY, IMAGES),
    "loop": (graphcut.loop, [], VIDEOS),
    "detail": (constrained.detail, STATIONARY, IMAGES),
    "analogy": (constrained.analogy, STATIONARY, IMAGES),
    "mix": (mixture.mix, STATIONARY, IMAGES),
    "fill": (mixture.fill, STATIONARY, IMAGES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="default: the shipped samples")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.folder is not None and not options.folder.is_dir():
        parser.error(f"there is no folder {options.folder}")
    for module in (tt.InverseSynthesis(16), tt.GraphcutSynthesis(64)):  # warms the kernels up
        module(torch.rand(3, 32, 32, device=options.device))
    for name in options.only:
        job, samples, suffixes = JOBS[name]
        files = [SAMPLES / sample for sample in samples]
        if options.folder is not None:
            files = sorted(p for p in options.folder.iterdir() if p.suffix.lower() in suffixes)
        if files:
            job(files, options)
        else:
            print(f"\n{name} is skipped: it needs a folder with {' '.join(sorted(suffixes))} files")


if __name__ == "__main__":
    main()
