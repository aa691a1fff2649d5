"""Join images along their least visible seams."""

from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.positional("images", "IMAGE", "the pictures; transparent parts are left out", nargs="+")
    flags.output("IMAGE", "the merged picture")
    flags.keep()
    flags.switch("--exact", "find the very best seam, which is slower")
    flags.seams()
    flags.sources()


def run(job: "Job") -> None:
    from torchtex._cli.sources import Sources
    from torchtex._ops.checks import maps, tensors

    args, module = job.args, job.build(tt.GraphcutMerge, **{"band": None} if job.args.exact else {})
    sources = Sources(job, args.images)
    images, masks = sources.images, sources.masks
    keep = job.read_masks("--keep", args.keep, len(images))
    if len(images[0]) in (2, 4):
        opaque = [tensors.to_amount(image[-1]) > 0.5 for image in images]
        masks = [a & b for a, b in zip(masks or opaque, opaque, strict=True)]
        keep = [
            mask if mask is None else maps.fit_map("--keep", mask, shown.shape, "its image") & shown
            for mask, shown in zip(keep, opaque, strict=True)
        ]
    sources.check_outputs()
    y = job.run("merging", module, images, keep, offsets=args.offsets or None, source_mask=masks)
    sources.write(y)
