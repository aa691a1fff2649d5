"""`mix` and `fill`."""

import re
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchtex._cli.carried import Carried
from torchtex._cli.job import Job
from torchtex._constrained.luminance import luminance
from torchtex._mixture.mixture import TextureMixture
from torchtex._mixture.replacement import TextureReplacement
from torchtex._ops.checks.tensors import split_alpha, to_amount
from torchtex._ops.search.nearest import nearest

_ALIKE = 0.1  # paints nearer than this are one, as JPEG leaves them


def mix(arguments: Namespace) -> None:
    job = Job(arguments)
    module = TextureMixture(**job.settings("size", "element_size", "solver", "neighborhood"))
    sources, weights = Carried(job, arguments.images), _weights(job, len(arguments.images))
    sources.claim()
    with job.progress("mixing") as progress:
        y = module(
            sources.images,
            weights,
            source_mask=sources.masks,
            generator=job.generator(),
            progress=progress,
        )
    sources.write(y, {"which source": y.source_index})


def fill(arguments: Namespace) -> None:
    job = Job(arguments)
    module = TextureReplacement(**job.settings("invert", "margin", "element_size"))
    sources = Carried(job, [arguments.image, *arguments.textures])
    image, *textures = sources.images
    # A picture that is its own mask means its transparent part.
    own = arguments.mask is None or Path(arguments.mask).samefile(arguments.image)
    mask = None if own else job.read(arguments.mask)
    if own and not sources.had_alpha[0]:
        raise ValueError(
            f"MASK is missing, and {arguments.image} has no alpha channel to stand for it"
        )
    weights = _weights(job, len(textures))
    masks = sources.masks and sources.masks[bool(textures) :]
    sources.claim()
    with job.progress("filling") as progress:
        y = module(
            image,
            mask,
            textures or None,
            weights,
            source_mask=masks,
            generator=job.generator(),
            progress=progress,
        )
    sources.write(y, {"mask": mask})


def _weights(job: Job, count: int) -> Tensor | list[Tensor] | None:
    arguments = job.arguments
    if arguments.paint is None:
        if arguments.colors is not None:
            raise ValueError("--colors names the paints of --paint; give that too")
        return arguments.weights and [luminance(job.read(path)) for path in arguments.weights]
    if not count:
        raise ValueError("--paint chooses among textures; give --texture too")
    painted = to_amount(job.read(arguments.paint))
    pixels = split_alpha(painted)[0].expand(3, -1, -1).flatten(1).T.float()
    if arguments.colors is None:
        paints = _commonest(pixels, count, arguments.paint)
    else:
        names = arguments.colors.replace("#", "").split(",")
        if len(names) != count or not all(re.fullmatch("[0-9a-fA-F]{6}", name) for name in names):
            raise ValueError(f"--colors needs {count} colours as RRGGBB, got {arguments.colors!r}")
        paints = pixels.new_tensor([list(bytes.fromhex(name)) for name in names]) / 255
    return nearest(pixels, paints).view(painted.shape[1:])


def _commonest(pixels: Tensor, count: int, path: str) -> Tensor:
    """The `count` paints `(count, 3)` that cover most, from dark to light."""
    colours, areas = ((pixels[:: len(pixels) // 2**16 + 1] * 31).round() / 31).unique(
        dim=0, return_counts=True
    )
    paints: list[Tensor] = []
    for _ in range(count):
        if not areas.any():
            raise ValueError(
                f"{path} has {len(paints)} colours for {count} textures; name them with --colors"
            )
        paints.append(colours[areas.argmax()])
        areas = areas * ((colours - paints[-1]).abs().amax(1) > _ALIKE)
    found = torch.stack(paints)
    return found[luminance(found.T[:, None]).flatten().argsort()]
