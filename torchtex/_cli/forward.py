"""`resynthesize` and `age`."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from torchtex._cli.guides import read_controls, read_field, read_source
from torchtex._cli.job import Job
from torchtex._cli.sheet import write_sheet
from torchtex._inverse.compaction import Compaction
from torchtex._ops.checks import settings
from torchtex._ops.checks.limits import check_clip
from torchtex._ops.checks.maps import as_batch, fit_map
from torchtex._ops.checks.tensors import from_amount, is_label, split_alpha, to_amount
from torchtex._ops.results.sampling import check_normals
from torchtex._ops.results.synthesis import Synthesis
from torchtex._optimization.module import TextureOptimization
from torchtex._parallel.module import ParallelSynthesis
from torchtex.io import read_video, write_image, write_video
from torchtex.io._convert import as_target
from torchtex.io._tiles import TILE, write_tiles
from torchtex.io._video import VIDEO_SUFFIXES, check_frame_rate, check_video_writable

_TUNING = ("size", "element_size", "neighborhood", "control_weight", "iterations", "variety")
_FRAME_RATE = 12

Output = Callable[[Synthesis], Tensor]


class _Source:
    """A compaction or an image, with its control and mask."""

    def __init__(self, job: Job) -> None:
        self._job, arguments = job, job.arguments
        self.given = read_source(job, arguments.source)
        self.z = self.given if isinstance(self.given, Compaction) else None
        self.image = self.given.texture if isinstance(self.given, Compaction) else self.given
        self.frames = 1 if self.z is None else self.z.frames
        self.mask = job.read_mask(arguments.source_mask)
        self.control = None if self.z is None else self.z.control
        if arguments.source_control is not None:
            masks = None if self.mask is None else [self.mask]
            self.control = read_controls(job, [arguments.source_control], [self.image], masks)[0]

    def targets(self, images: Sequence[Tensor], frames: int = 1) -> list[Tensor]:
        """Each image as a target control, for one of that many frames."""
        if self.control is None:
            raise ValueError(
                f"{self._job.arguments.source} has no control map to compare with; compact with "
                "--control, or give --source-control ('auto' estimates one)"
            )
        channels = max(as_batch(self.control).shape[1] // frames, 1)
        targets = [as_target(image, self.control, channels) for image in images]
        if len({each.shape for each in targets}) > 1:
            raise ValueError("the control maps must all have one size and one number of channels")
        mixed = len({each.dtype for each in targets}) > 1
        return [to_amount(each).float() for each in targets] if mixed else targets


def resynthesize(arguments: Namespace) -> None:
    job = Job(arguments)
    if arguments.window and not arguments.parallel:
        raise ValueError("--window needs --parallel")
    source, target = _Source(job), None
    if arguments.frame_rate is not None and not (source.frames > 1 and _is_video(arguments.output)):
        raise ValueError(
            f"--frame-rate {arguments.frame_rate:g} needs a sequence and a video as -o"
        )
    if arguments.control:
        images = [job.read(path) for path in arguments.control]
        target = torch.cat(source.targets(images, len(images)))
    field = _field(job)
    chosen = job.settings(*_TUNING, "tileable")
    if source.z is not None and target is None and not isinstance(field, Tensor):
        chosen.setdefault("size", source.z.source_shapes[0])
    module = (ParallelSynthesis if arguments.parallel else TextureOptimization)(**chosen)
    outputs = _claim_outputs(job, source)
    job.claim_comparison()
    with job.progress("synthesizing") as progress:
        options = {"source_mask": source.mask, "generator": job.generator()}
        if isinstance(module, TextureOptimization):
            turning = {"target_orientation": field, "progress": progress}
            y = module(source.given, source.control, target, **options, **turning)
        else:
            control = None if target is None else source.control
            prepared = module.prepare(source.given, control, **options)  # type: ignore[arg-type]
            sized = next(x for x in (target, field, source.image) if isinstance(x, Tensor))
            shape = module.size or sized.shape[-2:]
            if not (arguments.window or arguments.compare or _is_video(arguments.output)):
                for number, (path, output) in enumerate(outputs.items()):
                    parts = prepared.tiles(target, target_orientation=field, size=TILE)
                    done = partial(_part_done, progress, number, len(outputs))
                    write_tiles((output(tile) for _, tile in parts), shape, path, done)
                return
            y = prepared(
                target, target_orientation=field, window=arguments.window, progress=progress
            )
    for path, output in outputs.items():
        if source.frames > 1 and _is_video(path):
            write_video(output(y), path, _frame_rate(job))
        else:
            write_image(output(y), path)
    if arguments.compare is not None:
        pictures = {"source": source.image, "result": y.texture}
        last = {name: each.chunk(source.frames)[-1] for name, each in pictures.items()}
        write_sheet([last, {"its control": source.control, "target": target}], arguments.compare)


def age(arguments: Namespace) -> None:
    job = Job(arguments)
    module, source = ParallelSynthesis(**job.settings(*_TUNING)), _Source(job)
    if source.frames > 1:
        raise ValueError(
            f"{arguments.source} holds a sequence, which resynthesize plays; for age, compact the "
            "frames without --sequence"
        )
    images: list[Tensor] = []
    for path in arguments.controls:
        job.inputs.append(path)
        images += read_video(path).frames.to(job.device) if _is_video(path) else [job.read(path)]
    targets, steps = source.targets(images), settings.whole("--between", arguments.between, 0) + 1
    if steps > 1 and is_label(targets[0]):
        raise ValueError("--between needs amounts, since labels have nothing between them")
    shape = (len(targets) - 1) * steps + 1, *(module.size or targets[0].shape[1:])
    check_clip("the video", *shape)
    job.claim(arguments.output)
    check_video_writable(arguments.output)
    rate = _frame_rate(job)
    prepared = module.prepare(
        source.given, source.control, source_mask=source.mask, generator=job.generator()
    )
    frames = []
    with job.progress("ageing") as progress:
        for y in prepared.frames(_interpolated(targets, steps)):
            frames.append(_playable(y.texture).cpu())
            progress(len(frames) / shape[0])
    write_video(torch.stack(frames), arguments.output, rate)


def _interpolated(targets: Sequence[Tensor], steps: int) -> Iterator[Tensor]:
    if steps == 1:
        yield from targets
        return
    for first, second in pairwise(map(to_amount, targets)):
        # In this form, a pixel that is still keeps its very value.
        yield from (first + (second - first) * (step / steps) for step in range(steps))
    yield to_amount(targets[-1])


def _field(job: Job) -> Tensor | float | None:
    text = job.arguments.orientation
    try:
        return text if text is None else torch.pi * (float(text) % 360) / 180
    except ValueError:
        return read_field(job, text)


def _claim_outputs(job: Job, source: _Source) -> dict[Path, Output]:
    """Each file to write, and how its content comes from the result."""
    arguments, z = job.arguments, source.z
    maps, normals = ({}, {}) if z is None else (dict(z.maps), dict(z.normals))
    for texts, convention in ((arguments.maps, None), (arguments.normal_maps, arguments.normals)):
        for name, (each,) in job.read_map_lists(texts, 1).items():
            maps[name] = fit_map(f"--map {name}", each, source.image.shape[1:], "its image")
            normals.pop(name, None)
            if convention is not None:
                check_normals(convention, each[None])
                normals[name] = convention
    outputs = _claim_frames(job, source)
    for name, path in job.claim_maps(maps).items():
        outputs[path] = partial(Synthesis.apply, aligned=maps[name], normals=normals.get(name))
    return outputs


def _claim_frames(job: Job, source: _Source) -> dict[Path, Output]:
    """A sequence becomes a video, or numbered images."""
    name, count = job.arguments.output, source.frames
    path = Path(name)
    if count == 1:
        job.claim(name, source.image)
        return {path: lambda y: y.texture}
    if _is_video(path):
        job.claim(name)
        check_video_writable(name)
        _frame_rate(job)
        return {path: lambda y: _playable(y.texture.unflatten(0, (count, -1)))}
    outputs: dict[Path, Output] = {}
    for number in range(count):
        numbered = path.with_stem(f"{path.stem}_{number:03}")
        job.claim(numbered, source.image.chunk(count)[0])
        outputs[numbered] = partial(lambda n, y: y.texture.chunk(count)[n], number)
    return outputs


def _playable(frames: Tensor) -> Tensor:
    return from_amount(to_amount(split_alpha(frames)[0]), torch.uint8)


def _frame_rate(job: Job) -> float:
    rate = _FRAME_RATE if job.arguments.frame_rate is None else job.arguments.frame_rate
    check_frame_rate(rate)
    return rate


def _is_video(path: str | Path) -> bool:
    return Path(path).suffix.lower() in VIDEO_SUFFIXES


def _part_done(progress: Callable[[float], object], part: int, parts: int, done: float) -> None:
    progress((part + done) / parts)
