"""The arguments of inverse synthesis, and of re-synthesis."""

from argparse import ArgumentParser

from torchtex._cli import flags


def compact(parser: ArgumentParser) -> None:
    _compacting(parser)
    flags.output(parser, "FILE", "the compaction, a .safetensors file")
    parser.add_argument(
        "--size",
        type=lambda text: text if text == "auto" else flags.sides(text),
        metavar="N",
        help="side, HEIGHTxWIDTH or 'auto', of the compaction (default: 128)",
    )
    parser.add_argument("--solver", choices=("discrete", "basic"), help="basic is the reference")
    parser.add_argument("--export", metavar="FOLDER", help="also write it as ordinary images")
    flags.synthesis(parser, "a map to store; give one of each NAME for each IMAGE", several=True)


def curve(parser: ArgumentParser) -> None:
    _compacting(parser)
    flags.output(parser, "PICTURE", "the plot")
    parser.add_argument(
        "--sizes", type=flags.whole_numbers, metavar="N,...", help="sides (default: 16 to 256)"
    )
    flags.source_mask(parser, several=True)
    flags.run(parser)
    parser.set_defaults(maps=[], normal_maps=[])


def _compacting(parser: ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="pictures of one material")
    parser.add_argument(
        "--control",
        action="append",
        metavar="MAP",
        help="what its look depends on; once for each IMAGE, or 'auto' to estimate them",
    )
    parser.add_argument(
        "--sequence", action="store_true", help="the images are aligned frames, to be kept aligned"
    )
    flags.labels(parser)
    parser.add_argument("--alpha", type=float, help="weight of the forward term (default: 0.01)")
    flags.tuning(parser)
    grain = parser.add_argument_group("straightening a grain")
    start = grain.add_mutually_exclusive_group()
    start.add_argument("--oriented", action="store_true", help="start from the image's structure")
    start.add_argument(
        "--orientation", action="append", metavar="FIELD", help="or from a field for each IMAGE"
    )
    _marks(start, "or from marked directions")
    grain.add_argument("--refinements", type=int, metavar="N", help="of the field (default: 1)")


def resynthesize(parser: ArgumentParser) -> None:
    _resynthesizing(parser)
    flags.output(parser, "IMAGE", "the new texture; carried maps go beside it as IMAGE_NAME")
    parser.add_argument(
        "--control",
        "--target-control",
        action="append",
        metavar="MAP",
        help="the control that the output should have; for a sequence, one or one for each frame",
    )
    parser.add_argument(
        "--orientation",
        "--target-orientation",
        metavar="FIELD",
        help="the grain to follow: a field, or an angle in degrees",
    )
    parser.add_argument(
        "--parallel", action="store_true", help="the real-time method; any size, tile by tile"
    )
    parser.add_argument(
        "--window",
        type=flags.whole_numbers,
        metavar="TOP,LEFT,HEIGHT,WIDTH",
        help="with --parallel, make only this part of the output",
    )
    flags.tileable(parser)
    _frame_rate(parser)
    flags.synthesis(parser, "a map aligned with FILE, synthesized along")


def age(parser: ArgumentParser) -> None:
    _resynthesizing(parser)
    parser.add_argument("controls", nargs="+", metavar="MAP", help="in order; or a video of them")
    flags.output(parser, "VIDEO", "an .mp4 or .gif")
    parser.add_argument(
        "--between", type=int, default=0, metavar="N", help="frames to interpolate between two maps"
    )
    _frame_rate(parser)
    flags.source_mask(parser)
    flags.run(parser)


def _resynthesizing(parser: ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a compaction, or any image")
    parser.add_argument(
        "--source-control", metavar="MAP", help="FILE's own control; 'auto' estimates a map"
    )
    flags.labels(parser)
    flags.size(parser, "of the output (default: the control's, else the original's)")
    parser.add_argument("--variety", type=float, help="how much to avoid repeats (default: 1)")
    flags.tuning(parser)


def control(parser: ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the texture")
    flags.output(parser, "MAP", "the control map, a grey image")
    _estimating(parser, "several elements")


def orientation(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", metavar="FILE", help="a texture, or an oriented compaction"
    )
    flags.output(parser, "FIELD", "a .tif of radians, or a .png in which white is a full turn")
    _marks(parser, "interpolate marked directions instead")
    flags.size(parser, "of a marked field (default: FILE's)")
    parser.add_argument("--draw", metavar="PICTURE", help="also draw the field")
    _estimating(parser, "8")


def _estimating(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--smoothness", type=int, metavar="PIXELS", help=f"finest detail (default: {default})"
    )
    flags.source_mask(parser)
    flags.device(parser)
    parser.add_argument(
        "-q", "--quiet", action="store_true", help="as elsewhere; this shows no bar"
    )


def _marks(parser: flags.Parser, description: str) -> None:
    parser.add_argument(
        "--mark",
        action="append",
        dest="marks",
        type=flags.numbers,
        metavar="ROW,COLUMN,DEGREES",
        help=f"{description}, counter-clockwise from a row; may be repeated",
    )


def _frame_rate(parser: ArgumentParser) -> None:
    parser.add_argument("--frame-rate", type=float, metavar="FPS", help="of a video (default: 12)")
