"""One picture's synthesis: the transformed sources, the pinned start, and the solver's run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._graphcut.element_seams import ElementSeamCost
from torchtex._graphcut.kept_pixels import PlacedSource, join, with_kept
from torchtex._graphcut.patch_size import TextureScale, fitted, largest_box, no_room, squarish
from torchtex._graphcut.placement import PatchMatcher
from torchtex._graphcut.solver import band_for, synthesize
from torchtex._graphcut.tiling import shape_to_solve, stretched
from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.checks.tensors import to_amount
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.solution import finish
from torchtex._ops.cuts.transformed import Transform, TransformedSources, all_transforms
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.periods import Periods
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_FITTING_SHARE = 0.5  # of the largest box, where patches must suit kept pixels or a changing scale
_LARGEST = 1024  # bounds a cut's memory
_SCALES_PER_OCTAVE = 6


class Settings(NamedTuple):
    tileable: tuple[bool, ...]
    placement: str
    patch_size: int | None
    randomness: float
    iterations: int
    seam_cost: str
    mirror: bool
    rotations: tuple[float, ...]
    scales: tuple[float, ...]
    blend: str | None
    blend_width: int | None
    parts: Parts

    def tile_periods(self, structure: TextureScale) -> Periods:
        """The periods that the output's sides must fit: those of one lattice that lies one way."""
        upright = all(angle % 180 == 0 for angle in self.rotations) and set(self.scales) == {1}
        if not (upright and any(self.tileable)) or len(set(structure.periods)) > 1:
            return None, None
        down, across = structure.periods[0]
        return down if self.tileable[0] else None, across if self.tileable[1] else None


class Start(NamedTuple):
    """Each source's kept pixels, if it is laid, and where; `middle` stands for the first mask."""

    keep: Sequence[Tensor | None]
    corners: Sequence[Sequence[int]]
    middle: bool


def grow(
    sources: Sequence[Source],
    shape: Sequence[int],
    start: Start,
    item: int,
    scale_map: Tensor | None,
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    pairs = [
        with_kept(
            _as_laid(source) if keep is not None or (start.middle and not n) else source, keep, item
        )
        for n, (source, keep) in enumerate(zip(sources, start.keep, strict=True))
    ]
    present, keeps = colour_maps([source for source, _ in pairs]), [keep for _, keep in pairs]
    if start.middle:
        keeps[0] = _middle(present[0].usable, start.corners[0], shape, settings.tileable)
    steps = None if scale_map is None else (scale_map.log2() * _SCALES_PER_OCTAVE).round().cpu()
    levels = [0.0] if steps is None else steps.unique().tolist()
    groups = {level: _variants(len(sources), settings, level) for level in levels}
    # The plain sheets come first, so that a source that is laid has the sheet of its own number.
    plain = all_transforms(len(sources))
    chosen = list(dict.fromkeys([*plain, *(each for group in groups.values() for each in group)]))
    sheets = [
        sheet if source.mask is None else sheet._replace(usable=source.mask)
        for sheet, source in zip(present, sources, strict=True)
    ]
    variants = TransformedSources(sheets, chosen, "difference")
    structure = TextureScale(sheets)
    if settings.seam_cost == "gradient":
        variants.source_table.own_cost = ElementSeamCost(
            variants, [structure.element_size] * len(sources)
        )
    laid = any(keep is not None for keep in keeps)
    periods = settings.tile_periods(structure) if steps is None else (None, None)
    work = PatchCanvas(
        variants.source_table,
        shape_to_solve(shape, periods, not laid),
        settings.tileable,
        settings.parts,
    )
    if laid:
        _lay(work, present, keeps, start.corners)
    side_for = _fitting_side if laid or steps is not None else structure.patch_side
    matchers = {
        level: _placer(work, variants, group, side_for, len(levels) == 1, settings, rng)
        for level, group in groups.items()
    }

    def matcher_at(place: Sequence[int]) -> PatchMatcher:
        if steps is None:
            return matchers[0]
        # A box reaches further ahead of its gap than behind it.
        ahead = matchers[steps[_inside(place, shape)].item()].size[0] // 5
        return matchers[steps[_inside([at + ahead for at in place], shape)].item()]

    smallest = [
        min(sides) for sides in zip(*(each.size for each in matchers.values()), strict=True)
    ]
    energies = synthesize(
        work, matcher_at, smallest, settings.iterations, progress, structure.element_size
    )
    solution = finish(work, variants, energies, settings.blend, settings.blend_width)
    if work.shape == tuple(shape):
        return solution
    return stretched(solution, work.source_table.read(work.index), shape)


def _fitting_side(room: int) -> int:
    return round(room * _FITTING_SHARE)


def _as_laid(source: Source) -> Source:
    """A picture that is never to be copied is still laid whole, margin and all."""
    if source.mask is None or source.mask.any():
        return source
    return replace(source, mask=to_amount(source.image).isfinite().all(0))


def _variants(sources: int, settings: Settings, level: float) -> list[Transform]:
    angles = [angle % 360 for angle in settings.rotations]
    scales = [scale * 2 ** (level / _SCALES_PER_OCTAVE) for scale in settings.scales]
    return all_transforms(sources, settings.mirror, angles, scales)


def _placer(
    work: PatchCanvas,
    variants: TransformedSources,
    group: Sequence[Transform],
    side_for: Callable[[int], int],
    runs_on: bool,
    settings: Settings,
    rng: RandomStream,
) -> PatchMatcher:
    rooms = {}
    for variant in group:
        sheet, own = variants.chosen.index(variant), variants.masks[variant.source].shape
        sides = [
            int(side * variant.scale)
            for side in (own[::-1] if variant.degrees % 180 == 90 else own)
        ]
        if room := largest_box(variants.usable[sheet], squarish(sides)):
            rooms[sheet] = room
    if not rooms:
        masked = not all(mask.all() for mask in variants.masks)
        raise no_room([mask.shape for mask in variants.masks], masked, group[0].scale)
    room = [min(sides) for sides in zip(*rooms.values(), strict=True)]
    size = [min(settings.patch_size or min(side_for(side), _LARGEST), side) for side in room]
    size = fitted(size, work.shape, work.wrap)
    return PatchMatcher(
        work, variants, rooms, size, settings.placement, settings.randomness, rng, runs_on
    )


def _middle(
    present: Tensor, corner: Sequence[int], shape: Sequence[int], wrap: Sequence[bool]
) -> Tensor:
    """All but a margin along each border of the source that something will be joined to."""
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


def _lay(
    work: PatchCanvas,
    sheets: Sequence[FeatureMap],
    keeps: Sequence[Tensor | None],
    corners: Sequence[Sequence[int]],
) -> None:
    placed = []
    for number, (sheet, keep, corner) in enumerate(zip(sheets, keeps, corners, strict=True)):
        if keep is not None:
            placed.append(PlacedSource(number, Box.of(corner, keep.shape), sheet.usable, keep))
    for _ in join(work, placed, band_for(2)):
        pass
    assert work.pinned is not None
    for axis in (0, 1):
        tiles = all(
            sheets[each.sheet].wrap[axis] and each.box.size[axis] == work.shape[axis]
            for each in placed
        )
        if work.wrap[axis] and work.shape[axis] > 1 and not tiles:
            _open_border(work, work.pinned, axis)


def _open_border(work: PatchCanvas, pinned: Tensor, axis: int) -> None:
    """Empty the pixels where laid sources meet across a border that wraps, for patches to cover."""
    stuck = pinned.select(axis, 0) & pinned.select(axis, -1)
    if stuck.any():
        borders = ("top and bottom", "left and right")[axis]
        raise ValueError(
            f"tileable cannot be met: keep pins {int(stuck.sum())} pairs of pixels that face each "
            f"other across the {borders} borders; leave a margin free, as keep='middle' does"
        )
    meeting = work.seams(axis).select(axis, -1)
    for end in (0, -1):
        work.index.select(axis, end).masked_fill_(meeting & ~pinned.select(axis, end), -1)


def _inside(place: Sequence[int], shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(min(at, side - 1) for at, side in zip(place, shape, strict=True))
