"""Fill holes in a picture, or give a region of it other textures."""

from pathlib import Path
from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.positional("image", "IMAGE", "the picture")
    flags.positional("mask", "MASK", "white marks what to replace (default: alpha)", nargs="?")
    flags.output("IMAGE", "the result")
    flags.switch("--invert", "replace everything outside the mask instead")
    flags.option("--margin PIXELS", "also replace this far around the mask", int)
    flags.repeated("--texture IMAGE", "a texture to fill with; may be repeated", dest="textures")
    flags.weights()


def run(job: "Job") -> None:
    from torchtex._cli.sources import Sources
    from torchtex._cli.weights import read_weights

    args, module = job.args, job.build(tt.TextureReplacement)
    sources = Sources(job, [args.image, *args.textures])
    image, *textures = sources.images
    # Giving the picture as its own mask also means its transparent part.
    by_alpha = args.mask is None or Path(args.mask).samefile(args.image)
    if by_alpha and len(sources.as_read[0]) not in (2, 4):
        raise ValueError(f"MASK is missing, and {args.image} has no alpha channel to stand for it")
    mask, weights = None if by_alpha else job.read(args.mask), read_weights(job, len(textures))
    # With textures nothing is copied from the picture, so its source mask is dropped.
    usable = sources.masks[1:] if sources.masks and textures else sources.masks
    sources.check_outputs()
    y = job.run("filling", module, image, mask, textures or None, weights, source_mask=usable)
    sources.write(y, {"mask": mask})
