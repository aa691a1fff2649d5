"""`grow`, `merge` and `video`."""

from argparse import Namespace
from typing import Any

import torch

from torchtex._cli.carried import Carried
from torchtex._cli.job import Job
from torchtex._graphcut.image import GraphcutSynthesis
from torchtex._graphcut.loop import VideoLoop
from torchtex._graphcut.merge import GraphcutMerge
from torchtex._graphcut.video import VideoSynthesis
from torchtex._ops.checks.maps import fit_map
from torchtex._ops.checks.tensors import to_amount
from torchtex.io import read_video, write_video
from torchtex.io._video import check_video_writable

_SEAMS = ("seam_cost", "blend", "blend_width")
_PLACEMENT = ("placement", "randomness", "iterations")


def grow(arguments: Namespace) -> None:
    job = Job(arguments)
    names = ("size", "tileable", "patch_size", "mirror", "rotations", "scales")
    module = GraphcutSynthesis(**job.settings(*names, *_PLACEMENT, *_SEAMS))
    sources = Carried(job, arguments.images)
    options: dict[str, Any] = {"source_mask": sources.masks, "offsets": arguments.offsets}
    if arguments.keep and arguments.keep[0] == "middle" and set(arguments.keep[1:]) <= {"none"}:
        options["keep"] = "middle"
    elif arguments.keep is not None:
        options["keep"] = job.read_masks("--keep", arguments.keep, len(sources.images))
    if arguments.perspective is not None:
        if len(arguments.perspective) != 2:
            raise ValueError(f"--perspective needs TOP,BOTTOM, got {arguments.perspective}")
        (top, bottom), (height, width) = (
            arguments.perspective,
            module.size or sources.images[0].shape[1:],
        )
        ramp = torch.linspace(top, bottom, height, device=job.device)
        options["scale_map"] = ramp[:, None].expand(height, width)
    sources.claim()
    with job.progress("growing") as progress:
        y = module(sources.images, generator=job.generator(), progress=progress, **options)
    sources.write(y)


def merge(arguments: Namespace) -> None:
    job = Job(arguments)
    exact: dict[str, Any] = {"band": None} if arguments.exact else {}
    module = GraphcutMerge(**job.settings(*_SEAMS), **exact)
    sources = Carried(job, arguments.images)
    keep = job.read_masks("--keep", arguments.keep, len(sources.images))
    masks = sources.masks
    if len(sources.images[0]) in (2, 4):
        opaque = [to_amount(image[-1]) > 0.5 for image in sources.images]
        masks = [a & b for a, b in zip(masks or opaque, opaque, strict=True)]
        keep = [
            k if k is None else fit_map("--keep", k, shown.shape, "its image") & shown
            for k, shown in zip(keep, opaque, strict=True)
        ]
    sources.claim()
    with job.progress("merging") as progress:
        y = module(
            sources.images, keep, offsets=arguments.offsets, source_mask=masks, progress=progress
        )
    sources.write(y)


def video(arguments: Namespace) -> None:
    job = Job(arguments)
    looping = job.settings("min_frames", "seam_frames")
    making = job.settings("frames", "size", "shift", "source_mask", *_PLACEMENT)
    anew = "frames" in making or "size" in making
    for name in looping if anew else making:
        applies = "does not go with" if anew else "needs"
        raise ValueError(f"--{name.replace('_', '-')} {applies} --frames or --size")
    making.pop("source_mask", None)
    seams = job.settings(*_SEAMS)
    module = (
        VideoSynthesis(loop=arguments.loop, **making, **seams)
        if anew
        else VideoLoop(**looping, **seams)
    )
    options = {"source_mask": job.read_mask(arguments.source_mask)} if anew else {}
    job.inputs.append(arguments.clip)
    for path in filter(None, (arguments.output, arguments.seams)):
        job.claim(path)
        check_video_writable(path)
    frames, frame_rate = read_video(arguments.clip)
    with job.progress("cutting") as progress:
        y = module(frames.to(job.device), generator=job.generator(), progress=progress, **options)
    write_video(y.texture, arguments.output, frame_rate)
    if arguments.seams is not None:
        write_video(y.draw_seams(), arguments.seams, frame_rate)
