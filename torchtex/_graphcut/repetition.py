"""Penalties on the offsets that would repeat what the picture already has."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice, product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.boxes import Box

USED = 1e3  # finite, so that a source with no offset left still gives a patch
_NEAR = 16  # offsets within a box's side over this look alike
# In units of the sources' variance, for each earlier patch from the same
_PLACE, _SHEET, _SOURCE = 0.1, 0.1, 0.4


class RepetitionPenalty:
    """The corners of a box in a sheet are taken on a grid of cells, `step` pixels apart."""

    def __init__(
        self,
        work: PatchCanvas,
        variants: TransformedSources,
        sheets: Iterable[int],
        step: Sequence[int],
    ) -> None:
        self._work, self._variants, self._step = work, variants, np.array(step)
        shapes = {n: (work.source_table.shapes[n] // self._step).tolist() for n in sheets}
        self._usage = {
            n: work.index.new_zeros(shape, dtype=torch.float32) for n, shape in shapes.items()
        }
        self._counts: Counter[int] = Counter()
        self._filed: defaultdict[tuple[int, ...], list[tuple[int, ...]]] = defaultdict(list)
        self._filed_count = 0
        self._mirrors = any(variant.mirrored for variant in variants.chosen)

    def record(self, patch: Patch) -> None:
        """Make this part of this sheet dearer."""
        usage, centre = self._usage[patch.sheet], patch.box.moved(patch.offset, -1).centre
        tent = usage.new_full((), _PLACE)
        for cells, step, middle, size in zip(
            usage.shape, self._step.tolist(), centre, patch.box.size, strict=True
        ):
            away = (torch.arange(cells, device=usage.device) * step - middle).abs()
            tent = tent[..., None] * (1 - away / (size / 2)).clamp(min=0)
        usage += tent
        self._counts[patch.sheet] += 1

    def penalties(self, sheet: int, box: Box, grid: Sequence[int]) -> Tensor:
        """`(*grid)`: what each corner costs, beside its match."""
        chosen = self._variants.chosen
        siblings = (n for n in self._usage if chosen[n].source == chosen[sheet].source)
        share = _SHEET * self._counts[sheet] + _SOURCE * sum(self._counts[n] for n in siblings)
        # Only differences matter, and small numbers keep their precision.
        share -= (
            _SHEET / len(self._usage) + _SOURCE / len(self._variants.masks)
        ) * self._counts.total()
        # Sharpening steps out of a coarse cell, and could land on the very offset.
        reach = np.maximum(box.size // self._step // _NEAR, self._step > 1)
        usage = self._usage[sheet][Box.of(box.size // self._step // 2, grid).slices]
        used = self._used(sheet, box, grid, reach)
        if self._mirrors:
            used |= self._reflections(sheet, box, grid, reach)
        return usage + share + USED * used

    def _used(self, sheet: int, box: Box, grid: Sequence[int], reach: np.ndarray) -> Tensor:
        work, used = self._work, np.zeros(grid, dtype=bool)
        corners = box.start - self._offsets_near(sheet, box.start, (reach + 1) * self._step)
        corners = np.where(work.wrap, corners % work.shape, corners)
        # In a picture that wraps, an offset comes round again after each period.
        ends = np.where(work.wrap, grid * self._step, 1)
        laps = list(islice(product(*map(range, [0] * len(grid), ends, work.shape)), 64))
        cells = ((corners[:, None] + laps).reshape(-1, len(grid)) + self._step // 2) // self._step
        for cell in cells[((cells >= -reach) & (cells < grid + reach)).all(1)]:
            used[Box.of(cell - reach, 2 * reach + 1).clipped(grid).slices] = True
        return torch.from_numpy(used).to(work.source_table.device)

    def _offsets_near(self, sheet: int, start: Sequence[int], margins: np.ndarray) -> np.ndarray:
        """`(N, D)`: at least the used offsets that lay the sheet within `margins` of `start`.

        Offsets are filed on a grid of the sheet's size, so the cost is the same in any picture.
        """
        work = self._work

        def drawers(number: int, axis: int, offsets: np.ndarray) -> list[int]:
            offsets = offsets % work.shape[axis] if work.wrap[axis] else offsets
            return np.unique(offsets // work.source_table.shapes[number][axis]).tolist()

        for number, offset, _ in work.patches[self._filed_count :]:
            drawer = (drawers(number, axis, np.array(at))[0] for axis, at in enumerate(offset))
            self._filed[number, *drawer].append(offset)
        self._filed_count = len(work.patches)
        spans = zip(start, work.source_table.shapes[sheet], margins, strict=True)
        near = [
            drawers(sheet, axis, np.arange(at - side - margin, at + margin + 1))
            for axis, (at, side, margin) in enumerate(spans)
        ]
        found = [offset for key in product([sheet], *near) for offset in self._filed.get(key, ())]
        return np.array(found, dtype=int).reshape(-1, len(start))

    def _reflections(self, sheet: int, box: Box, grid: Sequence[int], reach: np.ndarray) -> Tensor:
        """Corners that face a patch with its mirror image: a perfect seam, and a kaleidoscope."""
        rows, columns = self._step.tolist()
        index = self._work.read(box)[::rows, ::columns]
        places, mirrored = self._variants.twins(index.flatten(), sheet)
        own = torch.cartesian_prod(*(torch.arange(n, device=index.device) for n in index.shape))
        row = (places[0] / rows).round().long() - own[:, 0] + int(reach[0])
        column = (places[1] / columns).round().long() - own[:, 1] + int(reach[1])
        height, width = (grid + 2 * reach).tolist()
        hit = mirrored & (row >= 0) & (row < height) & (column >= 0) & (column < width)
        marks = places.new_zeros(height * width + 1)
        marks.index_fill_(0, (row * width + column).where(hit, height * width), 1)
        return F.max_pool2d(marks[:-1].view(1, height, width), (2 * reach + 1).tolist(), 1)[0] > 0
