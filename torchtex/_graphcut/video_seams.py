"""A video that was solved on a preview, enlarged, with its seams cut again at full resolution."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from operator import mul
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.preview import ClipColours
from torchtex._graphcut.solver import default_band
from torchtex._ops.checks.maps import copy_pixels
from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.solution import to_solution
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import erode

_REACH = 1  # frames by which a seam may move; more finds cheaper seams, more slowly
_TILE_PIXELS = 2**17  # in one cut; more take more memory, and fewer more calls
_OVERLAP = 3  # pixels that a cut sees beyond its tile; more is slower, and joins the tiles better


class _Piece(NamedTuple):
    """A clip and an offset, their `colours` in a `box` of a tile, and where they may show there."""

    label: list[int]
    box: Box
    colours: FeatureMap
    allowed: Tensor


class EnlargedVideo:
    """For each pixel of a video, its clip and its *offset*: its own place less the one it copies.

    It starts as the `preview`, each pixel of which is a square `cell`. Everything is stored in
    narrow integers and computed a piece at a time, so the memory is little more than the result's.
    """

    def __init__(
        self, preview: PatchCanvas, cell: int, clips: ClipColours, shape: Sequence[int]
    ) -> None:
        self._preview, self._cell, self._clips, self._shape = preview, cell, clips, tuple(shape)
        self._device = device = preview.index.device
        longest = max(*shape, *(max(each.shape) for each in clips.usable)) + cell
        dtype = torch.int16 if longest < 2**15 else torch.int64
        self._cells = torch.empty((4, *preview.shape), dtype=dtype, device=device)
        self._pixels = torch.empty((4, *shape), dtype=dtype, device=device)
        for box in self._batches_of_frames():
            cells = self._cells_under(box)
            found = preview.sources.sampling_map(preview.index[cells.slices])
            own = cells.view(self._cells)
            own[0] = found.source_index
            for axis, place in enumerate(_places(cells, device)):
                own[1 + axis] = (place - found.coords[axis]) * (cell if axis else 1)
            box.view(self._pixels).copy_(self._enlarged(own, cells, box))

    def cut_seams(self, seam_cost: str, time_weight: float, progress: Progress) -> None:
        """Move every seam to its best place within a cell, and within `_REACH` frames."""
        tiles = list(self._tiles()) if self._cell > 1 else []
        for number, tile in enumerate(tiles):
            self._cut_tile(tile, seam_cost, time_weight)
            progress((number + 1) / len(tiles))

    def solution(
        self, energies: Sequence[Tensor], blend: str | None, width: int | None
    ) -> Solution:
        """The answer, given the preview's `energies`. It uses up the offsets."""
        seams = torch.empty(self._shape, dtype=torch.bool, device=self._device)
        for box in self._batches_of_frames():
            seams[box.slices] = self._seams(box)
        source_index, coords = self._pixels[0], self._pixels[1:]
        for offsets, place in zip(coords, _places(_whole(self._shape), self._device), strict=True):
            offsets.neg_().add_(place.to(offsets.dtype))
        if self._preview.wrap[0]:
            step = self._pixels[:, 0] - self._pixels[:, -1]
            step[1] -= 1
            seams[-1] |= (step != 0).any(0)
        if blend is not None:
            return to_solution(self._canvas(source_index, coords), energies, blend, width)
        energy = torch.stack(list(energies))
        level = torch.zeros_like(energy, dtype=torch.int64)
        return Solution(source_index, coords, energy, level, {"seams": seams})

    def _tiles(self) -> Iterator[Box]:
        """Boxes that cover the seams. None ends at a seam in time, or a pixel could jump twice."""
        seams = torch.stack([self._preview.seams(axis).flatten(1).any(1) for axis in range(3)])
        marked, (_, height, width) = seams.any(0).tolist(), self._shape
        near = [any(marked[max(n - _REACH - 2, 0) : n + _REACH + 2]) for n in range(len(marked))]
        for is_near, run in groupby(range(len(near)), near.__getitem__):
            frames = list(run)
            most = max(math.isqrt(_TILE_PIXELS // len(frames)), 4 * _OVERLAP)
            sides = [math.ceil(whole / math.ceil(whole / most)) for whole in (height, width)]
            corners = product(range(0, height, sides[0]), range(0, width, sides[1]))
            for corner in corners if is_near else ():
                yield Box((frames[0], *corner), (len(frames), *sides)).clipped(self._shape)

    def _cut_tile(self, tile: Box, seam_cost: str, time_weight: float) -> None:
        """Lay the tile's patches in turn, each over its own cells and those next to them."""
        box = _grown(tile, 0, _OVERLAP).clipped(self._shape)
        cells = _grown(self._cells_under(box), 0, 1).clipped(self._preview.shape)
        labels, regions = _regions(cells.view(self._cells))
        if len(labels) == 1:
            return
        pieces = [self._piece(*each, cells, box) for each in zip(labels, regions, strict=True)]
        laid = [each for each in pieces if each is not None]
        table = TransformedSources([each.colours for each in laid], (), seam_cost)
        table.time_weight = time_weight
        canvas = PatchCanvas(table, box.size, self._preview.parts)
        patches = [Patch(n, each.box.start, each.box) for n, each in enumerate(laid)]
        for patch, piece in zip(patches, laid, strict=True):
            _lay(canvas, patch, piece.allowed)
        inner = tile.moved(box.start, -1)
        for patch, piece in zip(patches, laid, strict=True):
            part = patch.box.within(inner)
            if min(part.size):
                own = canvas.read(part) == canvas.proposal(patch, part)
                planes = part.moved(box.start).view(self._pixels)
                for plane, value in zip(planes, piece.label, strict=True):
                    plane.masked_fill_(own, value)

    def _piece(self, label: list[int], region: Tensor, cells: Box, box: Box) -> _Piece | None:
        """The part of a box that a label may cover, given its `region` among the `cells`."""
        clip, *offset = label
        allowed = self._enlarged(self._with_neighbors(region), cells, box)
        frames = _frames_of(allowed)
        # A frame more at each end lets the seams there be compared.
        crop = _grown(frames, 1, 0).clipped(box.size).moved(box.start).moved(offset, -1)
        crop = crop.clipped(self._clips.usable[clip].shape)
        if not min(*frames.size, *crop.size):
            return None
        colours, own = self._clips.crop(clip, crop), crop.moved(offset).moved(box.start, -1)
        return _Piece(label, own, colours, allowed[own.slices] & colours.usable)

    def _with_neighbors(self, region: Tensor) -> Tensor:
        """The cells near a `region`. A loop's first and last frames stay, as they must join."""
        others = F.pad(~region, (1, 1, 1, 1, _REACH, _REACH), value=True)
        near = ~erode(others, (2 * _REACH + 1, 3, 3))[_whole(region.shape).slices]
        if self._preview.wrap[0]:
            near[0], near[-1] = region[0], region[-1]
        return near

    def _seams(self, frames: Box) -> Tensor:
        """Whether the next pixel on any axis has another offset, apart from a loop's next lap."""
        own, (first, *_) = frames.view(self._pixels), frames.start
        seams = torch.zeros_like(own[0], dtype=torch.bool)
        later = self._pixels[:, first + 1 : first + 1 + len(seams)]
        for after in (later, own[:, :, 1:], own[..., 1:]):
            shared = _whole(after.shape[1:])
            for differs in shared.view(own) != after:
                seams[shared.slices].logical_or_(differs)
        return seams

    def _canvas(self, source_index: Tensor, coords: Tensor) -> PatchCanvas:
        """The video as a canvas without colours, from which the weights of a blend are made."""
        preview, scale, whole = self._preview, (1, self._cell, self._cell), _whole(self._shape)
        blanks = [FeatureMap(x[None][:0].float(), x, ()) for x in self._clips.usable]
        table = TransformedSources(blanks)
        canvas = PatchCanvas(table, self._shape, preview.parts, preview.wrap)
        indices = [table.indices(n, _whole(x))[None, None] for n, x in enumerate(table.shapes)]
        canvas.index = copy_pixels(indices, source_index[None], coords[None])[0, 0]
        for source, offset, box in preview.patches:
            offset, start, size = (tuple(map(mul, each, scale)) for each in (offset, *box))
            canvas.patches.append(Patch(source, offset, _grown(Box(start, size), _REACH, scale[1])))
        if preview.pinned is not None:
            canvas.pinned = self._enlarged(preview.pinned, _whole(preview.shape), whole)
        return canvas

    def _batches_of_frames(self) -> Iterator[Box]:
        frames, *sides = self._shape
        step = chunk_length(4 * math.prod(sides), self._device)
        for first in range(0, frames, step):
            yield Box((first, 0, 0), (min(step, frames - first), *sides))

    def _cells_under(self, box: Box) -> Box:
        (_, *starts), (frames, *sides) = box
        firsts = [at // self._cell for at in starts]
        ends = [-(-(at + side) // self._cell) for at, side in zip(starts, sides, strict=True)]
        return Box((box.start[0], *firsts), (frames, ends[0] - firsts[0], ends[1] - firsts[1]))

    def _enlarged(self, values: Tensor, cells: Box, box: Box) -> Tensor:
        """`(..., *box.size)` from the `values` `(..., *cells.size)` of cells that cover the box."""
        for axis in (-1, -2):
            first = box.start[axis] - cells.start[axis] * self._cell
            values = values.repeat_interleave(self._cell, axis).narrow(axis, first, box.size[axis])
        return values


def _lay(canvas: PatchCanvas, patch: Patch, allowed: Tensor) -> None:
    """Add a patch where it is `allowed`, with a cut only in the frames where it overlaps others."""
    empty = canvas.read(patch.box) < 0
    overlap = _frames_of(allowed & ~empty)
    empty[overlap.slices] = False
    canvas.fill(patch, allowed & empty)
    if min(overlap.size):
        forbidden = ~allowed[overlap.slices]
        change = torch.zeros_like(forbidden, dtype=torch.float32).masked_fill_(forbidden, torch.inf)
        canvas.add(patch._replace(box=overlap.moved(patch.box.start)), default_band(3), change)


def _frames_of(mask: Tensor) -> Box:
    """The whole frames from the first to the last in which the mask has a pixel; maybe none."""
    frames = mask.flatten(1).byte().amax(1).nonzero().flatten().tolist() or [0, -1]
    return Box((frames[0], 0, 0), (frames[-1] + 1 - frames[0], *mask.shape[1:]))


def _regions(labels: Tensor) -> tuple[list[list[int]], list[Tensor]]:
    """The distinct columns of `labels` `(K, *grid)`, and a mask `(*grid)` of each one's places."""
    columns, left = labels.flatten(1), torch.ones_like(labels[0], dtype=torch.bool)
    found, regions = [], []
    while left.any():
        label = columns.index_select(1, left.flatten().byte().argmax()[None])
        found.append(label.flatten().tolist())
        regions.append((columns == label).all(0).view_as(left))
        left = left & ~regions[-1]
    return found, regions


def _places(box: Box, device: torch.device) -> list[Tensor]:
    """The frame, row and column of each pixel of a box, in shapes that broadcast."""
    lines = [torch.arange(each.start, each.stop, device=device) for each in box.slices]
    return [lines[0][:, None, None], lines[1][:, None], lines[2]]


def _whole(shape: Sequence[int]) -> Box:
    return Box.of((0, 0, 0), shape)


def _grown(box: Box, frames: int, pixels: int) -> Box:
    margins = (frames, pixels, pixels)
    return box.moved(margins, -1).union(box.moved(margins))
