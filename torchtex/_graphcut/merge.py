"""Pictures joined along their least visible seams."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from torchtex._graphcut import kept_pixels
from torchtex._graphcut.kept_pixels import Keep, Offsets, PlacedSource, check_offsets, keep_masks
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.seam_cost import SEAM_COSTS
from torchtex._ops.cuts.solution import blend_reach, check_blend, to_solution
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public


@public
class GraphcutMerge(Method):
    """Overlapping pictures, joined along the seams where they differ least.

    This is the interactive merging of Kwatra et al. 2003 (Section 6B). The output is the smallest
    rectangle that holds all the pictures. Where none reaches, it is 0 and `source_index` is -1. The
    result's `energy` is the seams' cost per pixel after each picture is added; three or more
    pictures are each added twice.

    Args:
        seam_cost: `"difference"` looks for equal colours (Equation 1). `"gradient"` also lets seams
            follow edges, which hide them (Equation 5).
        band: Find each seam coarse to fine, refining it within this many pixels. `None` finds the
            very best seam, many times more slowly.
        blend: `"feather"` or `"spline"` mixes the pictures near a seam.
        blend_width: How far the blend reaches from a seam; by default 4 or 32 pixels.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> a, b = torch.rand(2, 3, 20, 30)
    >>> tt.GraphcutMerge()([a, b], offsets=[(0, 0), (0, 20)]).texture.shape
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
        """Merge the pictures.

        Args:
            source: A list of pictures `(C, H, W)` of any sizes, or of batches.
            keep: For each picture, `None` or a mask `(H, W)` that is True or 1 where the output
                must be that picture. It is an error for two to claim one pixel.
            offsets: The (row, column) of each picture's top left corner; by default all (0, 0).
            control: A map `(K, H, W)` of each picture, to be copied into the result's `control`.
            source_mask: For cut-out pictures, masks `(H, W)` that are True or 1 on their pixels.
            generator: Accepted as by the other modules, though a merge is not random.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The merged picture, with where each pixel came from and its `seams`.
        """
        masks = keep_masks(keep, Inputs.images_of(source))
        inputs = Inputs(source, control, source_mask, *masks)
        corners = [(0, 0)] * len(masks) if offsets is None else check_offsets(offsets, len(masks))
        boxes = [Box.of(at, x.shape[-2:]) for at, x in zip(corners, inputs.images, strict=True)]
        frame = reduce(Box.union, boxes)
        check_pixels("the merged picture", *frame.size)
        boxes = [box.moved(frame.start, -1) for box in boxes]

        def solve(item: int, sources: list[Source], _: RandomStream, report: Progress) -> Solution:
            keeps = [kept_pixels.item_mask(each, item) for each in masks]
            return self._solve(sources, keeps, boxes, frame.size, report)

        solutions = inputs.solve(solve, generator or torch.Generator(), progress)
        return inputs.render(Synthesis, solutions, (False, False))

    def _solve(
        self,
        sources: Sequence[Source],
        keeps: Sequence[Tensor | None],
        boxes: Sequence[Box],
        shape: Sequence[int],
        report: Progress,
    ) -> Solution:
        present = colour_maps(list(map(kept_pixels.with_kept_pixels, sources, keeps)))
        colours = [each._replace(wrap=(False, False)) for each in present]
        canvas = PatchCanvas(TransformedSources(colours, (), self.seam_cost), shape, self._parts())
        placed = [
            PlacedSource(n, box, each.usable, each.usable & (False if keep is None else keep))
            for n, (box, each, keep) in enumerate(zip(boxes, colours, keeps, strict=True))
        ]
        energies, margin = [], blend_reach(self.blend, self.blend_width)
        for _ in kept_pixels.merge_sources(canvas, placed, self.band, margin):
            energies.append(canvas.seam_costs().mean())
            report(len(energies) / (2 * len(placed) + 1))
        return to_solution(canvas, energies, self.blend, self.blend_width)
