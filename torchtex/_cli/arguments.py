"""The subcommands and their arguments."""

import argparse
import re
from typing import Any, NoReturn

from torchtex import __version__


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

    _compact(command("compact", "inverse:compact", "summarize a texture in a small compaction"))
    _resynthesize(
        command("resynthesize", "inverse:resynthesize", "make a texture from a compaction or image")
    )
    _control(command("control", "inverse:control", "estimate a control map from a texture"))
    return parser


def _compact(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the texture")
    _output(parser, "FILE", "the compaction, a .safetensors file")
    parser.add_argument(
        "--control", metavar="MAP", help="what its look depends on; 'auto' estimates a map"
    )
    _labels(parser)
    _size(parser, "of the compaction (default: 128)")
    parser.add_argument("--alpha", type=float, help="weight of the forward term (default: 0.01)")
    parser.add_argument("--solver", choices=("discrete", "basic"), help="basic is the reference")
    parser.add_argument("--export", metavar="FOLDER", help="also write it as ordinary images")
    _tuning(parser)
    _synthesis(parser, "a map aligned with IMAGE, stored in the compaction")


def _resynthesize(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a compaction, or any image")
    _output(parser, "IMAGE", "the new texture; carried maps go beside it as IMAGE_NAME")
    parser.add_argument("--control", metavar="MAP", help="the control that the output should have")
    parser.add_argument(
        "--source-control", metavar="MAP", help="FILE's own control; 'auto' estimates a map"
    )
    _labels(parser)
    _size(parser, "of the output (default: the control's, else the original's)")
    _tileable(parser)
    parser.add_argument("--variety", type=float, help="how much to avoid repeats (default: 1)")
    _tuning(parser)
    _synthesis(parser, "a map aligned with FILE, synthesized along")


def _control(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the texture")
    _output(parser, "MAP", "the control map, a grey image")
    parser.add_argument(
        "--smoothness", type=int, metavar="PIXELS", help="finest detail of the map (default: 8)"
    )
    _source_mask(parser)
    _device(parser)


def _output(parser: argparse.ArgumentParser, kind: str, description: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar=kind, help=description)


def _size(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument(
        "--size", type=_sides, metavar="N", help=f"side, or HEIGHTxWIDTH, {description}"
    )


def _tileable(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tileable", action="store_true", help="make the output repeat seamlessly")


def _labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--labels", action="store_true", help="each colour of a control is a class, not an amount"
    )


def _source_mask(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--source-mask", metavar="MASK", help="white where the source may be used")


def _device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")


def _tuning(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--neighborhood", type=int, metavar="PIXELS", help="side of the windows (default: 8)"
    )
    parser.add_argument(
        "--control-weight", type=float, metavar="W", help="how much the control counts (default: 1)"
    )
    parser.add_argument("--iterations", type=int, metavar="N", help="steps of the solver")


def _synthesis(parser: argparse.ArgumentParser, map_description: str) -> None:
    parser.add_argument(
        "--map",
        action="append",
        default=[],
        dest="maps",
        metavar="[NAME=]IMAGE",
        help=f"{map_description}; may be repeated",
    )
    _source_mask(parser)
    parser.add_argument("--compare", metavar="PICTURE", help="also write a labelled comparison")
    parser.add_argument("--seed", type=_seed, default=0, help="picks the sample (default: 0)")
    _device(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def _sides(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)(?:[xX,](\d+))?", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"expected N or HEIGHTxWIDTH in pixels, got {text!r}")
    return int(match[1]), int(match[2] or match[1])


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(
            f"expected a whole number from 0 to 2^63 - 1, got {text!r}"
        )
    return int(text)
