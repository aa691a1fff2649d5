"""New texture from patches of a source, joined by graph cuts."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Literal

import torch
from torch import Tensor, nn

from torchtex._graphcut.grid.solver import grow
from torchtex._graphcut.image_solver import Layout, synthesize_image
from torchtex._graphcut.kept_pixels import Keep, Offsets, check_offsets, item_mask, keep_masks
from torchtex._graphcut.patch_size import TextureScale
from torchtex._graphcut.placement import PLACEMENTS
from torchtex._graphcut.settings import Settings
from torchtex._graphcut.tiling import own_tile_shape
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources, item_of
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch, fit_map
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.checks.tensors import check_tensor
from torchtex._ops.cuts.seam_cost import SEAM_COSTS
from torchtex._ops.cuts.solution import check_blend
from torchtex._ops.cuts.transformed import transformed_shape
from torchtex._ops.execution import solving
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public


@public
class GraphcutSynthesis(Method):
    """A texture of any size, made of large patches of a source that are joined by graph cuts.

    This is the method of Kwatra et al. 2003. Each patch is chosen to match what it overlaps
    (Equations 2 to 4), and is cut along its least visible seam (Equation 1). It suits textures that
    look alike everywhere. The result's `energy` is the seams' cost per pixel once the picture is
    covered, and after each iteration.

    Args:
        size: The output's side, or `(height, width)`; by default the first source's. A tile of a
            lattice, such as bricks, is cut down to whole periods instead, with a warning.
        tileable: Make the output repeat seamlessly; one flag, or one each for the vertical and the
            horizontal. Without `size`, the source itself is made to tile, and its middle is kept.
            With one, a lattice is stretched to fit, and a warning names a size that suits it.
        placement: How a patch is chosen. `"sub-patch"` compares a box that overlaps the picture so
            far (Equation 4), `"entire-patch"` compares all that the whole source would overlap
            (Equation 2), and `"random"` compares nothing.
        patch_size: The greatest side of that box; by default half of the source's side or more,
            to suit its elements. Smaller patches repeat less, and make more seams.
        randomness: `k` in Equation 3. Higher takes worse matches more often.
        iterations: Rounds in which further patches are tried over the worst seams.
        seam_cost: `"gradient"` leads seams along the outlines of elements, and through the
            smoothest parts of a grain. `"difference"` only looks for equal colours (Equation 1).
        mirror: Also use each source mirrored left to right.
        rotations: The angles to use, in degrees counter-clockwise. Quarter turns copy pixels, and
            others resample them.
        scales: The enlargements to use.
        blend: `"feather"` or `"spline"` mixes the patches near a seam (Section 5).
        blend_width: How far the blend reaches from a seam; by default 4 or 32 pixels.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> tile = tt.GraphcutSynthesis(size=(48, 80), tileable=True)(torch.rand(3, 32, 32))
    >>> tile.texture.shape
    torch.Size([3, 48, 80])
    """

    _PARTS = ("ssd", "expansion")

    def __init__(
        self,
        size: Size | None = None,
        *,
        tileable: Wrap = False,
        placement: str = "sub-patch",
        patch_size: int | None = None,
        randomness: float = 0.01,
        iterations: int = 1,
        seam_cost: str = "gradient",
        mirror: bool = False,
        rotations: Sequence[float] = (0,),
        scales: Sequence[float] = (1,),
        blend: str | None = None,
        blend_width: int | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.size = None if size is None else settings.height_width("size", size)
        self.tileable = settings.per_axis("tileable", tileable)
        self.placement = settings.choice("placement", placement, PLACEMENTS)
        self.patch_size = (
            None if patch_size is None else settings.whole("patch_size", patch_size, 4)
        )
        self.randomness = settings.amount("randomness", randomness)
        self.iterations = settings.whole("iterations", iterations, 0)
        self.seam_cost = settings.choice("seam_cost", seam_cost, SEAM_COSTS)
        self.mirror = settings.flag("mirror", mirror)
        self.rotations = settings.numbers("rotations", rotations)
        self.scales = settings.numbers("scales", scales)
        _check_scales("scales", min(self.scales), max(self.scales))
        self.blend, self.blend_width = check_blend(blend, blend_width)
        self._add_parts(expansion=expansion)

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        source_mask: Maps | None = None,
        keep: Keep | Literal["middle"] | None = None,
        offsets: Offsets | None = None,
        scale_map: Tensor | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Synthesize a texture.

        Args:
            source: A picture `(C, H, W)`, a batch, an earlier result, or a list of those.
            control: A map `(K, H, W)` of each source. It steers nothing, and is copied along with
                the pixels into the result's `control`.
            source_mask: `(H, W)`: True or 1 where the source may be copied.
            keep: For each source, `None` or a mask of its size. A source with a mask is placed on
                the output first, and its marked pixels stay exactly, even outside `source_mask`.
                `"middle"` keeps the first source but for a margin in which seams can hide.
            offsets: The (row, column) at which each source is placed; by default it is centred.
            scale_map: Floats `(h, w)`: how much to enlarge the source at each place of the output.
                It should be smooth, like a ramp for perspective. It sets the size if `size` is not.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The texture `(C, *size)`, with where each pixel came from and its `seams`.
        """
        images = Inputs.images_of(source)
        if scale_map is not None:
            scale_map = _checked_scale_map(scale_map, self.size)
        shape = self.size or tuple((images[0] if scale_map is None else scale_map).shape[-2:])
        own_tile = keep is None and self.size is None and scale_map is None and any(self.tileable)
        keep = "middle" if own_tile else keep
        middle = isinstance(keep, str) and bool(settings.choice("keep", keep, ["middle"]))
        masks = keep_masks(None if isinstance(keep, str) else keep, images)
        inputs = Inputs(source, control, source_mask, scale_map, *masks)
        if offsets is not None and keep is None:
            raise ValueError("offsets place the sources that keep names; pass keep as well")
        chosen = self._settings(Settings)
        if keep is None and scale_map is None and self.placement != "entire-patch":
            solutions = _grown(inputs, shape, chosen, generator, progress)
            return inputs.render(Synthesis, solutions, self.tileable)
        if own_tile and offsets is None:
            with solving(inputs.device):
                periods = [chosen.tile_periods(TextureScale(colour_maps(x))) for x in inputs.items]
            shape = own_tile_shape(shape, periods)
        centred = [((shape[0] - x.shape[-2]) // 2, (shape[1] - x.shape[-1]) // 2) for x in images]
        corners = centred if offsets is None else check_offsets(offsets, len(images))

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            layout = Layout(shape, [item_mask(each, item) for each in masks], corners, middle)
            scales = None if scale_map is None else item_of(scale_map, item)[0]
            return synthesize_image(sources, layout, scales, chosen, rng, report)

        return inputs.render(Synthesis, inputs.solve(solve, generator, progress), self.tileable)


def _grown(
    inputs: Inputs,
    shape: Sequence[int],
    chosen: Settings,
    generator: torch.Generator | None,
    progress: Progress | None,
) -> Solution | list[Solution]:
    """Run the grid's solver, which takes a whole batch at once unless the seams are blended."""

    def together(_: object, sources: list[Source], rng: RandomStream, report: Progress) -> Solution:
        return grow(sources, shape, chosen, rng, report)

    def alone(item: int, _: object, rng: RandomStream, report: Progress) -> Solution:
        return grow(inputs.sources_of([item]), shape, chosen, rng, report)

    if chosen.blend is not None:
        return inputs.solve(alone, generator, progress)
    # The transformed sources are packed one below another, in a table as wide as the widest.
    pairs = product(inputs.stacked, chosen.transforms(1, 0))
    heights, widths = zip(*(transformed_shape(x.shape, each) for x, each in pairs), strict=True)
    copies = sum(heights) * max(widths) - sum(math.prod(each.shape) for each in inputs.stacked)
    return inputs.solve_together(together, generator, progress, math.prod(shape) + max(copies, 0))


def _checked_scale_map(scale_map: Tensor, size: Sequence[int] | None) -> Tensor:
    check_tensor("scale_map", scale_map, MAP_LAYOUTS)
    check_pixels("scale_map", *scale_map.shape[-2:])
    if not scale_map.is_floating_point() or as_batch(scale_map).shape[1] != 1:
        raise TypeError(
            f"scale_map must be one channel of floats, got {scale_map.dtype} of shape "
            f"{tuple(scale_map.shape)}"
        )
    scale_map = scale_map.detach().float()
    _check_scales("scale_map", *torch.stack(scale_map.aminmax()).tolist())
    return scale_map if size is None else fit_map("scale_map", scale_map, size, "size")


def _check_scales(name: str, least: float, most: float) -> None:
    if not 1 / 16 <= least <= most <= 16:
        raise ValueError(f"{name} runs from {least:g} to {most:g}; keep it from 1/16 to 16")
