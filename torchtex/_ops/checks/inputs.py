"""Checks a call's inputs, runs its solver on each item, and renders the solutions as a result."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import as_batch, as_list, fit_map, match_channels, warn_if_ambiguous
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.checks.tensors import check_device, check_finite, check_tensor, to_amount
from torchtex._ops.execution import solving
from torchtex._ops.images.feature_space import in_feature_space
from torchtex._ops.random import RandomStream
from torchtex._ops.results.blend import Blend
from torchtex._ops.results.synthesis import Synthesis

Maps = Tensor | Sequence[Tensor]
Sources = Tensor | Synthesis | Sequence[Tensor | Synthesis]
Progress = Callable[[float], object]
Answer = TypeVar("Answer")
Result = TypeVar("Result", bound=Synthesis)


@dataclass(frozen=True)
class Source:
    """An image `(C, H, W)`, its control `(K, H, W)` and its usable pixels `(H, W)`.

    `wrap` says on which axes it tiles. If it is an earlier result, such as a compaction,
    `original` is the height and width of that result's source.
    """

    image: Tensor
    control: Tensor | None = None
    mask: Tensor | None = None
    wrap: tuple[bool, ...] = (False, False)
    original: tuple[int, ...] | None = None

    def usable(self) -> Tensor:
        return torch.ones_like(self.image[0], dtype=torch.bool) if self.mask is None else self.mask

    def unguided(self) -> "Source":
        return replace(self, control=None)

    def detached(self) -> "Source":
        control = None if self.control is None else self.control.detach()
        return replace(self, image=self.image.detach(), control=control)


class Solution(NamedTuple):
    """A solver's answer for one item, as fields of `Synthesis`. `extras` holds optional ones."""

    source_index: Tensor
    coords: Tensor
    energy: Tensor
    energy_level: Tensor
    extras: Mapping[str, Tensor] = {}
    blend: Blend | None = None

    def resampled(self, position: Tensor, angle: Tensor) -> "Solution":
        """This answer, read at `position` `(2, H, W)` and turned by `angle` `(H, W)`."""
        scale, mirrored = torch.ones_like(angle), torch.zeros_like(angle, dtype=torch.bool)
        extras = {"position": position.contiguous(), "angle": angle}
        return self._replace(extras=extras | {"scale": scale, "mirrored": mirrored})


class Inputs:
    """A call's sources, checked and brought to one layout.

    Attributes:
        images, controls: One tensor for each source, as it was passed.
        batch: The batch size, or `None` if the call is no batch.
        items: For each item of the batch, its sources as a solver sees them, without gradients.
    """

    def __init__(
        self,
        source: Sources,
        control: Maps | None,
        source_mask: Maps | None,
        *others: Tensor | None,
        features: nn.Module | None = None,
    ) -> None:
        """`others` are further maps `(B, K, h, w)` of the call, which may make it a batch.

        With `features`, solvers get its output in place of the images. Results copy the images.
        """
        self._features = features
        given = list(source) if isinstance(source, list | tuple) else [source]
        self.images = self.images_of(source)
        self.device = self.images[0].device
        self._wraps = [e.tileable if isinstance(e, Synthesis) else (False, False) for e in given]
        self._made_from: list[tuple[int, ...] | None] = [
            e.source_shapes[0] if isinstance(e, Synthesis) else None for e in given
        ]
        self.controls = self._aligned(
            "control", own_controls(given) if control is None else control
        )
        self._masks = self._aligned("source_mask", _as_masks(source_mask, given, self.images))
        tensors = [*self.images, *(self.controls or []), *(self._masks or [])]
        tensors += [each for each in others if each is not None]
        for each in tensors:
            check_device("an input", each, "source", self.images[0])
        self.batch = _batch_size({len(each) for each in tensors if each.ndim == 4})
        if self.controls and control is not None:
            warn_if_ambiguous("control", self.controls, self.batch)
        if self._masks and source_mask is not None:
            warn_if_ambiguous("source_mask", self._masks, self.batch)
        self.items = [self._item(number) for number in range(self.batch or 1)]

    @staticmethod
    def images_of(source: Sources) -> list[Tensor]:
        given = source if isinstance(source, list | tuple) else [source]
        if not given:
            raise ValueError("source is an empty list; pass at least one image")
        return [_image(each) for each in given]

    def beside(self, other: Tensor) -> "Inputs":
        """These inputs, to be rendered as a batch if the map `other` is one."""
        joined = copy(self)
        if other.ndim == 4:
            joined.batch = _batch_size({len(other), self.batch or 1})
        return joined

    def solve(
        self,
        solver: Callable[[int, list[Source], RandomStream, Progress], Answer],
        generator: torch.Generator | None,
        progress: Progress | None,
    ) -> list[Answer]:
        """Run `solver(item number, sources, rng, progress)` on each item in turn."""
        check_progress(progress)

        def run(number: int) -> Answer:
            def report(done: float) -> None:
                if progress is not None:
                    progress((number + done) / len(self.items))

            rng = RandomStream(generator, self.device)
            solution = solver(number, self.items[number], rng, report)
            report(1.0)
            return solution

        with solving(self.device):
            return [run(number) for number in range(len(self.items))]

    def render(
        self, kind: type[Result], solutions: Sequence[Solution], tileable: tuple[bool, ...]
    ) -> Result:
        """Copy the pixels that the solutions name, with gradients."""
        items: list[dict[str, Any]] = [
            {**dict(zip(each._fields[:4], each, strict=False)), **each.extras} for each in solutions
        ]
        found: dict[str, Any] = {name: self.stack([i[name] for i in items]) for name in items[0]}
        if solutions[0].blend is not None:
            found["blend"] = tuple(each.blend for each in solutions)
        if "position" in found:
            found["source_tileable"] = tuple(self._wraps)
        images, controls, shapes = self._originals()
        result = kind(
            texture=images[0], control=None, source_shapes=shapes, tileable=tileable, **found
        )

        def copied(maps: list[Tensor]) -> Tensor:
            as_batches = self.batch and len(shapes[0]) == 2  # so that `apply` does not warn
            return result.apply(list(map(as_batch, maps)) if as_batches else maps)

        control = copied(controls) if controls else None
        return replace(result, texture=copied(images), control=control)

    def stack(self, items: Sequence[Tensor]) -> Tensor:
        """One tensor per item as a batch, or the only one if the call was no batch."""
        return torch.stack(list(items)) if self.batch else items[0]

    def _originals(self) -> tuple[list[Tensor], list[Tensor] | None, tuple[tuple[int, ...], ...]]:
        """The sources and their controls as `Synthesis.apply` takes them, and their shapes."""
        return self.images, self.controls, tuple(tuple(each.shape[-2:]) for each in self.images)

    def _aligned(self, name: str, maps: Maps | None) -> list[Tensor] | None:
        if maps is None:
            return None
        if len(as_list(maps)) != len(self.images):
            raise ValueError(
                f"{name} has {len(as_list(maps))} maps for {len(self.images)} sources; "
                "pass a list with one for each source"
            )
        pairs = zip(as_list(maps), self.images, strict=True)
        return [fit_map(name, each, image.shape[-2:], "its source") for each, image in pairs]

    def state(self) -> dict[str, Any]:
        """Plain values from which `restored` makes these inputs again."""
        return {name: value for name, value in vars(self).items() if name != "items"}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Inputs":
        inputs = cls.__new__(cls)
        vars(inputs).update({"_made_from": [None], "_features": None} | state)
        inputs.device = inputs.images[0].device
        inputs.items = [inputs._item(number) for number in range(inputs.batch or 1)]
        return inputs

    def attached(self, number: int) -> list[Source]:
        """One item's sources as they are compared, with their gradients."""
        return self._compared(self._picked(number))

    def _compared(self, sources: list[Source]) -> list[Source]:
        if self._features is None:
            return sources
        images = [to_amount(each.image).where(each.usable(), 0) for each in sources]
        maps = in_feature_space(self._features, images, self._wraps)
        return [replace(each, image=image) for each, image in zip(sources, maps, strict=True)]

    def _picked(self, number: int) -> list[Source]:
        def pick(name: str, maps: list[Tensor] | None) -> list[Any]:
            if maps is None:
                return [None] * len(self.images)
            return [
                item_of(each, number) for each in match_channels(name, list(map(as_batch, maps)))
            ]

        masks = [m if m is None else m.all(0) for m in pick("source_mask", self._masks)]
        images, controls = pick("source", self.images), pick("control", self.controls)
        return list(map(Source, images, controls, masks, self._wraps, cycle(self._made_from)))

    def _item(self, number: int) -> list[Source]:
        sources = [each.detached() for each in self._picked(number)]
        if self._masks is not None and not any(each.usable().any() for each in sources):
            raise ValueError("source_mask leaves out every pixel; True or 1 marks the usable ones")
        for each in sources:
            for name, values in (("source", each.image), ("control", each.control)):
                if values is not None and values.is_floating_point():
                    used = values if each.mask is None else values.where(each.mask, 0)
                    check_finite(
                        name, used, "replace those pixels or leave them out by source_mask"
                    )
        with torch.no_grad():
            return self._compared(sources)


def check_progress(progress: object) -> None:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of the share done, got {progress!r}")


def _batch_size(sizes: set[int]) -> int | None:
    if len(sizes - {1}) > 1:
        raise ValueError(f"the inputs are batches of {sorted(sizes)}; make them one size")
    return max(sizes, default=None)


def item_of(tensor: Tensor, number: int) -> Tensor:
    """`(K, h, w)`: that item of a batch of maps, or the one map that all items share."""
    batch = as_batch(tensor)
    return batch[number if len(batch) > 1 else 0]


def _as_masks(
    masks: Maps | None, sources: Sequence[object], images: list[Tensor]
) -> list[Tensor] | None:
    """A bool mask for each source. The default allows every pixel but a merged picture's gaps."""
    given = [None] * len(images) if masks is None else as_list(masks)
    checked = [each if each is None else as_mask("source_mask", each) for each in given]
    for number, source in enumerate(sources[: len(checked)]):
        unmasked = checked[number] is None
        if unmasked and isinstance(source, Synthesis) and (source.source_index < 0).any():
            checked[number] = (source.source_index >= 0).unsqueeze(-3)
    if all(each is None for each in checked):
        return None
    whole = images[0].new_ones((), dtype=torch.bool)
    shapes = cycle(image.shape[-2:] for image in images)
    return [
        whole.expand(shape) if each is None else each
        for each, shape in zip(checked, shapes, strict=False)
    ]


def _image(source: object) -> Tensor:
    if isinstance(source, Synthesis) and len(source.source_shapes[0]) == 3:
        raise TypeError("source is a video's result; pass one frame of its texture")
    image = source.texture if isinstance(source, Synthesis) else source
    image = check_tensor("source", image, {3: "(C, H, W)", 4: "(B, C, H, W)"})
    check_pixels("source", *image.shape[-2:])
    return image


def own_orientation(source: Sources) -> Tensor | None:
    """The field that a compaction was straightened along; the first, if there are several."""
    given = source if isinstance(source, list | tuple) else [source]
    fields = [getattr(each, "orientation", None) for each in given]
    return next((as_list(each)[0] for each in fields if each is not None), None)


def own_controls(sources: Sequence[object]) -> list[Tensor] | None:
    controls = [e.control for e in sources if isinstance(e, Synthesis) and e.control is not None]
    return controls if len(controls) == len(sources) else None
