"""Make a clip loop, or make it longer or larger."""

from typing import TYPE_CHECKING

import torchtex as tt
from torchtex._cli.flags import Flags

if TYPE_CHECKING:
    from torchtex._cli.job import Job


def add_arguments(flags: Flags) -> None:
    flags.positional("clip", "CLIP", "a video file or GIF")
    flags.output("FILE", "an .mp4 or .gif file, which gets the clip's frame rate")
    looping = flags.group("looping a part of the clip (the default)")
    looping.option("--min-frames N", "the shortest loop (default: a third of the clip)", int)
    looping.option("--seam-frames N", "how many frames the seam may span", int)
    making = flags.group("making new video (with --frames or --size)")
    making.option("--frames N", "the output's length", int)
    making.size("the clip's")
    making.switch("--loop", "make the new video loop")
    making.choice("--shift", ("time", "space-time"), "the axes along which patches may move")
    making.placement()
    making.source_mask()
    flags.seams()


def run(job: "Job") -> None:
    args, makes_new = job.args, bool(job.given("frames", "size"))
    for_loops = job.given("min_frames", "seam_frames")
    for_new = job.given("shift", "source_mask", "placement", "randomness", "iterations")
    for name in for_loops if makes_new else for_new:
        rule = "does not go with" if makes_new else "needs"
        raise ValueError(f"{args.shown_names[name]} {rule} --frames or --size")
    module = job.build(tt.VideoSynthesis if makes_new else tt.VideoLoop)
    mask = {"source_mask": job.read_source_mask()} if makes_new else {}
    job.inputs.append(args.clip)  # Decoding is slow, so the outputs are checked before it.
    for path in filter(None, (args.output, args.seams)):
        job.check_video(path)
    frames, frame_rate = job.read_video(args.clip)
    y = job.run("cutting", module, frames, **mask)
    tt.io.write_video(y, args.output, frame_rate)
    if args.seams is not None:
        tt.io.write_video(y.draw_seams(), args.seams, frame_rate)
