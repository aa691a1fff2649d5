"""Plot the compaction's energy against its size, to choose a size."""

from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags, whole_numbers

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.output("PICTURE", "the plot; its numbers are also printed")
    # The library checks each of these as a `size`, and its errors use that name.
    flags.option("--sizes N,...", "sides to try (default: 16 to 256)", whole_numbers, dest="size")
    flags.inverse_synthesis()
    flags.source_mask(several=True)


def run(job: "Job") -> None:
    from torchtex._cli.controls import inverse_inputs
    from torchtex._cli.plot import write_curve
    from torchtex._cli.sources import Sources
    from torchtex._inverse.size import knee

    module = job.build(tt.InverseSynthesis, size="auto")
    inputs = inverse_inputs(job, Sources(job, job.args.images))
    job.check_image(job.args.output)
    sizes = {"sizes": job.args.size} if job.args.size else {}
    energies = job.run("compacting", module.energy_curve, **inputs, **sizes)
    marks = {"knee": knee(energies), "auto": module.suggest_size(**inputs)}
    write_curve(energies, marks, job.args.output)
    rows = {f"{side} x {side}": f"{energy:.4f}" for side, energy in energies.items()} | marks
    print(*(f"{name}\t{value}" for name, value in rows.items()), sep="\n")
