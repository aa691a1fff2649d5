"""A source that is analysed once, and then synthesizes any number of outputs or windows."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from operator import and_
from typing import Any

import torch
from torch import Tensor

from torchtex._ops.batches import Items
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, check_progress, item_of
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, check_fits
from torchtex._ops.checks.orientation import check_hard, check_orientation
from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.checks.targets import check_kind
from torchtex._ops.checks.tensors import check_device, check_tensor
from torchtex._ops.execution import eager, solving
from torchtex._ops.parts import Parts
from torchtex._ops.random import draw_seed
from torchtex._ops.results.synthesis import Synthesis
from torchtex._ops.search.soft import add_soft_matches
from torchtex._parallel.ageing import FrameState
from torchtex._parallel.exemplar import Exemplar, Settings, large
from torchtex._parallel.output import TILE, Output
from torchtex._parallel.painter import Painter
from torchtex._parallel.points import Window
from torchtex._parallel.target import read_map
from torchtex._parts.search import PatchSearch
from torchtex._released import public

_FARTHEST = 2**40  # of a window from the origin, so that no coordinate overflows


@public
class PreparedSynthesis:
    """An analysed source that synthesizes in real time. `ParallelSynthesis.prepare` returns it.

    It is the precomputed exemplar of Lefebvre and Hoppe 2005. It keeps its seed, so equal calls
    give equal outputs, and any window equals that part of the whole.

    A call without a field or soft matches never waits for the device, so the target's values are
    checked as torch checks indices. NaN or an unknown label raises `ValueError` on the CPU, and
    fails an assertion on a GPU.

    >>> prepared = tt.ParallelSynthesis().prepare(torch.rand(3, 32, 32), torch.rand(4, 4))
    >>> prepared(torch.rand(20, 30)).texture.shape
    torch.Size([3, 20, 30])
    """

    def __init__(
        self,
        inputs: Inputs,
        size: tuple[int, int] | None,
        chosen: Settings,
        parts: Parts,
        generator: torch.Generator | None,
        own_field: Tensor | None = None,
    ) -> None:
        self._inputs, self._size, self._own_field = inputs, size, own_field
        self._seeds = [draw_seed(generator) for _ in inputs.items]
        self._chosen, self._parts = chosen, parts
        self._exemplars: dict[bool, list[tuple[Items, Exemplar]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Plain values without the search tables, which the first call after loading rebuilds."""
        plain = {"_inputs": self._inputs.state(), "_chosen": tuple(self._chosen)}
        return vars(self) | plain | {"_parts": self._parts.modules, "_exemplars": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" not in state:  # A released pickle holds objects, and has no parts.
            added = {"_parts": {"search": PatchSearch()}, "_exemplars": {}}
            state = {"_own_field": None} | state | added | {"_inputs": vars(state["_inputs"])}
        vars(self).update(state)
        self._inputs = Inputs.restored(state["_inputs"])
        self._chosen, self._parts = Settings(*state["_chosen"]), Parts(state["_parts"])

    @property
    def reach(self) -> int:
        """The distance in pixels beyond which a change of the target leaves the output as it is."""
        exemplars = self._exemplars_for(self._inputs.controls is not None)
        return max(each.solver.reach() for _, each in exemplars)

    @eager
    def __call__(
        self,
        target_control: Tensor | None = None,
        *,
        target_orientation: Tensor | float | None = None,
        window: Sequence[int] | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Synthesize an output under `target_control`, or without one.

        Args:
            target_control: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`, for the whole output.
            target_orientation: The direction of the source's rows, as for `ParallelSynthesis`.
            window: `(top, left, height, width)`: the only part to compute. It equals that part of
                the whole. It may lie anywhere: beyond its edges the control is continued.
            generator: Draws new seeds for this call, one for each item, in place of the kept ones.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The result, whose `texture` is `(C, H, W)` or `(B, C, H, W)`.
        """
        check_progress(progress)
        output = self._output(target_control, target_orientation, generator)
        part = Window(0, 0, *output.shape) if window is None else _window(window)
        found, wrap = output.solve(target_control, part, progress), self._chosen.tileable
        solutions: Solution | list[Solution] = found
        if self._chosen.temperature:
            numbers = range(len(found.coords))
            solutions = [self._softened(found, n, target_control, output, part) for n in numbers]
        whole_periods = [n % side == 0 for n, side in zip(part[2:], output.shape, strict=True)]
        return output.inputs.render(Synthesis, solutions, tuple(map(and_, wrap, whole_periods)))

    @eager
    def painter(
        self,
        target_control: Tensor,
        *,
        target_orientation: Tensor | float | None = None,
        generator: torch.Generator | None = None,
    ) -> Painter:
        """Synthesize an output that can follow small changes of its control, such as brush strokes.

        Args:
            target_control: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`: the control to start from.
            target_orientation: The direction of the source's rows, as for a call.
            generator: Draws new seeds for this painter, in place of the kept ones.

        Returns:
            The painter, whose `result` is what a call with these arguments gives.
        """
        check_tensor("target_control", target_control, MAP_LAYOUTS)
        if self._chosen.temperature:
            raise ValueError(
                f"a painter needs hard matches, but temperature is {self._chosen.temperature}; "
                "set it to 0"
            )
        if isinstance(target_orientation, Tensor):  # The caller may change theirs in place.
            target_orientation = target_orientation.detach().clone()
        return Painter(self._output(target_control, target_orientation, generator), target_control)

    def tiles(
        self,
        target_control: Tensor | None = None,
        *,
        target_orientation: Tensor | float | None = None,
        size: int = TILE,
    ) -> Iterator[tuple[tuple[int, int, int, int], Synthesis]]:
        """Synthesize a large output one tile at a time, in bounded memory.

        Args:
            target_control: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`, for the whole output.
            target_orientation: The direction of the source's rows, as for a call.
            size: The tiles' side. Those at the bottom and the right may be smaller.

        Returns:
            An iterator of each tile's `(top, left, height, width)` and its result, row by row.
        """
        shape = self._checked(target_control, target_orientation)[1]
        windows = Window(0, 0, *shape).tiles(settings.whole("size", size))
        make = partial(self, target_control, target_orientation=target_orientation)
        return ((window, make(window=window)) for window in windows)

    def frames(
        self, target_controls: Iterable[Tensor], *, target_orientation: Tensor | float | None = None
    ) -> Iterator[Synthesis]:
        """Synthesize an animation without flicker, such as a surface that ages.

        Separate calls would redraw everything near a change. Here a pixel is redrawn only if its
        own control has changed, and the new patch suits that clearly better than the old one.

        Args:
            target_controls: Each frame's control, `(h, w)` or `(K, h, w)`.
            target_orientation: The direction of the source's rows, as for a call.

        Yields:
            Each frame's result.
        """
        state: FrameState | None = None
        for target in target_controls:
            check_tensor("a target control", target, {2: "(h, w)", 3: "(K, h, w)"})
            y = self(target, target_orientation=target_orientation)
            if y.coords.ndim == 4:
                raise ValueError("frames needs one source, but a batch was prepared")
            with solving(self._inputs.device):
                new = FrameState.of(y, target, self._exemplars_for(True)[0][1].features.of_control)
                state = new if state is None else state.updated(new, y.tileable)
            yield self._inputs.render(Synthesis, [state.solution(y)], y.tileable)

    def _exemplars_for(self, guided: bool) -> list[tuple[Items, Exemplar]]:
        """Each group of items, and its exemplar. Calls without a target ignore the control."""
        if guided not in self._exemplars:
            inputs, found = self._inputs, []
            alone = [[number] for number in range(inputs.count)]
            with solving(inputs.device):
                for items in alone if large(inputs.stacked) else inputs.groups(0):
                    sources = [s if guided else s.unguided() for s in inputs.sources_of(items)]
                    found.append((items, Exemplar(sources, self._chosen, self._parts)))
            self._exemplars[guided] = found
        return self._exemplars[guided]

    def _output(
        self,
        target: Tensor | None,
        orientation: Tensor | float | None,
        generator: torch.Generator | None,
    ) -> Output:
        inputs, shape, field = self._checked(target, orientation)
        groups, numbers = self._exemplars_for(target is not None), range(inputs.batch or 1)
        if self._inputs.count == 1:
            groups = [(numbers, groups[0][1])]
        kept = self._seeds
        seeds = [
            kept[n % len(kept)] if generator is None else draw_seed(generator) for n in numbers
        ]
        return Output(inputs, groups, shape, self._chosen.tileable, field, seeds)

    def _softened(
        self, found: Solution, number: int, target: Tensor | None, output: Output, window: Window
    ) -> Solution:
        """One item of a solution, blended with its runners-up."""
        chosen, wanted = self._chosen, None
        if target is not None:
            pixels = window.axes(target.device)
            wanted = read_map(item_of(target, number)[None], output.shape, output.wrap, pixels)[0]
        sources = self._inputs.attached(number % self._inputs.count)
        options = chosen.control_weight, chosen.temperature, self._parts
        return add_soft_matches(found.item(number), sources, wanted, *options)

    def _checked(
        self, target: Tensor | None, orientation: Tensor | float | None
    ) -> tuple[Inputs, Sequence[int], Tensor | None]:
        """The call's inputs, its output's shape and its field. No tensor's values are read."""
        inputs, given = self._inputs, check_orientation(orientation)
        field = self._own_field if given is None else given
        if target is not None:
            check_kind(check_tensor("target_control", target, MAP_LAYOUTS), inputs)
        sized = next(x for x in (target, field, inputs.images[0]) if isinstance(x, Tensor))
        shape = self._size or sized.shape[-2:]
        for name, each in (("target_control", target), ("target_orientation", given)):
            if isinstance(each, Tensor):
                check_device(name, each, "source", inputs.images[0])
                check_fits(name, each, shape, "size" if self._size else "the output")
                inputs = inputs.beside(each)
        check_pixels("the output" if target is None else "target_control", *shape)
        if field is not None:
            check_hard(self._chosen.temperature)
        if isinstance(field, float):
            field = inputs.images[0].new_full((1, 1), field, dtype=torch.float32)
        return inputs, shape, field


def _window(window: Sequence[int]) -> Window:
    if not isinstance(window, tuple | list) or len(window) != 4:
        raise TypeError(f"window must be (top, left, height, width), got {window!r}")
    top, left = (settings.whole("window's top or left", n, -_FARTHEST) for n in window[:2])
    if max(top, left) > _FARTHEST:
        raise ValueError(f"window must begin within 2^40 pixels of the origin, got {window!r}")
    return Window(top, left, *settings.height_width("window's size", window[2:]))
