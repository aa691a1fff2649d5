"""Texture-by-numbers, artistic filters and texture transfer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtex._constrained.appearance import ADDED, COPIED, TRANSFERRED
from torchtex._constrained.base import QUARTER_TURNS, ConstrainedMethod
from torchtex._constrained.luminance import (
    filter_parts,
    local,
    luminance,
    standardized,
    transfer,
    with_luminance,
)
from torchtex._constrained.paint import check_paints
from torchtex._constrained.weighting import Constraint
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Progress, Solution, Source, Sources, item_of
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, as_list, fit_map
from torchtex._ops.checks.settings import Size
from torchtex._ops.checks.targets import fit_target
from torchtex._ops.checks.tensors import check_finite, check_tensor, from_amount, is_label
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._released import public


@public
class ConstrainedSynthesis(ConstrainedMethod):
    """An output that is to `target_control` as the source is to `control`.

    It lowers Equation 6 of Ramanarayanan and Bala (2007) by expansion moves: the agreement cost
    `A'` of each pixel's label, plus the boundary cost `B` of each seam. `energy` is that sum per
    pixel after each round, and never rises.

    Args:
        size: The output's side, or `(height, width)`; by default the largest target's.
        control_weight: The paper's `K`, as a multiple of what the data suggest; or one for each
            named constraint. Higher follows the target more closely, and lower hides seams better.
        element_size: The side of the texture's stones, petals or cells in pixels; by default it is
            estimated. Larger copies larger patches, and follows a smooth control more loosely.
        neighborhood: The paper's `N`, the side over which agreement is measured; by default 1 to 7.
            Smaller follows fine lines, and larger keeps the source's structures.
        match_luminance: Compare luminance alone, and paint in the target's colours: for filters.
            Colours are then computed, so `apply(source)` is not the texture.
        rotations: The quarter turns to use, in degrees.
        mirror: Also use each source mirrored left to right.
        iterations: The most rounds with each size of box.
        candidates: How many labels are expanded at each location.
        keep_best: Keep only the best of those expansions, as the authors' 2005 report does.
        placement: `"matched"` ranks labels by Equation 8; `"random"` is the paper's baseline.
        tolerance: A location is given up when a round removes less than this share of its error.
        search: A module that is called as `PatchSearch` is, to use in its place.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> labels = (torch.arange(32) >= 16).expand(32, 32)
    >>> ConstrainedSynthesis()(torch.rand(3, 32, 32), labels, labels.T[:, :20]).texture.shape
    torch.Size([3, 32, 20])
    """

    _PARTS = ("neighborhoods", "search", "expansion")

    def __init__(
        self,
        size: Size | None = None,
        *,
        control_weight: float | Mapping[str, float] = 1.0,
        element_size: int | None = None,
        neighborhood: int | None = None,
        match_luminance: bool = False,
        rotations: Sequence[float] = QUARTER_TURNS,
        mirror: bool = False,
        iterations: int = 4,
        candidates: int = 3,
        keep_best: bool = False,
        placement: str = "matched",
        tolerance: float = 0.01,
        search: nn.Module | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__(
            neighborhood, rotations, mirror, iterations, candidates, keep_best, placement, tolerance
        )
        self.size = None if size is None else settings.height_width("size", size)
        self.element_size = settings.element_size(element_size)
        self.control_weight = (
            {name: settings.amount("control_weight", each) for name, each in control_weight.items()}
            if isinstance(control_weight, Mapping)
            else settings.amount("control_weight", control_weight)
        )
        self.match_luminance = settings.flag("match_luminance", match_luminance)
        self._add_parts(search=search, expansion=expansion)

    def forward(
        self,
        source: Sources,
        control: Maps | Mapping[str, Maps] | None = None,
        target_control: Tensor | Mapping[str, Tensor] | None = None,
        *,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Synthesize from `source` `(C, H, W)`, a batch, an earlier result, or a list of those.

        Args:
            source: What to copy from.
            control: The source's map: painted colours, labels, or an unfiltered photograph. Without
                one, the target is a picture to render in the source's texture. Several constraints
                are a dict by name, of which the first gives the result's `control`.
            target_control: The map that the output should have, or a dict with the same names. Each
                may be coarser than the output.
            source_mask: True or 1 where the source may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.
        """
        names, controls, targets = _by_name(control, target_control)
        weights = self._weights(names)
        maps = [*targets, *(x for each in controls for x in as_list(each) if isinstance(x, Tensor))]
        inputs = [Inputs(source, each, source_mask, *maps) for each in controls]
        shape = self.size or max((each.shape[-2:] for each in targets), key=torch.Size.numel)
        targets = [self._fitted(*each, shape) for each in zip(targets, inputs, strict=True)]

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            constraints = [
                self._constraint(own.items[item], item_of(target, item), weight, number == 0)
                for number, (own, target, weight) in enumerate(
                    zip(inputs, targets, weights, strict=True)
                )
            ]
            if self.match_luminance:
                parts, _ = _filter_parts(inputs[0], item, targets[0])
                sources = [replace(s, image=part) for s, part in zip(sources, parts, strict=True)]
            look = TRANSFERRED if inputs[0].controls is None else COPIED
            return self._solve(
                sources, constraints, ADDED if self.match_luminance else look, rng, report
            )

        y = inputs[0].render(Synthesis, inputs[0].solve(solve, generator, progress), (False, False))
        return _recoloured(y, inputs[0], targets[0]) if self.match_luminance else y

    def _weights(self, names: list[str]) -> list[float]:
        if not isinstance(self.control_weight, dict):
            return [self.control_weight] * len(names)
        if unknown := set(self.control_weight) - set(names):
            raise ValueError(
                f"control_weight names {sorted(unknown)}, but the constraints are {names}"
            )
        return [self.control_weight.get(name, 1.0) for name in names]

    def _fitted(self, target: Tensor, inputs: Inputs, shape: Sequence[int]) -> Tensor:
        check_pixels("target_control", *shape)
        if inputs.controls and (is_label(inputs.controls[0]) or not self.match_luminance):
            return fit_target(target.detach(), shape, inputs)
        # Only its luminance counts, so its channels need not be the control's.
        check_finite("target_control", target)
        if is_label(target):
            raise TypeError(
                f"target_control holds labels ({target.dtype}); pass the source's labels as control"
            )
        return fit_map("target_control", target.detach(), shape, "the output")

    def _constraint(
        self, sources: list[Source], target: Tensor, weight: float, first: bool
    ) -> Constraint:
        masks = [each.mask for each in sources]
        mapped = [each.control for each in sources if each.control is not None]
        if not mapped:
            return transfer([each.image for each in sources], masks, target, weight)
        if not (self.match_luminance and first):
            if not is_label(target):
                check_paints(mapped, masks, target)
            return Constraint(mapped, target, weight, picture=False)
        if is_label(target):
            raise TypeError(
                f"match_luminance needs pictures, but control has labels ({target.dtype})"
            )
        own = standardized([luminance(each) for each in mapped], masks)
        wanted = standardized([luminance(target)], [None])[0]
        return Constraint(list(map(local, own, masks)), local(wanted), weight)


def _by_name(control: Any, target: Any) -> tuple[list[str], list[Any], list[Tensor]]:
    if target is None:
        raise ValueError("target_control is missing; for an unguided texture use GraphcutSynthesis")
    if not isinstance(control, Mapping) and not isinstance(target, Mapping):
        control, target = {"control": control}, {"control": target}
    names = [list(each) if isinstance(each, Mapping) else None for each in (control, target)]
    if not names[0] or set(names[0]) != set(names[1] or ()):
        raise ValueError(
            f"control and target_control must be dicts with the same names, got "
            f"{names[0]} and {names[1]}"
        )
    targets = [check_tensor("target_control", target[name], MAP_LAYOUTS) for name in names[0]]
    return names[0], list(control.values()), targets


def _filter_parts(inputs: Inputs, item: int, target: Tensor) -> tuple[list[Tensor], Tensor]:
    sources, images = inputs.items[item], [item_of(each, item) for each in inputs.images]
    guides = [each.image if each.control is None else each.control for each in sources]
    return filter_parts(images, guides, [each.mask for each in sources], item_of(target, item))


def _recoloured(y: Synthesis, inputs: Inputs, target: Tensor) -> Synthesis:
    items = (_filter_parts(inputs, item, target) for item in range(len(inputs.items)))
    parts, bases = zip(*items, strict=True)
    wanted = y.apply([inputs.stack(each) for each in zip(*parts, strict=True)]) + inputs.stack(
        bases
    )
    pictures = [
        with_luminance(item_of(y.texture, item), item_of(target, item), item_of(wanted, item))
        for item in range(len(inputs.items))
    ]
    return replace(y, texture=from_amount(inputs.stack(pictures), y.texture.dtype))
