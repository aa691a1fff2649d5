"""One call's output: its target is read, its tiles are solved, and they are joined."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.batches import Items, pick
from torchtex._ops.checks.inputs import Inputs
from torchtex._ops.checks.maps import as_batch
from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.checks.tensors import all_finite, is_label, take
from torchtex._ops.execution import solving
from torchtex._parallel.exemplar import Exemplar
from torchtex._parallel.frames import in_pixels
from torchtex._parallel.grid import OutputSpec
from torchtex._parallel.points import Window
from torchtex._parallel.search_tables import ERROR_UNIT, quantize
from torchtex._parallel.solver import Canvas
from torchtex._parallel.target import Reader, read_map

# Larger tiles are faster, and need more memory.
TILE = 1024  # pixels a side that are solved at once
_BATCH_PIXELS, _LEAST_TILE = 2**22, 128  # of all items' tiles together, and the side they all get


class Output(NamedTuple):
    """All that a batch of outputs depends on, except the target control.

    Attributes:
        groups: The items that are solved together, and their exemplar.
        field: The angles that the source's rows should take, in any layout of a map.
    """

    inputs: Inputs
    groups: Sequence[tuple[Items, Exemplar]]
    shape: Sequence[int]
    wrap: tuple[bool, ...]
    field: Tensor | None
    seeds: Sequence[int]

    def solve(self, target: Tensor | None, window: Window, progress: Progress | None) -> Solution:
        """The solution in `window`, with a leading `B`."""
        parts, report = [], progress or (lambda _: None)
        with solving(self.inputs.device):
            for number, (items, exemplar) in enumerate(self.groups):
                read = None if target is None else self.reader(target, items, exemplar)
                side = min(max(math.isqrt(_BATCH_PIXELS // len(items)), _LEAST_TILE), TILE)
                spec, tiles = self.spec(items, read), window.tiles(side)
                joined = Joined(exemplar, window, spec)
                for done, tile in enumerate(tiles):
                    report((number + done / len(tiles)) / len(self.groups))
                    joined.add(Canvas(exemplar.solver, tile, spec), tile)
                parts.append(joined.solution())
        report(1.0)
        return self.merged(parts)

    def merged(self, parts: Sequence[Solution]) -> Solution:
        return Solution.merged([items for items, _ in self.groups], parts)

    def reader(self, target: Tensor, items: Items, exemplar: Exemplar) -> Reader:
        """Reads the quantized features of a group's `target`, and checks the values it reads."""
        maps, features = _of_items(target, items), exemplar.features

        def read(pixels: Sequence[Tensor]) -> Tensor:
            values = _finite("target_control", read_map(maps, self.shape, self.wrap, pixels))
            if is_label(values):
                message = "target_control has labels that no source has; use labels of control"
                _require(features.has_classes(values), message)
            if len(values) < exemplar.batch:
                values = values.expand(exemplar.batch, -1, -1, -1)
            return quantize(features.of_control(values))

        return read

    def spec(self, items: Items, target: Reader | None) -> OutputSpec:
        field = None if self.field is None else _of_items(self.field, items)

        def read_field(pixels: Sequence[Tensor]) -> Tensor:
            assert field is not None
            angles = read_map(field, self.shape, self.wrap, pixels, True)
            return _finite("target_orientation", angles.float())

        periods = [
            side if wraps else None for side, wraps in zip(self.shape, self.wrap, strict=True)
        ]
        seeds = [self.seeds[item] for item in items]
        return OutputSpec(periods, target, None if field is None else read_field, seeds)


class Joined:
    """A group's solution in a `window`, which is filled in from canvases."""

    def __init__(self, exemplar: Exemplar, window: Window, spec: OutputSpec) -> None:
        self._exemplar, self._window, self._field = exemplar, window, spec.field
        self._source_index = exemplar.places.new_empty(len(spec.seeds), *window[2:])
        self._coords = exemplar.places.new_empty(len(spec.seeds), 2, *window[2:])
        self._fraction = (
            None if spec.field is None else torch.empty_like(self._coords, dtype=torch.float32)
        )
        self._errors: list[tuple[Tensor, int]] = []

    def add(self, canvas: Canvas, tile: Window) -> None:
        exemplar, box = self._exemplar, tile.within(self._window)
        numbers, fraction = canvas.copied(tile)
        planes = self._source_index, *self._coords.unbind(1)
        for plane, table in zip(planes, exemplar.places, strict=True):
            plane[:, *box] = take(table, numbers)
        if self._fraction is not None and fraction is not None:
            if exemplar.interior is not None:
                fraction *= take(exemplar.interior, numbers)
            self._fraction[..., *box] = in_pixels(fraction)
        self._errors.append(canvas.errors())

    def solution(self) -> Solution:
        (first, *others), counts = zip(*self._errors, strict=True)
        total = sum(others, first)
        energy = total.float() / (max(sum(counts), 1) * ERROR_UNIT)
        found = Solution(self._source_index, self._coords, energy, torch.zeros_like(total))
        if self._field is None or self._fraction is None:
            return found
        angles = self._field(self._window.axes(energy.device))[:, 0].expand_as(self._source_index)
        return found.resampled(self._fraction.add_(self._coords), angles.contiguous())


def _of_items(maps: Tensor, items: Items) -> Tensor:
    """`(B or 1, K, h, w)`: those items' maps, or the one that all share."""
    batch = as_batch(maps)
    return batch if len(batch) == 1 else pick(batch, items)


def _finite(name: str, values: Tensor) -> Tensor:
    if values.is_floating_point():
        _require(all_finite(values), f"{name} holds NaN or infinity; replace those values")
    return values


def _require(good: Tensor, message: str) -> None:
    """Raise `ValueError` unless `good` is true, without waiting for the device."""
    try:
        torch._assert_async(good, message)
    except RuntimeError:
        raise ValueError(message) from None
