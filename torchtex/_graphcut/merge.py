"""Pictures joined along their least visible seams."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from torchtex._graphcut.kept_pixels import (
    Keep,
    Offsets,
    PlacedSource,
    check_offsets,
    join,
    keep_masks,
    with_kept,
)
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Progress, Solution, Source, Sources
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.solution import blend_reach, check_blend, finish
from torchtex._ops.cuts.source_table import SEAM_COSTS
from torchtex._ops.cuts.transformed import TransformedSources, all_transforms
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public


@public
class GraphcutMerge(Method):
    """PlacedSource pictures, joined where they differ least (Kwatra et al. 2003, Section 6B).

    The output is the smallest rectangle that holds them all. Where none reaches, it is 0 and
    `source_index` is -1. `energy` is the seams' cost per pixel after each picture is laid;
    three or more are laid twice.

    Args:
        seam_cost: `"gradient"` (Equation 5) also lets seams follow edges; `"difference"` (Equation
            1) looks for equal colours alone.
        band: Find each seam coarse to fine, within this many pixels; `None` is exact, and slow.
        blend: `"feather"` or `"spline"` mixes the pictures near a seam.
        blend_width: How far from a seam, in pixels: 4 for feathering and 32 for the spline.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> a, b = torch.rand(2, 3, 20, 30)
    >>> GraphcutMerge()([a, b], offsets=[(0, 0), (0, 20)]).texture.shape
    torch.Size([3, 20, 50])
    """

    _PARTS = ("expansion",)

    def __init__(
        self,
        *,
        seam_cost: str = "gradient",
        band: int | None = 8,
        blend: str | None = None,
        blend_width: int | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.seam_cost = settings.choice("seam_cost", seam_cost, SEAM_COSTS)
        self.band = None if band is None else settings.whole("band", band)
        self.blend, self.blend_width = check_blend(blend, blend_width)
        self._add_parts(expansion=expansion)

    def forward(
        self,
        source: Sources,
        keep: Keep | None = None,
        *,
        offsets: Offsets | None = None,
        control: Maps | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Merge a list of pictures `(C, H, W)`, or of batches.

        Args:
            source: The pictures, of any sizes.
            keep: For each, `None` or a mask of its size: True or 1 where the output must be that
                picture. Two that claim one pixel are an error.
            offsets: The (row, column) of each one's top left corner; by default all (0, 0).
            control: Maps to carry along, as `control` of the result.
            source_mask: True or 1 where a picture has pixels; for one that is cut out.
            generator: Taken for likeness with the other modules; a merge draws nothing.
            progress: Called with the share of the work done, from 0 to 1.
        """
        masks = keep_masks(keep, Inputs.images_of(source))
        inputs = Inputs(source, control, source_mask, *masks)
        corners = [(0, 0)] * len(masks) if offsets is None else check_offsets(offsets, len(masks))
        boxes = [Box.of(at, x.shape[-2:]) for at, x in zip(corners, inputs.images, strict=True)]
        frame = reduce(Box.union, boxes)
        check_pixels("the merged picture", *frame.size)
        boxes = [box.moved(frame.start, -1) for box in boxes]

        def solve(item: int, sources: list[Source], _: RandomStream, report: Progress) -> Solution:
            pairs = [with_kept(*pair, item) for pair in zip(sources, masks, strict=True)]
            present, keeps = zip(*pairs, strict=True)
            return self._solve(present, keeps, boxes, frame.size, report)

        solutions = inputs.solve(
            solve, torch.Generator() if generator is None else generator, progress
        )
        return inputs.render(Synthesis, solutions, (False, False))

    def _solve(
        self,
        sources: Sequence[Source],
        keeps: Sequence[Tensor | None],
        boxes: Sequence[Box],
        shape: Sequence[int],
        report: Progress,
    ) -> Solution:
        sheets = [sheet._replace(wrap=(False, False)) for sheet in colour_maps(sources)]
        variants = TransformedSources(sheets, all_transforms(len(sheets)), self.seam_cost)
        work = PatchCanvas(variants.source_table, shape, (False, False), self._parts())
        placed = [
            PlacedSource(n, box, sheet.usable, sheet.usable & (False if keep is None else keep))
            for n, (box, sheet, keep) in enumerate(zip(boxes, sheets, keeps, strict=True))
        ]
        energies = []
        for _ in join(work, placed, self.band, blend_reach(self.blend, self.blend_width)):
            energies.append(work.seam_costs().mean())
            report(len(energies) / (2 * len(placed) + 1))
        return finish(work, variants, energies, self.blend, self.blend_width)
