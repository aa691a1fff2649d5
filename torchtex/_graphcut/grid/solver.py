"""Growing a batch of pictures from nothing: choose all patches, join them, and repair the seams."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtex._graphcut.grid.joining import Joiner
from torchtex._graphcut.grid.layout import Axis, Grid
from torchtex._graphcut.grid.matching import BatchMatcher
from torchtex._graphcut.grid.repair import Repairer, Seams
from torchtex._graphcut.grid.table import BatchTable
from torchtex._graphcut.grid.wavefront import choose_patches
from torchtex._graphcut.patch_size import TextureScale, common_room, largest_side
from torchtex._graphcut.settings import Settings
from torchtex._graphcut.tiling import shape_to_solve, stretched
from torchtex._ops.batches import group_by, pick
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.solution import to_solution
from torchtex._ops.cuts.source_table import take_columns
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._ops.results.sampling import SamplingMap

_ASPECT = 1.5  # the most of a box from an oblong source; more makes fewer seams, but repeats more
_SLACK = 1.5  # elements by which a box can move in its source; more matches better, with more seams
_REPAIRS = 0.3  # in a round, for each patch of the grid; more is slower, and gains little


def grow(
    sources: Sequence[Source],
    shape: Sequence[int],
    settings: Settings,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """A batch's solution. With a blend, it must be a batch of one, and gets that item's."""
    colours = colour_maps(sources)
    needs_periods = settings.patch_size is None or any(settings.tileable)
    textures = TextureScale.of_batch(colours, needs_periods)
    groups = group_by(shape_to_solve(shape, settings.tile_periods(x), True) for x in textures)
    parts: list[Solution] = []
    for solved, items in groups.items():
        own = [each._replace(features=pick(each.features, items)) for each in colours]
        canvases = Canvases(own, [textures[item] for item in items], solved, settings)
        canvases.fill(rng.branch(items), lambda done: progress((len(parts) + done) / len(groups)))
        parts.append(canvases.solution(shape))
    return parts[0] if settings.blend else Solution.merged(list(groups.values()), parts)


class Canvases:
    """The pictures of a batch's items, which have one shape."""

    def __init__(
        self,
        colours: Sequence[FeatureMap],
        textures: Sequence[TextureScale],
        shape: Sequence[int],
        settings: Settings,
    ) -> None:
        self._settings, self._shape = settings, tuple(shape)
        sizes = [each.element_size for each in textures]
        transforms = list(dict.fromkeys(settings.transforms(len(colours), 0)))
        by_elements = settings.seam_cost == "gradient"
        self._table = BatchTable(colours, transforms, sizes if by_elements else None)
        room = common_room(self._table.sources, transforms, _ASPECT)[1]
        wanted, sides = settings.patch_size, zip(room, shape, strict=True)
        self._largest = [min(wanted or largest_side(n), n, side) for n, side in sides]
        self._grids: list[Grid] = []
        self._repairs: list[tuple[list[Box], Tensor]] = []
        for texture in textures:
            boxes = (wanted or texture.patch_side(n, [a], _SLACK) for a, n in enumerate(room))
            layout = partial(Axis.of, element_size=texture.element_size)
            self._grids.append(Grid(*map(layout, shape, settings.tileable, boxes, room)))

    def cover(self, rng: RandomStream, progress: Progress = lambda _: None) -> BatchMatcher:
        """Choose the patches and join them. Returns the matcher, which can choose further ones."""
        settings, table, largest = self._settings, self._table, self._largest
        randomness = None if settings.placement == "random" else settings.randomness
        matcher = BatchMatcher(table, largest, randomness, settings.parts, rng)
        self._corners = choose_patches(matcher, self._grids, largest, lambda x: progress(x / 3))
        self._index = Joiner(table, largest, settings.parts).picture(self._grids, self._corners)
        return matcher

    def sampling_map(self) -> SamplingMap:
        """Where the pixels `(B, H, W)` read, with any axis of coordinates before the batch's."""
        firsts = self._table.firsts.int().view(-1, 1, 1)
        return self._table.sources.sampling_map(self._index - firsts)

    def fill(self, rng: RandomStream, progress: Progress) -> None:
        """Cover the pictures, and repair their seams."""
        settings, table, largest = self._settings, self._table, self._largest
        share = 1 / (1.1 + settings.iterations / 5)
        matcher = self.cover(rng, lambda done: progress(done * share))
        self._seams = Seams.of(table, self._index, settings.tileable)
        self._energies = [self._seams.energy()]
        progress(share)
        if not settings.iterations:
            return
        repairer = Repairer(matcher, largest, settings.parts)
        counts = [math.ceil(_REPAIRS * math.prod(grid.shape)) for grid in self._grids]
        for number in range(settings.iterations):
            repairer.repair(self._index, self._seams, counts)
            self._seams = Seams.of(table, self._index, settings.tileable)
            self._energies.append(self._seams.energy())
            progress(share * (1 + (number + 1) / 5))
        self._repairs = repairer.laid

    def solution(self, shape: Sequence[int]) -> Solution:
        """The pictures, stretched to `shape`."""
        solution = self._blended() if self._settings.blend else self._copied()
        if self._shape == tuple(shape):
            return solution
        pictures = take_columns(self._table.colours, self._index).unbind(1)
        if self._settings.blend:
            return stretched(solution, pictures[0], shape)
        items = [stretched(solution.item(n), each, shape) for n, each in enumerate(pictures)]
        return Solution.stacked(items)

    def _copied(self) -> Solution:
        extras = {
            name: each if each.ndim == 3 else each.transpose(0, 1).contiguous()
            for name, each in self.sampling_map()._asdict().items()
            if each is not None
        }
        source_index, coords = extras.pop("source_index"), extras.pop("coords")
        energy = torch.stack(self._energies, 1)
        level = torch.zeros_like(energy, dtype=torch.int64)
        return Solution(source_index, coords, energy, level, extras | {"seams": self._seams.mask})

    def _blended(self) -> Solution:
        """The only item's solution, with its blend."""
        settings, table = self._settings, self._table
        canvas = PatchCanvas(table.sources, self._shape, settings.parts, settings.tileable)
        canvas.index = self._index[0]
        for boxes, corners in [(self._grids[0].boxes(), self._corners), *self._repairs]:
            sources = table.source_at(corners[:, 0]).tolist()
            for box, corner, source in zip(boxes, corners.tolist(), sources, strict=True):
                offset = np.subtract(box.start, corner) + table.boxes[source].start
                reached = box.grown(max(axis.reach for axis in self._grids[0]))
                canvas.patches.append(Patch(source, tuple(offset.tolist()), reached))
        energies = [each[0] for each in self._energies]
        return to_solution(canvas, energies, settings.blend, settings.blend_width)
