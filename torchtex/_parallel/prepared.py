"""A source that answers any number of control maps, whole or window by window."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchtex._ops import settings
from torchtex._ops.draws import draw_seed
from torchtex._ops.inputs import Inputs, Progress, Solution, check_progress, item_of
from torchtex._ops.limits import check_pixels
from torchtex._ops.maps import MAP_LAYOUTS, check_fits
from torchtex._ops.result import Synthesis
from torchtex._ops.soft import softened
from torchtex._ops.targets import check_kind
from torchtex._ops.tensors import all_finite, check_device, check_tensor, is_label, solving, take
from torchtex._parallel.ageing import Shown
from torchtex._parallel.exemplar import Exemplar, Settings
from torchtex._parallel.goal import read_window
from torchtex._parallel.grid import Window
from torchtex._parallel.tables import ERROR_UNIT, quantize

_TILE = 1024  # the side of what is solved at once
_FARTHEST = 2**40


class PreparedSynthesis:
    """What `ParallelSynthesis.prepare` returns. It keeps its seed, so equal calls agree.

    A call never waits for the device. So the target's values are checked as torch checks indices:
    NaN or an unknown label raises `ValueError` on the CPU, and fails an assertion on a GPU.
    """

    def __init__(
        self,
        inputs: Inputs,
        size: tuple[int, int] | None,
        chosen: Settings,
        generator: torch.Generator | None,
    ) -> None:
        self._inputs, self._size = inputs, size
        self._seeds = [draw_seed(generator) for _ in inputs.items]
        self._chosen = chosen
        self._exemplars: dict[bool, list[Exemplar]] = {}

    @property
    def reach(self) -> int:
        """How many pixels away a change of the target can change the picture."""
        return max(
            each.solver.reach() for each in self._analysed(self._inputs.controls is not None)
        )

    def __call__(
        self,
        target_control: Tensor | None = None,
        *,
        window: Sequence[int] | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """The picture under that control, or without one.

        Args:
            target_control: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`, for the whole output.
            window: `(top, left, height, width)`: the only part to compute. It equals that part of
                the whole. It may lie anywhere: beyond its edges the control is continued.
            generator: Draws other seeds for this call, one for each item.
            progress: Called with the share of the work done, from 0 to 1.
        """
        check_progress(progress)
        inputs = self._inputs_for(target_control)
        shape = self._shape(target_control)
        part = Window(0, 0, *shape) if window is None else _window(window)
        exemplars, count = self._analysed(target_control is not None), inputs.batch or 1
        solutions = []
        for number in range(count):
            seed = self._seeds[number % len(self._seeds)]
            seed = seed if generator is None else draw_seed(generator)
            target = None if target_control is None else item_of(target_control, number)
            if progress is not None:
                progress(number / count)
            with solving(inputs.device):
                found = _solve(exemplars[number % len(exemplars)], target, shape, part, seed)
            if temperature := self._chosen.temperature:
                goal = None if target is None else read_window(target, shape, part)
                weight = self._chosen.control_weight
                found = softened(found, inputs.attached(number), goal, weight, temperature)
            solutions.append(found)
        if progress is not None:
            progress(1.0)
        return inputs.render(Synthesis, solutions, (False, False))

    def tiles(
        self, target_control: Tensor | None = None, *, size: int = _TILE
    ) -> Iterator[tuple[tuple[int, int, int, int], Synthesis]]:
        """Each window of the whole output with its picture, row by row, in bounded memory."""
        self._inputs_for(target_control)
        windows = Window(0, 0, *self._shape(target_control)).tiles(settings.whole("size", size))
        return ((window, self(target_control, window=window)) for window in windows)

    def frames(self, target_controls: Iterable[Tensor]) -> Iterator[Synthesis]:
        """A picture for each control `(h, w)` or `(K, h, w)` of a sequence, without flicker.

        Separate calls redraw all that is near any change. Here a pixel is redrawn only where its
        own control has changed, and the new patch suits that clearly better than the old one.
        """
        shown: Shown | None = None
        for target in target_controls:
            y = self(check_tensor("a target control", target, {2: "(h, w)", 3: "(K, h, w)"}))
            if y.coords.ndim == 4:
                raise ValueError("frames needs one source, but a batch was prepared")
            shape, encode = y.source_index.shape, self._analysed(True)[0].features.of_control
            with solving(self._inputs.device):
                assert y.control is not None
                wanted = encode(read_window(item_of(target, 0), shape, Window(0, 0, *shape)))
                new = Shown(y.source_index[None], y.coords, encode(item_of(y.control, 0)), wanted)
                shown = new if shown is None else shown.updated(new)
            found = Solution(shown.source_index[0], shown.coords, y.energy, y.energy_level)
            yield self._inputs.render(Synthesis, [found], (False, False))

    def _analysed(self, guided: bool) -> list[Exemplar]:
        """Without a target the control plays no part, so that needs tables of its own."""
        if guided not in self._exemplars:
            items = [[s if guided else s.unguided() for s in item] for item in self._inputs.items]
            with solving(self._inputs.device):
                self._exemplars[guided] = [Exemplar(item, self._chosen) for item in items]
        return self._exemplars[guided]

    def _inputs_for(self, target: Tensor | None) -> Inputs:
        if target is None:
            return self._inputs
        check_tensor("target_control", target, MAP_LAYOUTS)
        check_device("target_control", target, "source", self._inputs.images[0])
        check_kind(target, self._inputs)
        return self._inputs.beside(target)

    def _shape(self, target: Tensor | None) -> Sequence[int]:
        shape = self._size or (self._inputs.images[0] if target is None else target).shape[-2:]
        if target is not None:
            check_fits("target_control", target, shape, "size")
        check_pixels("target_control", *shape)
        return shape


def _solve(
    exemplar: Exemplar, target: Tensor | None, shape: Sequence[int], window: Window, seed: int
) -> Solution:
    def read(pixels: Window) -> Tensor:
        assert target is not None
        values = read_window(target, shape, pixels)
        _check_values(values, exemplar)
        return quantize(exemplar.features.of_control(values))

    places = exemplar.places.new_empty(3, window.height, window.width)
    energy = exemplar.places.new_zeros((), dtype=torch.float32)
    for tile in window.tiles(_TILE):
        copied, errors = exemplar.solver.solve(tile, None if target is None else read, seed)
        for plane, table in zip(places, exemplar.places, strict=True):
            plane[tile.within(window)] = take(table, copied)
        energy = errors * (copied.numel() / places[0].numel() / ERROR_UNIT) + energy
    return Solution(places[0], places[1:], energy, exemplar.energy_level)


def _check_values(values: Tensor, exemplar: Exemplar) -> None:
    if is_label(values):
        good = exemplar.features.knows(values)
        message = "target_control has labels that no source has; use labels of control"
    elif values.is_floating_point():
        good = all_finite(values)
        message = "target_control holds NaN or infinity; replace those values"
    else:
        return
    try:
        torch._assert_async(good, message)
    except RuntimeError:
        raise ValueError(message) from None


def _window(window: Sequence[int]) -> Window:
    if not isinstance(window, tuple | list) or len(window) != 4:
        raise TypeError(f"window must be (top, left, height, width), got {window!r}")
    top, left = (settings.whole("window's top or left", n, -_FARTHEST) for n in window[:2])
    if max(top, left) > _FARTHEST:
        raise ValueError(f"window must begin within 2^40 pixels of the origin, got {window!r}")
    return Window(top, left, *settings.height_width("window's size", window[2:]))
