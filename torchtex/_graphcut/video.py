"""New video from space-time patches of a clip."""

from collections.abc import Sequence

import torch
from torch import nn

from torchtex._graphcut.clips import Clips
from torchtex._graphcut.patch_size import LEAST, fitted, largest_box, no_room
from torchtex._graphcut.placement import PLACEMENTS, PatchMatcher
from torchtex._graphcut.solver import synthesize
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Maps, Progress, Solution, Source, Sources
from torchtex._ops.checks.limits import check_clip
from torchtex._ops.checks.settings import Size
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.solution import check_blend, finish
from torchtex._ops.cuts.source_table import SEAM_COSTS
from torchtex._ops.cuts.transformed import TransformedSources, all_transforms
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public

_SHARE = 0.7  # of the largest box that the clips allow
_LONGEST = 40  # frames in a box
_PINNED = 10  # frames with which a loop both starts and ends


@public
class VideoSynthesis(Method):
    """Any length and size of video from a clip, by cuts in space and time (Kwatra et al. 2003).

    `energy` is the seams' cost per pixel once the video is covered, and after each iteration.

    Args:
        frames: The output's length; by default the first clip's.
        size: Its side, or `(height, width)`; by default the first clip's.
        loop: Make the last frame lead into the first. Time then wraps, and a patch that lies
            across the ends is pinned there (Section 7D).
        shift: `"time"` moves patches in time alone, so that the scene stays put (Section 7B);
            `"space-time"` also across the frame, which suits water or smoke that fills it (Section
            7C). By default the first, unless `size` or a mask needs the second.
        placement: `"sub-patch"` or `"entire-patch"` matching, or `"random"` offsets.
        randomness: `k` in Equation 3. Higher takes worse matches more often.
        iterations: Rounds in which patches are tried over the worst seams.
        seam_cost: `"gradient"` (Equation 5) or `"difference"` (Equation 1).
        blend: `"feather"` or `"spline"` mixes the patches near a seam.
        blend_width: How far from it, in pixels and frames.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> VideoSynthesis(frames=20, size=24)(torch.rand(12, 3, 16, 16)).texture.shape
    torch.Size([20, 3, 24, 24])
    """

    _PARTS = ("ssd", "expansion")
    _DIMS = 3

    def __init__(
        self,
        frames: int | None = None,
        *,
        size: Size | None = None,
        loop: bool = False,
        shift: str | None = None,
        placement: str = "sub-patch",
        randomness: float = 0.01,
        iterations: int = 0,
        seam_cost: str = "gradient",
        blend: str | None = None,
        blend_width: int | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.frames = None if frames is None else settings.whole("frames", frames)
        self.size = None if size is None else settings.height_width("size", size)
        self.loop = settings.flag("loop", loop)
        self.shift = (
            shift if shift is None else settings.choice("shift", shift, ("time", "space-time"))
        )
        self.placement = settings.choice("placement", placement, PLACEMENTS)
        self.randomness = settings.amount("randomness", randomness)
        self.iterations = settings.whole("iterations", iterations, 0)
        self.seam_cost = settings.choice("seam_cost", seam_cost, SEAM_COSTS)
        self.blend, self.blend_width = check_blend(blend, blend_width)
        self._add_parts(expansion=expansion)

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Synthesize from a clip `(T, C, H, W)`, a batch, an earlier result, or a list of those.

        Args:
            source: What to copy from.
            control: A map of each frame to carry along, as `control` of the result.
            source_mask: True or 1 where the clip may be copied: `(h, w)`, or one for each frame.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.
        """
        clips = Clips(source, control, source_mask)
        shape = (self.frames or clips.shapes[0][0], *(self.size or clips.shapes[0][1:]))
        check_clip("the output (frames x height x width)", *shape)

        def solve(_: int, sources: list[Source], rng: RandomStream, report: Progress) -> Solution:
            return self._solve(clips.sheets(sources), shape, rng, report)

        solutions = clips.solve(solve, generator, progress)
        return clips.render(Synthesis, solutions, (self.loop, False, False))

    def _solve(
        self, sheets: list[FeatureMap], shape: Sequence[int], rng: RandomStream, report: Progress
    ) -> Solution:
        rooms, in_time = self._rooms(sheets, shape)
        room = [min(sides) for sides in zip(*rooms.values(), strict=True)]
        size = [min(round(room[0] * _SHARE), _LONGEST)]
        size += [side if in_time else round(side * _SHARE) for side in room[1:]]
        wrap = (self.loop, False, False)
        size = fitted(size, shape, wrap)
        # In a flat box the seams in time outweigh those in space, which would then run straight.
        time_weight = 1 if in_time else min(size[0] / max(size[1:]) / 2, 1)
        plain = all_transforms(len(sheets))
        variants = TransformedSources(sheets, plain, self.seam_cost, time_weight)
        work = PatchCanvas(variants.source_table, shape, wrap, self._parts())
        matcher = PatchMatcher(
            work, variants, rooms, size, self.placement, self.randomness, rng, in_time
        )
        if self.loop:
            _pin_ends(work, matcher)
        energies = synthesize(work, lambda _: matcher, size, self.iterations, report)
        return finish(work, variants, energies, self.blend, self.blend_width)

    def _rooms(
        self, sheets: list[FeatureMap], shape: Sequence[int]
    ) -> tuple[dict[int, list[int]], bool]:
        """The largest usable box of each clip that has one, and whether it spans the frame."""
        shapes = [sheet.usable.shape for sheet in sheets]
        if self.shift != "space-time" and all(each[1:] == shape[1:] for each in shapes):
            whole = [largest_box(s.usable.flatten(1).all(1), s.usable.shape[:1]) for s in sheets]
            if any(whole):
                return {n: [*box, *shape[1:]] for n, box in enumerate(whole) if box}, True
        if self.shift == "time":
            sizes = " and ".join(" x ".join(map(str, each)) for each in shapes)
            raise ValueError(
                f"shift='time' needs {LEAST} whole frames in a row of the output's size, "
                f"{shape[1]} x {shape[2]}, but source is {sizes}; use shift='space-time'"
            )
        boxes = [largest_box(sheet.usable, sheet.usable.shape) for sheet in sheets]
        if not any(boxes):
            raise no_room(shapes, not all(sheet.usable.all() for sheet in sheets))
        return {number: box for number, box in enumerate(boxes) if box}, False


def _pin_ends(work: PatchCanvas, matcher: PatchMatcher) -> None:
    """Lay a patch across the loop's end, and pin its middle frames, which are then the first."""
    length, *sides = matcher.size
    count = max(min(_PINNED, length // 4), 1)
    box = Box.of(((count - length) // 2, 0, 0), matcher.size)
    patch = matcher.choose(box)
    matcher.repeats.record(patch)
    work.fill(patch)
    work.pinned = torch.zeros_like(work.index, dtype=torch.bool)
    # Where other patches will join it in space, it leaves their seams room.
    kept = [
        side if side == whole else side // 2
        for side, whole in zip(sides, work.shape[1:], strict=True)
    ]
    work.pinned[Box.of((0, 0, 0), (count, *kept)).slices] = True
