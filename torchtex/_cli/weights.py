"""The weights of a mixture, from `--weights` or from `--paint` and `--colors`."""

import re

import torch
from torch import Tensor

from torchtex._cli.job import Job
from torchtex._constrained.luminance import luminance
from torchtex._ops.checks.tensors import split_alpha, to_amount
from torchtex._ops.search.nearest import nearest

# Colours nearer than this count as one paint. Higher forgives more JPEG noise, and lower tells
# more similar paints apart.
_SAME_PAINT = 0.1


def read_weights(job: Job, count: int) -> Tensor | list[Tensor] | None:
    """For `count` textures: a grey map for each, or a map `(H, W)` of their numbers."""
    args = job.args
    if args.paint is None:
        if args.colors is not None:
            raise ValueError("--colors names the paints of --paint; give that too")
        return [luminance(job.read(path)) for path in args.weights] or None
    if not count:
        raise ValueError("--paint chooses among textures; give --texture too")
    painted = to_amount(job.read(args.paint))
    pixels = split_alpha(painted)[0].expand(3, -1, -1).flatten(1).T.float()
    if args.colors is None:
        paints = _commonest(pixels, count, args.paint)
    else:
        names = args.colors.replace("#", "").split(",")
        if len(names) != count or not all(re.fullmatch("[0-9a-fA-F]{6}", name) for name in names):
            raise ValueError(f"--colors needs {count} colours as RRGGBB, got {args.colors!r}")
        paints = pixels.new_tensor([list(bytes.fromhex(name)) for name in names]) / 255
    return nearest(pixels, paints).view(painted.shape[1:])


def _commonest(pixels: Tensor, count: int, path: str) -> Tensor:
    """The `count` paints `(count, 3)` that cover the most pixels, from dark to light."""
    sample = pixels[:: len(pixels) // 2**16 + 1]
    colours, areas = ((sample * 31).round() / 31).unique(dim=0, return_counts=True)
    paints: list[Tensor] = []
    for _ in range(count):
        if not areas.any():
            raise ValueError(f"{path} has {len(paints)} colours for {count} textures; use --colors")
        paints.append(colours[areas.argmax()])
        areas = areas * ((colours - paints[-1]).abs().amax(1) > _SAME_PAINT)
    found = torch.stack(paints)
    return found[luminance(found.T[:, None]).flatten().argsort()]
