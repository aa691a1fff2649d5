"""`compact`, `resynthesize` and `control`."""

from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchtex._cli.job import Job, without_redundant_channels
from torchtex._cli.sheet import write_sheet
from torchtex._inverse import InverseSynthesis
from torchtex._inverse.compaction import Compaction, export_paths, load_compaction
from torchtex._inverse.degree import estimate_control
from torchtex._ops.maps import as_batch, fit_map
from torchtex._ops.tensors import from_amount, is_label, to_amount
from torchtex._optimization import TextureOptimization
from torchtex.io import write_image
from torchtex.io._atomic import check_destination
from torchtex.io._write import deepest_dtype

_TUNING = ("size", "neighborhood", "control_weight", "iterations")


def compact(arguments: Namespace) -> None:
    job = Job(arguments)
    module = InverseSynthesis(**job.settings(*_TUNING, "alpha", "solver"))
    if Path(arguments.output).suffix.lower() != ".safetensors":
        raise ValueError(
            f"-o must end in .safetensors, got {arguments.output}; --export writes images"
        )
    image, mask = job.read(arguments.image), job.read_mask(arguments.source_mask)
    control = _source_control(job, arguments.control, image, mask)
    maps = _fitted(job.read_maps(), image)
    job.claim(arguments.output)
    job.claim_comparison()
    if arguments.export is not None:
        _claim_export(job, Path(arguments.export), {"texture": image, "control": control, **maps})
    with job.progress("compacting") as progress:
        z = module(image, control, source_mask=mask, generator=job.generator(), progress=progress)
    z = z.carry(maps)
    z.save(arguments.output)
    if arguments.export is not None:
        z.export(arguments.export)
    if arguments.compare is not None:
        with job.progress("rebuilding") as progress:
            rebuilt = TextureOptimization(image.shape[1:])(
                z, None, _inside(control, mask), generator=job.generator(), progress=progress
            )
        rows = [
            {"original": image, "compaction": z.texture, "rebuilt": rebuilt.texture},
            {"control": control, "its control": z.control},
        ]
        write_sheet(rows, arguments.compare)


def resynthesize(arguments: Namespace) -> None:
    job = Job(arguments)
    source = _read_source(job, arguments.source)
    z = source if isinstance(source, Compaction) else None
    image = source.texture if isinstance(source, Compaction) else source
    mask = job.read_mask(arguments.source_mask)
    control = _source_control(job, arguments.source_control, image, mask)
    if control is None and z is not None:
        control = z.control
    maps = {**({} if z is None else z.maps), **_fitted(job.read_maps(), image)}
    target = None if arguments.control is None else _read_target(job, arguments.control, control)
    settings = job.settings(*_TUNING, "variety", "tileable")
    if z is not None and target is None:
        settings.setdefault("size", z.source_shapes[0])
    module = TextureOptimization(**settings)
    job.claim(arguments.output, image)
    paths = job.claim_maps(maps)
    job.claim_comparison()
    with job.progress("synthesizing") as progress:
        y = module(
            source, control, target, source_mask=mask, generator=job.generator(), progress=progress
        )
    write_image(y.texture, arguments.output)
    for name, path in paths.items():
        write_image(y.apply(maps[name]), path)
    if arguments.compare is not None:
        rows = [{"source": image, "result": y.texture}, {"its control": control, "target": target}]
        write_sheet(rows, arguments.compare)


def control(arguments: Namespace) -> None:
    job = Job(arguments)
    image, mask = job.read(arguments.image), job.read_mask(arguments.source_mask)
    job.claim(arguments.output, torch.zeros(1, 1, 1))
    degree = estimate_control(image, source_mask=mask, **job.settings("smoothness"))
    write_image(from_amount(degree, deepest_dtype(arguments.output)), arguments.output)


def _read_source(job: Job, path: str) -> Compaction | Tensor:
    with Path(path).open("rb") as file:
        is_safetensors = file.read(10)[8:] == b'{"'
    if not is_safetensors and Path(path).suffix.lower() != ".safetensors":
        return job.read(path)
    job.inputs.append(path)
    z = load_compaction(path)
    if z.texture.ndim == 4:
        raise ValueError(f"{path} holds a batch of {len(z.texture)} compactions; save one per file")
    return z.to(job.device)


def _source_control(
    job: Job, path: str | None, image: Tensor, mask: Tensor | None
) -> Tensor | None:
    if path is None:
        return None
    if path == "auto":
        # 16 bits are ample, and make a control that exports as a PNG.
        return from_amount(estimate_control(image, source_mask=mask), torch.uint16)
    read = without_redundant_channels(job.read(path))
    return fit_map(
        path, read.long() if job.arguments.labels else read, image.shape[1:], "its image"
    )


def _read_target(job: Job, path: str, control: Tensor | None) -> Tensor:
    """The target control, read the way that the source's own control was."""
    if control is None:
        raise ValueError(
            f"{job.arguments.source} has no control map to compare {path} with; compact with "
            "--control, or give --source-control ('auto' estimates one)"
        )
    target, channels = without_redundant_channels(job.read(path)), as_batch(control).shape[1]
    if control.dtype == torch.bool:
        target = to_amount(target) > 0.5
    elif is_label(control):
        target = target.long()
    return target.expand(channels, -1, -1) if len(target) == 1 else target


def _inside(control: Tensor | None, mask: Tensor | None) -> Tensor | None:
    """The control, with a value that the compaction knows wherever the source was left out."""
    if control is None or mask is None:
        return control
    control = control if is_label(control) else to_amount(control)
    mask = fit_map("--source-mask", mask, control.shape[1:], "its image")
    return control.where(mask, control[:, mask][:, :1, None])


def _fitted(maps: dict[str, Tensor], image: Tensor) -> dict[str, Tensor]:
    return {k: fit_map(f"--map {k}", v, image.shape[1:], "its image") for k, v in maps.items()}


def _claim_export(job: Job, folder: Path, images: dict[str, Tensor | None]) -> None:
    if not folder.exists():
        check_destination(folder)
        return
    for path in export_paths(folder, images).values():
        job.claim(path)
