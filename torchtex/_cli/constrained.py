"""`analogy` and `upscale`."""

import sys
from argparse import Namespace
from collections.abc import Sequence

from torch import Tensor

from torchtex._cli.carried import Carried
from torchtex._cli.job import Job
from torchtex._constrained.analogy import ConstrainedSynthesis
from torchtex._constrained.detail import DetailSynthesis
from torchtex._constrained.paint import colours_are_foreign
from torchtex._ops.checks.maps import fit_map
from torchtex.io._convert import as_labels, to_common_format, without_redundant_channels

_SHARED = ("neighborhood", "rotations", "mirror", "iterations")


def analogy(arguments: Namespace) -> None:
    job = Job(arguments)
    pairs = [(arguments.control, arguments.target), *arguments.constraints]
    maps = len(pairs) * (arguments.control is not None)
    if arguments.constraints and arguments.control is None:
        raise ValueError("--constraint adds to CONTROL and TARGET; give CONTROL too")
    if any(len(each) != 1 + maps for each in arguments.sources):
        raise ValueError(f"--source needs an image and {maps} maps of it, one for each constraint")
    weights = arguments.control_weight or [1.0] * len(pairs)
    if len(weights) != len(pairs):
        raise ValueError(
            f"--control-weight has {len(weights)} numbers for {len(pairs)} constraints"
        )
    names = [f"constraint {number + 1}" for number in range(len(pairs))]
    module = ConstrainedSynthesis(
        control_weight=dict(zip(names, weights, strict=True)),
        **job.settings(*_SHARED, "size", "element_size", "match_luminance", "keep_best"),
    )
    sources = Carried(job, [arguments.source, *(each[0] for each in arguments.sources)])
    controls, targets = {}, {}
    for number, (name, (control, target)) in enumerate(zip(names, pairs, strict=True)):
        paths = [control, *(each[1 + number] for each in arguments.sources)] if maps else []
        *own, targets[name] = _guides(job, [*paths, target])
        fitted = zip(paths, own, sources.images, strict=False)
        controls[name] = [
            fit_map(path, x, image.shape[1:], "its image") for path, x, image in fitted
        ] or None
    sources.claim()
    with job.progress("synthesizing") as progress:
        y = module(
            sources.images,
            controls,
            targets,
            source_mask=sources.masks,
            generator=job.generator(),
            progress=progress,
        )
    first = controls[names[0]]
    sources.write(y, {"its control": first[0] if first else None, "target": targets[names[0]]})
    hints = not (arguments.match_luminance or arguments.labels or arguments.quiet)
    if hints and first and colours_are_foreign(first, targets[names[0]]):
        print("torchtex: CONTROL lacks TARGET's colours; try --match-luminance", file=sys.stderr)


def upscale(arguments: Namespace) -> None:
    job = Job(arguments)
    module = DetailSynthesis(
        **job.settings(*_SHARED, "scale", "blur", "match_colors", "control_weight")
    )
    sources, picture = Carried(job, arguments.samples), job.read(arguments.image)
    if len(picture) > 1:
        *sources.images, picture = to_common_format([*sources.images, picture])
    sources.claim()
    with job.progress("adding detail") as progress:
        y = module(
            sources.images,
            picture,
            source_mask=sources.masks,
            generator=job.generator(),
            progress=progress,
        )
    sources.write(y, {"picture": picture})


def _guides(job: Job, paths: Sequence[str]) -> list[Tensor]:
    """The maps of one constraint, in one form."""
    guides = to_common_format([without_redundant_channels(job.read(path)) for path in paths])
    if not job.arguments.labels:
        return guides
    # Each colour is one class, numbered as it is written: 0xRRGGBB.
    shift = min(8 * guides[0].dtype.itemsize, 60 // len(guides[0]))
    return [
        sum((x << shift * n for n, x in enumerate(as_labels(each).flip(0))), each[:1].long() * 0)
        for each in guides
    ]
