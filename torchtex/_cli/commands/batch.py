"""Run a method over a folder tree, on many CPUs, GPUs or nodes.

Any key of the config can be overridden, as in: --seed 1 --settings.size 64 --trainer.devices 2.
The exit status is 1 if any item failed.
"""

from argparse import Namespace

from torchtex._cli.flags import Flags


def add_arguments(flags: Flags) -> None:
    flags.option("--config FILE", "the job, in YAML")
    flags.option("-i --input FOLDER", "overrides the config's input")
    flags.option("-o --output FOLDER", "overrides the config's output")
    flags.option("--device DEVICE", "run on this one device: cpu, cuda, cuda:1, ...")
    flags.switch("-q --quiet", "show no progress bar")


def run(args: Namespace) -> None:
    from torchtex._cli.batch import batch

    batch(args)
