"""`compact` and `curve`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtex._cli.carried import Carried
from torchtex._cli.guides import marked_field, read_controls, read_field
from torchtex._cli.job import Job
from torchtex._cli.plot import write_curve
from torchtex._cli.sheet import write_sheet
from torchtex._inverse.compaction import Compaction, export_paths
from torchtex._inverse.module import InverseSynthesis
from torchtex._inverse.oriented.drawing import draw_orientation
from torchtex._inverse.size import knee
from torchtex._ops.checks.inputs import own_orientation
from torchtex._ops.checks.maps import match_channels
from torchtex._ops.checks.tensors import is_label, to_amount
from torchtex._optimization.module import TextureOptimization
from torchtex.io._atomic import check_destination

_TUNING = (
    *("element_size", "neighborhood", "control_weight", "iterations"),
    *("alpha", "oriented", "refinements"),
)


def compact(arguments: Namespace) -> None:
    job = Job(arguments)
    module = InverseSynthesis(**job.settings(*_TUNING, "size", "solver"))
    if Path(arguments.output).suffix.lower() != ".safetensors":
        raise ValueError(
            f"-o must end in .safetensors, got {arguments.output}; --export writes images"
        )
    carried = Carried(job, arguments.images)
    call = _call(job, carried)
    # The frames of a sequence share their maps.
    maps = {name: each[: len(call["source"])] for name, each in carried.maps.items()}
    job.claim(arguments.output)
    job.claim_comparison()
    if arguments.export is not None:
        images = {"texture": call["source"], "control": call["control"] or [None], **maps}
        _claim_export(job, Path(arguments.export), {k: v[0] for k, v in images.items()})
    with job.progress("compacting") as progress:
        z = module(**call, generator=job.generator(), progress=progress)
    for name, each in maps.items():
        z = z.carry({name: each}, normals=carried.convention(name))
    z = replace(z, frames=len(arguments.images) if arguments.sequence else 1)
    z.save(arguments.output)
    if arguments.export is not None:
        z.export(arguments.export)
    if arguments.compare is not None:
        firsts = [(call[name] or [None])[0] for name in ("source", "control", "source_mask")]
        _compare(job, z, *firsts)


def curve(arguments: Namespace) -> None:
    job = Job(arguments)
    module = InverseSynthesis("auto", **job.settings(*_TUNING))
    call = _call(job, Carried(job, arguments.images))
    job.claim(arguments.output, torch.zeros(3, 1, 1, dtype=torch.uint8))
    with job.progress("compacting") as progress:
        sizes = job.settings("sizes")
        energies = module.energy_curve(
            **call, **sizes, generator=job.generator(), progress=progress
        )
    marks = {"knee": knee(energies), "auto": module.suggest_size(**call)}
    write_curve(energies, marks, arguments.output)
    for name, value in (*((f"{k} x {k}", f"{v:.4f}") for k, v in energies.items()), *marks.items()):
        print(f"{name}\t{value}")


def _call(job: Job, carried: Carried) -> dict[str, Any]:
    """The arguments of `InverseSynthesis`, each a list or `None`."""
    arguments, images, masks = job.arguments, carried.images, carried.masks
    controls = arguments.control and read_controls(job, arguments.control, images, masks)
    if arguments.sequence:
        if len({each.shape for each in images}) > 1:
            raise ValueError("the frames of a --sequence must have one size")
        images, controls = _stacked(images), controls and _stacked(controls)
        masks = masks and [torch.stack(masks).all(0)]
    fields = arguments.orientation and [read_field(job, path) for path in arguments.orientation]
    if arguments.marks:
        if len(images) > 1:
            raise ValueError("--mark is for one image; give each of several its --orientation")
        fields = [marked_field(job, images[0].shape[1:])]
    return {"source": images, "control": controls, "orientation": fields, "source_mask": masks}


def _stacked(frames: Sequence[Tensor]) -> list[Tensor]:
    return [torch.cat(match_channels("--control", [each[None] for each in frames]), 1)[0]]


def _compare(
    job: Job, z: Compaction, image: Tensor, control: Tensor | None, mask: Tensor | None
) -> None:
    with job.progress("rebuilding") as progress:
        rebuilt = TextureOptimization(image.shape[1:], **job.settings("element_size"))(
            z, None, _inside(control, mask), generator=job.generator(), progress=progress
        )
    field = own_orientation(z)
    drawn = None if field is None else draw_orientation(field)
    pictures = {"original": image, "compaction": z.texture, "rebuilt": rebuilt.texture}
    rows = [
        {name: each.chunk(z.frames)[-1] for name, each in pictures.items()},
        {"control": control, "its control": z.control, "orientation": drawn},
    ]
    write_sheet(rows, job.arguments.compare)


def _inside(control: Tensor | None, mask: Tensor | None) -> Tensor | None:
    """The control, with a value that the compaction knows wherever the source was left out."""
    if control is None or mask is None:
        return control
    control = control if is_label(control) else to_amount(control)
    return control.where(mask, control[:, mask][:, :1, None])


def _claim_export(job: Job, folder: Path, images: dict[str, Tensor | None]) -> None:
    if not folder.exists():
        check_destination(folder)
        return
    for path in export_paths(folder, images).values():
        job.claim(path)
