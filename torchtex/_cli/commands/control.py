"""Estimate a control map from a texture's own variation."""

from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.positional("image", "IMAGE", "the texture")
    flags.output("MAP", "the control map, a grey image", seed=False)
    flags.option("--smoothness PIXELS", "the map's finest detail (default: several elements)", int)
    flags.source_mask()


def run(job: "Job") -> None:
    from torchtex._ops.checks.tensors import from_amount
    from torchtex.io._write import deepest_dtype

    args, image, mask = job.args, job.read(job.args.image), job.read_source_mask()
    job.check_image(args.output)
    control = tt.estimate_control(image, smoothness=args.smoothness, source_mask=mask)
    tt.io.write_image(from_amount(control, deepest_dtype(args.output)), args.output)
