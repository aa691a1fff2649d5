"""Mix textures under a map of weights."""

from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.positional("images", "IMAGE", "the textures", nargs="+")
    flags.output("IMAGE", "the mixture")
    flags.size("that of the weights, or else the first texture's")
    flags.choice("--solver", ("patches", "icm", "gibbs"), "the last two are the paper's, and slow")
    flags.option("--neighborhood PIXELS", "the odd side of the windows of icm and gibbs", int)
    flags.weights()


def run(job: "Job") -> None:
    from torchtex._cli.sources import Sources
    from torchtex._cli.weights import read_weights

    module, sources = job.build(tt.TextureMixture), Sources(job, job.args.images)
    weights = read_weights(job, len(sources.images))
    sources.check_outputs()
    y = job.run("mixing", module, sources.images, weights, source_mask=sources.masks)
    sources.write(y, {"which source": y.source_index})
