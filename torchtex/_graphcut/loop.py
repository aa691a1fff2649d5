"""A clip made to loop: its best transitions, then a seam surface in a window around each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtex._graphcut.clips import Clips
from torchtex._graphcut.solver import band_for
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Maps, Progress, Solution, Source, Sources
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.solution import check_blend, finish
from torchtex._ops.cuts.source_table import SEAM_COSTS, SourceTable
from torchtex._ops.cuts.transformed import Transform, TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box, block_sums
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public

_PREVIEW = 2**11  # pixels of a frame when transitions are compared
_FIRSTS = 256  # places at which a loop may begin; with all, time would grow as the length squared
_MOTION = 9  # frames compared at a transition, so that the motion matches too


class Transition(NamedTuple):
    """In a window that starts at frame `first`, the clip jumps back by `length` frames."""

    first: int
    length: int


@public
class VideoLoop(Method):
    """A part of a clip that loops, each pixel jumping back at its own best moment.

    Transitions are found by comparing frames (Schödl et al. 2000), and the best few are cut in
    space and time (Kwatra et al. 2003, Section 7A). `energy` is the seam's cost per pixel. The
    items of a batch share the length that suits the first.

    Args:
        frames: The loop's length; by default the one that joins best, of at least `min_frames`.
        min_frames: By default a third of the clip.
        seam_frames: The frames that the seam may span; at most a third of the clip.
        transitions: How many are tried, at a low resolution.
        seam_cost: `"difference"` (Equation 1), or `"gradient"` (Equation 5), which can leave a
            notch in a moving outline.
        blend: `"feather"` or `"spline"` mixes the two parts near the seam.
        blend_width: How far from it, in pixels and frames.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> VideoLoop(frames=8)(torch.rand(12, 3, 16, 16)).texture.shape
    torch.Size([8, 3, 16, 16])
    """

    _PARTS = ("expansion",)

    def __init__(
        self,
        frames: int | None = None,
        *,
        min_frames: int | None = None,
        seam_frames: int = 60,
        transitions: int = 6,
        seam_cost: str = "difference",
        blend: str | None = None,
        blend_width: int | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.frames = None if frames is None else settings.whole("frames", frames, 2)
        self.min_frames = (
            None if min_frames is None else settings.whole("min_frames", min_frames, 2)
        )
        if frames is not None and min_frames is not None:
            raise ValueError(f"frames ({frames}) fixes the length; leave min_frames out")
        self.seam_frames = settings.whole("seam_frames", seam_frames, 2)
        self.transitions = settings.whole("transitions", transitions)
        self.seam_cost = settings.choice("seam_cost", seam_cost, SEAM_COSTS)
        self.blend, self.blend_width = check_blend(blend, blend_width)
        self._add_parts(expansion=expansion)

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Loop a clip `(T, C, H, W)`, or a batch of them.

        Args:
            source: The clip.
            control: A map of each frame to carry along, as `control` of the result.
            generator: Taken for likeness with the other modules; a loop draws nothing.
            progress: Called with the share of the work done, from 0 to 1.
        """
        clips = Clips(source, control, None)
        if len(clips.shapes) > 1:
            raise ValueError(f"source has {len(clips.shapes)} clips, but a loop is made from one")
        count = clips.shapes[0][0]
        least = self.frames or self.min_frames or max(count // 3, 2)
        if count < least + 2:
            raise ValueError(
                f"source has {count} frames, but a loop of {least} needs {least + 2}; use a longer "
                "clip or ask for fewer frames"
            )
        window = max(min(self.seam_frames, count // 3, count - least, least), 2)
        lengths = [range(least, least + 1 if self.frames else count - window + 1)]

        def solve(_: int, sources: list[Source], rng: RandomStream, report: Progress) -> Solution:
            solution = self._solve(clips.sheets(sources)[0], lengths[0], window, report)
            lengths[0] = range(len(solution.source_index), len(solution.source_index) + 1)
            return solution

        solutions = clips.solve(
            solve, torch.Generator() if generator is None else generator, progress
        )
        return clips.render(Synthesis, solutions, (True, False, False))

    def _solve(self, clip: FeatureMap, lengths: range, window: int, report: Progress) -> Solution:
        sides, parts = clip.usable.shape[1:], self._parts()
        step = max(round(math.sqrt(sides.numel() / _PREVIEW)), 1)
        block = [min(step, side) for side in sides]
        preview = block_sums(clip.features, block) / math.prod(block)
        source_table = SourceTable([preview], self.seam_cost)
        tried = best_transitions(preview, lengths, window, self.transitions)
        costs = torch.stack(
            [splice(source_table, each, window, parts).seam_costs().sum() for each in tried]
        )
        report(0.2)
        variants = TransformedSources([clip], [Transform(0)], self.seam_cost)
        work = splice(variants.source_table, tried[int(costs.argmin())], window, parts)
        report(0.9)
        return finish(work, variants, [work.seam_costs().mean()], self.blend, self.blend_width)


def best_transitions(clip: Tensor, lengths: range, window: int, count: int) -> list[Transition]:
    """The jumps in `(C, T, H, W)` whose frames differ least in the middle of their window."""
    frames, span = clip.transpose(0, 1).flatten(1), min(_MOTION, window)
    places = len(frames) - lengths[0] - window + 1
    step = -(-places // _FIRSTS)
    firsts = torch.arange(0, places, step, device=clip.device)
    jumps = torch.arange(lengths.start, lengths.stop, device=clip.device)[:, None]
    compared = torch.arange(span, device=clip.device)[:, None] + firsts + (window - span) // 2
    earlier, rows = compared.unique(return_inverse=True)
    distances = torch.cdist(frames[earlier], frames).square_()
    costs = distances.new_zeros(len(jumps), len(firsts))
    for row, frame in zip(rows, compared, strict=True):
        costs += distances[row, (frame + jumps).clamp_(max=len(frames) - 1)]
    table = costs.masked_fill_(firsts + jumps + window > len(frames), torch.inf).cpu().numpy()
    found: list[Transition] = []
    while len(found) < count and table.min() < math.inf:
        # Of equals, the longest loop.
        row, first = divmod(table.size - 1 - int(table.ravel()[::-1].argmin()), table.shape[1])
        found.append(Transition(first * step, lengths[row]))
        alike = Box.of((row - 2, first - window // 2 // step), (5, window // step + 1))
        table[alike.clipped(table.shape).slices] = math.inf
    return found


def splice(
    source_table: SourceTable, transition: Transition, window: int, parts: Parts
) -> PatchCanvas:
    """The loop, whose first `window` frames go from the clip's later part to its earlier one."""
    (first, length), sides = transition, source_table.shapes[0][1:]
    work = PatchCanvas(source_table, (length, *sides), (True, False, False), parts)
    work.fill(Patch(0, (-first, 0, 0), Box.of((0, 0, 0), work.shape)))
    change = torch.zeros(window, *sides, device=source_table.device, dtype=torch.float32)
    change[0], change[-1] = -torch.inf, torch.inf
    later = Patch(0, (-first - length, 0, 0), Box.of((0, 0, 0), change.shape))
    work.add(later, band_for(3), change)
    return work
