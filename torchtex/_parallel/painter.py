"""An output that follows small changes of its control, and recomputes only what they reach."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor

from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch
from torchtex._ops.checks.sources import Solution
from torchtex._ops.checks.tensors import check_device, check_tensor, indexable
from torchtex._ops.execution import eager, solving
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parallel.output import Joined, Output
from torchtex._parallel.points import Span, Window
from torchtex._parallel.solver import Canvas
from torchtex._parallel.target import read_map
from torchtex._released import public

_ENDLESS = 2**40  # pixels; past the output's edge, its border's values continue without end


@public
class Painter:
    """An output that follows a control while it is painted. `PreparedSynthesis.painter` returns it.

    It keeps the state of every level, and an update recomputes only the points whose inputs have
    changed. Its `result` always equals, bit for bit, what the prepared source gives for the latest
    control. So painting a control back also brings its picture back.

    Results have no gradients, and later updates leave them as they are. Updates from several
    threads take turns. An update waits for the device.

    >>> prepared = tt.ParallelSynthesis().prepare(torch.rand(3, 32, 32), torch.rand(4, 4))
    >>> control = torch.zeros(96, 96)
    >>> painter = prepared.painter(control)
    >>> control[40:50, 40:50] = 1
    >>> y, (top, left, height, width) = painter.update(control)
    >>> torch.equal(y.texture, prepared(control).texture)
    True
    """

    def __init__(self, output: Output, target_control: Tensor) -> None:
        self._output, self._whole = output, Window(0, 0, *output.shape)
        self._lock, self._canvases = threading.Lock(), list[Canvas]()
        self._features: list[Tensor] = []
        with torch.no_grad():
            self._start(target_control)

    def __reduce__(self) -> NoReturn:
        raise TypeError("a painter cannot be pickled; keep its prepared source and its control")

    @property
    def result(self) -> Synthesis:
        """The output for the latest control."""
        return self._result

    @eager
    def update(self, target_control: Tensor) -> tuple[Synthesis, tuple[int, int, int, int] | None]:
        """Follow a changed control. The painter finds what has changed.

        Args:
            target_control: The whole control, with the shape and dtype of the first one. It may be
                the same tensor, changed in place.

        Returns:
            The whole new result; and a box `(top, left, height, width)` outside which every item
            equals the previous result, or `None` if no pixel has changed.
        """
        self._check(target_control)
        with self._lock, torch.no_grad():
            changed = (
                self._update(target_control) if self._canvases else self._start(target_control)
            )
            return self._result, changed

    def _check(self, target: Tensor) -> None:
        check_tensor("target_control", target, MAP_LAYOUTS)
        check_device("target_control", target, "source", self._target)
        if (target.shape, target.dtype) != (self._target.shape, self._target.dtype):
            raise ValueError(
                f"target_control is {tuple(target.shape)} of {target.dtype}, but the painter's is "
                f"{tuple(self._target.shape)} of {self._target.dtype}; make a new painter for it"
            )

    def _start(self, target: Tensor) -> Window:
        """Solve the whole output."""
        output = self._output
        # The state is changed in place. In inference mode that works whatever the caller's mode is.
        with torch.inference_mode(), solving(target.device):
            self._target, canvases = target.clone(), []
            self._features = self._encoded(self._target, self._whole)
            for (items, exemplar), features in zip(output.groups, self._features, strict=True):
                spec = output.spec(items, partial(read_map, features, output.shape, output.wrap))
                canvases.append(Canvas(exemplar.solver, self._whole, spec))
        self._result = _narrowed(self._rendered(canvases, self._whole))
        self._canvases = canvases
        return self._whole

    def _update(self, target: Tensor) -> Window | None:
        canvases, output = self._canvases, self._output
        with torch.inference_mode(), solving(target.device):
            painted = _differences(target, self._target)
            if painted is None:
                return None
            spans = list(map(_reached, painted, target.shape[-2:], output.shape))
            window, box = Window.spanning(*spans), Window.spanning(*painted).within(self._whole)
            encoded = self._encoded(target, window)
            # Bad values have raised by now. If a later step fails, the next update starts afresh.
            self._canvases = []
            self._target[..., *box] = target[..., *box]
            for features, part in zip(self._features, encoded, strict=True):
                features[..., *window.within(self._whole)] = part
            spans = list(map(_continued, spans, output.shape, output.wrap))
            changed = _hull([canvas.update(spans) for canvas in canvases])
        # Errors change even where no pixel does, so a pixel is rendered for the energy's sake.
        window = changed or Window(0, 0, 1, 1)
        self._result = _patched(self._result, self._rendered(canvases, window), window)
        self._canvases = canvases
        return changed

    def _encoded(self, target: Tensor, window: Window) -> list[Tensor]:
        pixels = window.axes(target.device)
        return [self._output.reader(target, *group)(pixels) for group in self._output.groups]

    def _rendered(self, canvases: Sequence[Canvas], window: Window) -> Synthesis:
        output, parts = self._output, list[Solution]()
        with solving(output.inputs.device):
            for (items, exemplar), canvas in zip(output.groups, canvases, strict=True):
                joined = Joined(exemplar, window, output.spec(items, None))
                joined.add(canvas, window)
                parts.append(joined.solution())
        return output.inputs.render(Synthesis, output.merged(parts), output.wrap)


def _differences(new: Tensor, old: Tensor) -> list[Span] | None:
    """The rows and the columns within which two maps differ."""
    differs = as_batch(indexable(new) != indexable(old)).view(torch.uint8)
    lines = [differs.amax((0, 1, across)).nonzero().view(-1).tolist() for across in (3, 2)]
    return [(each[0], each[-1]) for each in lines] if all(lines) else None


def _reached(span: Span, side: int, full: int) -> Span:
    """The pixels that read a `span` of a map whose `side` is upsampled to `full`."""
    if side == full:
        return span
    return max((span[0] - 1) * full // side, 0), min((span[1] + 2) * full // side, full - 1)


def _continued(span: Span, side: int, wraps: bool) -> Span:
    """A `span` of the output, and the pixels outside that take their values from its ends."""
    if wraps:
        return span
    return -_ENDLESS if span[0] == 0 else span[0], _ENDLESS if span[1] == side - 1 else span[1]


def _hull(windows: Sequence[Window | None]) -> Window | None:
    axes = list(zip(*(each.spans() for each in windows if each is not None), strict=True))
    spans = [(min(first for first, _ in axis), max(last for _, last in axis)) for axis in axes]
    return Window.spanning(*spans) if spans else None


def _narrowed(result: Synthesis) -> Synthesis:
    """The result with coordinates that are stored in 16 bits, which each update copies faster."""
    if max(len(result.source_shapes), *map(max, result.source_shapes)) >= 2**15:
        return result
    return replace(result, coords=result.coords.short(), source_index=result.source_index.short())


def _patched(whole: Synthesis, part: Synthesis, window: Window) -> Synthesis:
    """A copy of the `whole` result, with `part` in its `window`."""
    names = ["texture", "control", "coords"] + ["position"] * (whole.position is not None)
    names += ["source_index"] * (len(whole.source_shapes) > 1)
    fields = {name: vars(whole)[name].clone() for name in names}
    for name, values in fields.items():
        values[..., *window.within(Window(0, 0, 0, 0))] = getattr(part, name)
    return whole._replaced(energy=part.energy, **fields)
