"""Flags that several subcommands share, and the parsers of their values."""

import argparse
import re

Parser = argparse._ActionsContainer  # a parser, or a group of its flags


def output(parser: Parser, kind: str, description: str) -> None:
    parser.add_argument("-o", "--output", required=True, metavar=kind, help=description)


def size(parser: Parser, description: str) -> None:
    parser.add_argument(
        "--size", type=sides, metavar="N", help=f"side, or HEIGHTxWIDTH, {description}"
    )


def tileable(parser: Parser) -> None:
    group = parser.add_mutually_exclusive_group()
    for flag, axes, description in (
        ("--tileable", (True, True), "make the output repeat seamlessly"),
        ("--tileable-x", (False, True), "only from left to right"),
        ("--tileable-y", (True, False), "only from top to bottom"),
    ):
        group.add_argument(
            flag, dest="tileable", action="store_const", const=axes, help=description
        )


def labels(parser: Parser) -> None:
    parser.add_argument(
        "--labels", action="store_true", help="each colour of a control is a class, not an amount"
    )


def source_mask(parser: Parser, several: bool = False) -> None:
    parser.add_argument(
        "--source-mask",
        action="append" if several else "store",
        metavar="MASK",
        help="white where the source may be used" + "; once for each, or 'none'" * several,
    )


def device(parser: Parser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")


def element_size(parser: Parser) -> None:
    parser.add_argument(
        "--element-size",
        type=int,
        metavar="PIXELS",
        help="of a stone or petal (default: estimated)",
    )


def tuning(parser: Parser) -> None:
    element_size(parser)
    parser.add_argument(
        "--neighborhood", type=int, metavar="PIXELS", help="side of the compared windows"
    )
    parser.add_argument(
        "--control-weight", type=float, metavar="W", help="how much the control counts (default: 1)"
    )
    parser.add_argument("--iterations", type=int, metavar="N", help="steps of the solver")


def synthesis(parser: Parser, map_description: str, several: bool = False) -> None:
    parser.add_argument(
        "--map",
        action="append",
        default=[],
        dest="maps",
        metavar="[NAME=]IMAGE",
        help=f"{map_description}; may be repeated",
    )
    _normals(parser)
    source_mask(parser, several)
    parser.add_argument("--compare", metavar="PICTURE", help="also write a labelled comparison")
    run(parser)


def run(parser: Parser) -> None:
    parser.add_argument("--seed", type=_seed, default=0, help="picks the sample (default: 0)")
    device(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")


def _normals(parser: Parser) -> None:
    parser.add_argument(
        "--normal-map",
        action="append",
        default=[],
        dest="normal_maps",
        metavar="[NAME=]IMAGE",
        help="as --map, but its vectors turn with the patches",
    )
    parser.add_argument(
        "--normals", choices=("opengl", "directx"), default="opengl", help="green is up, or down"
    )


def seams(parser: Parser) -> None:
    parser.add_argument(
        "--seam-cost", choices=("gradient", "difference"), help="gradient lets seams follow edges"
    )
    parser.add_argument("--blend", choices=("feather", "spline"), help="mix patches near a seam")
    parser.add_argument("--blend-width", type=int, metavar="PIXELS", help="how far from the seam")
    seam_picture(parser)


def seam_picture(parser: Parser) -> None:
    parser.add_argument(
        "--seams", metavar="FILE", help="also write the result with its seams drawn"
    )


def placement(parser: Parser) -> None:
    parser.add_argument(
        "--placement",
        choices=("sub-patch", "entire-patch", "random"),
        help="how patches are matched",
    )
    parser.add_argument(
        "--randomness", type=float, metavar="K", help="higher takes worse matches more often"
    )
    parser.add_argument("--iterations", type=int, metavar="N", help="rounds of seam repair")


def pins(parser: Parser, other_values: str) -> None:
    parser.add_argument(
        "--keep",
        action="append",
        metavar="MASK",
        help=f"white where an image must stay; once for each image, or {other_values}",
    )
    parser.add_argument(
        "--offset",
        action="append",
        dest="offsets",
        type=_place,
        metavar="ROW,COLUMN",
        help="where an image's top left corner lies; once for each image",
    )


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas, got {text!r}") from None


def whole_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"-?\d+(,-?\d+)*", text):
        raise argparse.ArgumentTypeError(f"expected whole numbers with commas, got {text!r}")
    return [int(part) for part in text.split(",")]


def _place(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(-?\d+),(-?\d+)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"expected ROW,COLUMN in pixels, got {text!r}")
    return int(match[1]), int(match[2])


def sides(text: str) -> tuple[int, int]:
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
