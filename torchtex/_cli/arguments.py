"""The subcommands and their arguments."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from torchtex import __version__
from torchtex._cli import flags
from torchtex._cli import inverse_arguments as inverse


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchtex", description="Example-based texture synthesis.")
    parser.add_argument("--version", action="version", version=f"torchtex {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, job: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        added.set_defaults(job=job)
        return added

    inverse.compact(
        command("compact", "inverse:compact", "summarize a texture in a small compaction")
    )
    inverse.resynthesize(
        command("resynthesize", "forward:resynthesize", "make a texture from a compaction or image")
    )
    inverse.age(command("age", "forward:age", "make a video from a sequence of control maps"))
    inverse.control(command("control", "guides:control", "estimate a control map from a texture"))
    inverse.orientation(
        command("orientation", "guides:orientation", "estimate, mark or draw an orientation field")
    )
    inverse.curve(command("curve", "inverse:curve", "plot energy against the compaction's size"))
    _grow(command("grow", "graphcut:grow", "make a larger or tileable texture from patches"))
    _merge(command("merge", "graphcut:merge", "join images along their least visible seams"))
    _video(command("video", "graphcut:video", "make a clip loop, or make it longer or larger"))
    _analogy(
        command("analogy", "constrained:analogy", "paint by numbers, filter, or transfer texture")
    )
    _upscale(
        command("upscale", "constrained:upscale", "enlarge or restore a picture from sharp samples")
    )
    _mix(command("mix", "mixture:mix", "mix textures under a map of weights"))
    _fill(command("fill", "mixture:fill", "fill holes, or give a region other textures"))
    _batch(command("batch", "batch:batch", "run a method over a folder tree"))
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(_joined(sys.argv[1:] if argv is None else argv))
    if rest and arguments.job != "batch:batch":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.overrides = rest
    return arguments


def _joined(words: Sequence[str]) -> list[str]:
    """`--offset -5,0` as `--offset=-5,0`, since argparse would take the list for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]+,", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _batch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="the job, in YAML")
    parser.add_argument("-i", "--input", metavar="FOLDER", help="overrides the config's")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="overrides the config's")
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ...: one, instead of the config's")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
    parser.epilog = (
        "Any key of the config can be overridden, as in: --seed 1 --settings.size 64 "
        "--trainer.devices 2. The exit status is 1 if any item failed."
    )


def _grow(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="the sources")
    flags.output(parser, "IMAGE", "the new texture; carried maps go beside it as IMAGE_NAME")
    flags.size(parser, "of the output (default: the first source's, in whole periods for a tile)")
    flags.tileable(parser)
    parser.add_argument("--patch-size", type=int, metavar="PIXELS", help="smaller repeats less")
    parser.add_argument("--mirror", action="store_true", help="also use mirrored sources")
    for flag, example, description in (
        ("--rotations", "0,90,...", "angles to use, in degrees"),
        ("--scales", "1,0.5,...", "enlargements to use"),
        ("--perspective", "TOP,BOTTOM", "the enlargement at the output's top and at its bottom"),
    ):
        parser.add_argument(flag, type=flags.numbers, metavar=example, help=description)
    flags.pins(parser, "'none'; 'middle' extends the first image outward")
    flags.placement(parser)
    flags.seams(parser)
    flags.synthesis(parser, "an aligned map; give one of each NAME for each IMAGE", several=True)


def _merge(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="transparent parts are left out")
    flags.output(parser, "IMAGE", "the merged picture; carried maps go beside it as IMAGE_NAME")
    flags.pins(parser, "'none'")
    parser.add_argument("--exact", action="store_true", help="find the very best seam, slowly")
    flags.seams(parser)
    flags.synthesis(parser, "an aligned map; give one of each NAME for each IMAGE", several=True)


def _video(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", metavar="CLIP", help="a video file or GIF")
    flags.output(parser, "FILE", "an .mp4 or .gif, at the clip's frame rate")
    looping = parser.add_argument_group("looping a part of the clip, which is the default")
    looping.add_argument("--min-frames", type=int, metavar="N", help="default: a third of the clip")
    looping.add_argument(
        "--seam-frames", type=int, metavar="N", help="frames that the seam may span"
    )
    making = parser.add_argument_group("making new video, which --frames or --size asks for")
    making.add_argument("--frames", type=int, metavar="N", help="the output's length")
    flags.size(making, "of its frames")
    making.add_argument("--loop", action="store_true", help="make it loop too")
    making.add_argument("--shift", choices=("time", "space-time"), help="how patches may move")
    flags.placement(making)
    flags.source_mask(making)
    flags.seams(parser)
    flags.run(parser)


def _analogy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="what to copy from")
    parser.add_argument(
        "control",
        nargs="?",
        metavar="CONTROL",
        help="its map; without one, TARGET is rendered in its texture",
    )
    parser.add_argument("target", metavar="TARGET", help="the map that the output should have")
    flags.output(parser, "IMAGE", "the result; carried maps go beside it as IMAGE_NAME")
    flags.element_size(parser)
    parser.add_argument(
        "--constraint",
        action="append",
        default=[],
        nargs=2,
        dest="constraints",
        metavar=("CONTROL", "TARGET"),
        help="a further map of SOURCE and of the output; may be repeated",
    )
    parser.add_argument(
        "--source",
        action="append",
        default=[],
        nargs="+",
        dest="sources",
        metavar=("IMAGE", "CONTROL"),
        help="a further source, with its map for each constraint; may be repeated",
    )
    parser.add_argument(
        "--control-weight",
        type=flags.numbers,
        metavar="W,...",
        help="how closely each constraint is followed (default: 1)",
    )
    parser.add_argument(
        "--match-luminance", action="store_true", help="for filters: keep TARGET's colours"
    )
    parser.add_argument(
        "--keep-best", action="store_true", help="use only the best of the patches tried at a place"
    )
    flags.labels(parser)
    flags.size(parser, "of the output (default: the largest TARGET's)")
    _minimizer(parser)


def _upscale(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "samples", nargs="+", metavar="SAMPLE", help="sharp pictures of the material"
    )
    parser.add_argument("image", metavar="IMAGE", help="the small or blurred picture")
    flags.output(parser, "IMAGE", "the result; carried maps go beside it as IMAGE_NAME")
    parser.add_argument("--scale", type=float, help="the enlargement; 1 restores (default: 4)")
    parser.add_argument(
        "--blur", type=float, metavar="PIXELS", help="IMAGE's blur; estimated at scale 1"
    )
    parser.add_argument(
        "--match-colors", action="store_true", help="keep IMAGE's colours, and add only detail"
    )
    parser.add_argument(
        "--control-weight",
        type=float,
        metavar="W",
        help="how closely IMAGE is followed (default: 1)",
    )
    _minimizer(parser)


def _minimizer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--neighborhood", type=int, metavar="PIXELS", help="smaller follows fine lines"
    )
    parser.add_argument(
        "--rotations",
        type=flags.numbers,
        metavar="0,90,...",
        help="quarter turns to use (default: all)",
    )
    parser.add_argument("--mirror", action="store_true", help="also use mirrored sources")
    parser.add_argument(
        "--iterations", type=int, metavar="N", help="rounds with each size of patch"
    )
    flags.seam_picture(parser)
    flags.synthesis(parser, "an aligned map; give one of each NAME for each source", several=True)


def _mix(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="the textures")
    flags.output(parser, "IMAGE", "the mixture; carried maps go beside it as IMAGE_NAME")
    flags.size(parser, "of the output (default: the weights', else the first texture's)")
    parser.add_argument(
        "--solver",
        choices=("patches", "icm", "gibbs"),
        help="the last two are the paper's, and slow",
    )
    parser.add_argument("--neighborhood", type=int, metavar="PIXELS", help="for icm and gibbs; odd")
    _weights(parser)


def _fill(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the picture")
    parser.add_argument(
        "mask",
        nargs="?",
        metavar="MASK",
        help="white where to replace (default: where IMAGE is transparent)",
    )
    flags.output(parser, "IMAGE", "the result; carried maps go beside it as IMAGE_NAME")
    parser.add_argument("--invert", action="store_true", help="replace the rest instead")
    parser.add_argument(
        "--margin", type=int, metavar="PIXELS", help="also replace this far around the mask"
    )
    parser.add_argument(
        "--texture",
        action="append",
        default=[],
        dest="textures",
        metavar="IMAGE",
        help="replace with this; may be repeated",
    )
    _weights(parser)


def _weights(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(seams=None)
    table = parser.add_mutually_exclusive_group()
    table.add_argument(
        "--weights",
        action="append",
        metavar="MAP",
        help="a grey map for each texture; or for two, one that is white for the second "
        "(default: all equal)",
    )
    table.add_argument("--paint", metavar="MAP", help="a map with one colour for each texture")
    parser.add_argument(
        "--colors", metavar="RRGGBB,...", help="each texture's paint (default: from dark to light)"
    )
    parser.add_argument(
        "--element-size", type=int, metavar="PIXELS", help="of the pieces that interleave"
    )
    flags.synthesis(parser, "an aligned map; give one of each NAME for each image", several=True)
