"""Graphcut synthesis of one picture, patch by patch: round kept pixels, or under a scale map."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._graphcut.element_seams import ElementSeamCost
from torchtex._graphcut.kept_pixels import PlacedSource, merge_sources, with_kept_pixels
from torchtex._graphcut.patch_size import LARGEST_PATCH, TextureScale, common_room
from torchtex._graphcut.placement import PatchMatcher
from torchtex._graphcut.settings import SCALES_PER_OCTAVE, Settings
from torchtex._graphcut.solver import default_band, synthesize
from torchtex._graphcut.tiling import shape_to_solve, stretched
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.solution import to_solution
from torchtex._ops.cuts.transformed import Transform, TransformedSources, all_transforms
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream


class Layout(NamedTuple):
    """The output's `shape`, and the sources that are placed on it before any patch.

    Attributes:
        keep: For each source, its kept pixels `(h, w)`, or `None` if it is not placed.
        corners: Where each source's top left pixel would lie.
        keep_middle: Place the first source, and keep all of it but a margin.
    """

    shape: Sequence[int]
    keep: Sequence[Tensor | None]
    corners: Sequence[Sequence[int]]
    keep_middle: bool


def synthesize_image(
    sources: Sequence[Source],
    layout: Layout,
    scale_map: Tensor | None,
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """One item of `GraphcutSynthesis`. `scale_map` is `(H, W)`."""
    colours, placed = _placed_sources(sources, layout, settings.tileable)
    texture = TextureScale(colours)
    level_map = None if scale_map is None else (scale_map.log2() * SCALES_PER_OCTAVE).round().cpu()
    levels = [0.0] if level_map is None else level_map.unique().tolist()
    groups = [settings.transforms(len(sources), level) for level in levels]
    # The identities come first, so that a placed source has its own number in the table.
    transforms = dict.fromkeys(sum(groups, all_transforms(len(sources))))
    table = TransformedSources(colours, list(transforms))
    if settings.seam_cost == "gradient":
        table.custom_cost = ElementSeamCost(table, [texture.element_size] * len(sources))
    periods = settings.tile_periods(texture) if scale_map is None else (None, None)
    shape = shape_to_solve(layout.shape, periods, may_stretch=not placed)
    canvas = PatchCanvas(table, shape, settings.parts, settings.tileable)
    if placed:
        _place(canvas, placed, colours)
    # Patches that must fit kept pixels or a changing scale need more freedom to move.
    side_for = texture.patch_side if not placed and scale_map is None else lambda n: round(n / 2)
    matchers = [_matcher(canvas, group, side_for, settings, rng) for group in groups]
    for matcher in matchers:
        matcher.extendable = len(levels) == 1  # an extended patch would overrun its scale

    def matcher_at(place: Sequence[int]) -> int:
        return 0 if level_map is None else _level_at(level_map, levels, matchers, place)

    energies = synthesize(matchers, texture.element_size, settings.iterations, progress, matcher_at)
    solution = to_solution(canvas, energies, settings.blend, settings.blend_width)
    if shape == tuple(layout.shape):
        return solution
    return stretched(solution, table.read(canvas.index), layout.shape)


def _level_at(
    level_map: Tensor, levels: list[float], matchers: list[PatchMatcher], place: Sequence[int]
) -> int:
    """The number of the level for a box over `place`, whose middle lies somewhat beyond that."""

    def at(ahead: int) -> int:
        row, column = (min(x + ahead, n - 1) for x, n in zip(place, level_map.shape, strict=True))
        return levels.index(level_map[row, column].item())

    return at(matchers[at(0)].size[0] // 5)


def _matcher(
    canvas: PatchCanvas,
    transforms: Sequence[Transform],
    side_for: Callable[[int], int],
    settings: Settings,
    rng: RandomStream,
) -> PatchMatcher:
    """A matcher for the transformed sources that hold a patch, of a size that they all hold."""
    sources, room = common_room(canvas.sources, transforms)
    size = [min(settings.patch_size or min(side_for(side), LARGEST_PATCH), side) for side in room]
    return PatchMatcher(canvas, sources, size, rng, settings.placement, settings.randomness)


def _placed_sources(
    sources: Sequence[Source], layout: Layout, wrap: Sequence[bool]
) -> tuple[list[FeatureMap], list[PlacedSource]]:
    """The sources' colours, usable where patches may copy them, and the sources that are placed."""
    present = []
    for number, (source, keep) in enumerate(zip(sources, layout.keep, strict=True)):
        is_placed = keep is not None or (layout.keep_middle and number == 0)
        if is_placed and source.mask is not None and not source.mask.any():
            # A picture that no patch may copy is still placed whole.
            source = replace(source, mask=to_amount(source.image).isfinite().all(0))
        present.append(with_kept_pixels(source, keep))
    colours, placed = colour_maps(present), []
    for number, (keep, corner) in enumerate(zip(layout.keep, layout.corners, strict=True)):
        mask = colours[number].usable
        if layout.keep_middle and number == 0:
            keep = _middle(mask, corner, layout.shape, wrap)
        if keep is not None:
            placed.append(PlacedSource(number, Box.of(corner, keep.shape), mask, keep))
        colours[number] = colours[number]._replace(usable=sources[number].usable())
    return colours, placed


def _middle(
    present: Tensor, corner: Sequence[int], shape: Sequence[int], wrap: Sequence[bool]
) -> Tensor:
    """The `present` pixels, less a margin for seams along each border that patches will join."""
    keep = present.clone()
    for axis, (side, first) in enumerate(zip(present.shape, corner, strict=True)):
        margin = -(-side // (4 if wrap[axis] else 6))
        low = max(first, 0) + margin * (first > 0 or wrap[axis])
        high = min(first + side, shape[axis]) - margin * (first + side < shape[axis] or wrap[axis])
        places = torch.arange(side, device=keep.device) + first
        keep &= ((places >= low) & (places < high)).unsqueeze(1 - axis)
    if not keep.any() and min(shape) > 2:
        raise ValueError(
            f"keep='middle' keeps nothing of the source at {tuple(corner)}; move it onto the "
            "output, or give a size and no keep for a new texture"
        )
    return keep


def _place(canvas: PatchCanvas, placed: list[PlacedSource], colours: list[FeatureMap]) -> None:
    """Merge the placed sources, but leave their seams across a tile's borders empty for patches."""
    list(merge_sources(canvas, placed, default_band(2)))
    pinned = canvas.pinned
    assert pinned is not None
    for axis, side in enumerate(canvas.shape):
        tiles = all(colours[x.source].wrap[axis] and x.box.size[axis] == side for x in placed)
        if not canvas.wrap[axis] or side == 1 or tiles:
            continue
        if facing := int((pinned.select(axis, 0) & pinned.select(axis, -1)).sum()):
            borders = ("top and bottom", "left and right")[axis]
            raise ValueError(
                f"tileable cannot be met: keep pins {facing} pairs of pixels that face each other "
                f"across the {borders} borders; leave a margin free, as keep='middle' does"
            )
        seam = canvas.seams(axis).select(axis, -1)
        for end in (0, -1):
            canvas.index.select(axis, end).masked_fill_(seam & ~pinned.select(axis, end), -1)
