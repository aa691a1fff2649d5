"""Reading compactions, control maps and orientation fields; `control` and `orientation`."""

import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchtex._cli.job import Job
from torchtex._inverse.compaction import Compaction, load_compaction
from torchtex._inverse.degree import degree_maps, estimate_control
from torchtex._inverse.oriented.drawing import draw_orientation
from torchtex._inverse.oriented.initial import estimate_orientation, interpolate_orientation
from torchtex._ops.checks.inputs import own_orientation
from torchtex._ops.checks.maps import fit_map
from torchtex._ops.checks.tensors import from_amount, to_amount
from torchtex.io import write_image
from torchtex.io._convert import as_labels, without_redundant_channels
from torchtex.io._write import deepest_dtype


def control(arguments: Namespace) -> None:
    job = Job(arguments)
    image, mask = job.read(arguments.image), job.read_mask(arguments.source_mask)
    job.claim(arguments.output, torch.zeros(1, 1, 1))
    degree = estimate_control(image, source_mask=mask, **job.settings("smoothness"))
    write_image(from_amount(degree, deepest_dtype(arguments.output)), arguments.output)


def orientation(arguments: Namespace) -> None:
    job = Job(arguments)
    source = None if arguments.source is None else read_source(job, arguments.source)
    mask = job.read_mask(arguments.source_mask)
    job.claim(arguments.output, torch.zeros(1, 1, 1, dtype=torch.uint16))
    if arguments.draw is not None:
        job.claim(arguments.draw, torch.zeros(1, 1, 1))
    field: Tensor | None = None
    if arguments.marks and (arguments.size or source is not None):
        field = marked_field(job, arguments.size or _original_shape(source))
    elif source is None or arguments.size:
        raise ValueError("give a FILE alone, or --mark with a FILE or a --size")
    elif not isinstance(source, Compaction):
        field = estimate_orientation(source, source_mask=mask, **job.settings("smoothness"))
    elif (field := own_orientation(source)) is None:
        raise ValueError(f"{arguments.source} has no field; compact with --oriented")
    assert field is not None
    in_radians = Path(arguments.output).suffix.lower() != ".png"
    turns = from_amount(field / math.tau % 1, torch.uint16)
    write_image(field if in_radians else turns, arguments.output)
    if arguments.draw is not None:
        write_image(draw_orientation(field), arguments.draw)


def _original_shape(source: Compaction | Tensor | None) -> Sequence[int]:
    assert source is not None
    return source.source_shapes[0] if isinstance(source, Compaction) else source.shape[1:]


def marked_field(job: Job, shape: Sequence[int]) -> Tensor:
    if any(len(mark) != 3 for mark in job.arguments.marks):
        raise ValueError("--mark must be three numbers, ROW,COLUMN,DEGREES")
    marks = [(row, column, math.radians(angle)) for row, column, angle in job.arguments.marks]
    return interpolate_orientation(marks, tuple(shape)).to(job.device)


def read_field(job: Job, path: str) -> Tensor:
    """Floats are radians, and the range of integers is a full turn."""
    field = without_redundant_channels(job.read(path))
    return field if field.is_floating_point() else to_amount(field) * math.tau


def read_source(job: Job, path: str) -> Compaction | Tensor:
    with Path(path).open("rb") as file:
        is_safetensors = file.read(10)[8:] == b'{"'
    if not is_safetensors and Path(path).suffix.lower() != ".safetensors":
        return job.read(path)
    job.inputs.append(path)
    z = load_compaction(path)
    if z.texture.ndim == 4:
        raise ValueError(f"{path} holds a batch of {len(z.texture)} compactions; save one per file")
    return z.to(job.device)


def read_controls(
    job: Job, paths: Sequence[str], images: Sequence[Tensor], masks: Sequence[Tensor] | None
) -> list[Tensor]:
    """A map for each image, of one dtype; 'auto' estimates them all on one scale."""
    if list(paths) == ["auto"]:
        # 16 bits are ample, and make a control that exports as a PNG.
        return [from_amount(each, torch.uint16) for each in degree_maps(images, masks)]
    if len(paths) != len(images):
        raise ValueError(
            f"--control is given {len(paths)} times for {len(images)} images; "
            "give it once for each, or once as 'auto'"
        )
    maps = [without_redundant_channels(job.read(path)) for path in paths]
    if job.arguments.labels:
        maps = list(map(as_labels, maps))
    elif len({each.dtype for each in maps}) > 1:
        maps = [to_amount(each).float() for each in maps]
    named = zip(paths, maps, images, strict=True)
    return [fit_map(path, each, image.shape[1:], "its image") for path, each, image in named]
