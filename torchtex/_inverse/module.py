"""Inverse texture synthesis (Wei et al. 2008)."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchtex._inverse import basic, discrete
from torchtex._inverse.analysis import Analysis
from torchtex._inverse.compaction import Compaction
from torchtex._inverse.oriented import solver as along_field
from torchtex._inverse.size import largest_side, suggested_side, warn_if_larger
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Progress, Solution, Source, Sources, item_of
from torchtex._ops.checks.maps import as_batch, as_list, match_channels
from torchtex._ops.checks.settings import Size
from torchtex._ops.checks.tensors import is_label
from torchtex._ops.execution import solving
from torchtex._ops.images.fields import fit_field
from torchtex._ops.images.periods import estimate_periods
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._parts.method import Method
from torchtex._released import public


@public
class InverseSynthesis(Method):
    """A small, tileable compaction of a large texture, from which it can be synthesized again.

    It lowers Equation 1 of Wei et al. 2008,

        mean_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2

    where `z_p` is the compaction's best match to the source's neighborhood `x_p` (is everything
    there?), and `x_q` the source's best match to the compaction's `z_q` (is all of it real?).
    It does so first with whole pieces of the source as the unknowns, for regions as well as small
    neighborhoods (`energy_level` 1), and then pixel by pixel (level 0). `energy` is taken at the
    start of each level and after each iteration, and never rises within a level. At level 0 it is
    that sum per pixel, in units of the source's variance, over the clusters' centres, on colour,
    roughness and control; so it exceeds `BidirectionalLoss` on the colours alone.

    Args:
        size: The compaction's side, `(height, width)`, or `"auto"` for `suggest_size`.
        element_size: How many pixels a stone, petal or crack spans; estimated if `None`. The
            compaction is made of pieces that large, and a size too small for them is warned of.
        oriented: Straighten the grain along an orientation field, which the result carries and
            re-synthesis follows. Pixels are then resampled, not copied.
        refinements: How often that field is refined against a compaction; 0 keeps the first one.
        alpha: The weight of the second term on small neighborhoods.
        neighborhood: The side of the neighborhoods, even.
        control_weight: Higher spends more of the compaction on covering the control's range.
        iterations: Steps on neighborhoods, after half as many on pieces; 0 gives the start.
        solver: `"discrete"` copies every pixel from the source. `"basic"` is the paper's slow
            reference, by least squares and exhaustive search, whose colours are averages.
        features: A module from images `(B, C, H, W)` to `(B, F, h, w)`, in whose output
            neighborhoods are compared. Pixels are still copied from the source.
        search: A module that is called as `PatchSearch` is, to use in its place.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> InverseSynthesis(size=16)(torch.rand(3, 48, 64), torch.rand(6, 8)).coords.shape
    torch.Size([2, 16, 16])
    """

    _PARTS = ("features", "neighborhoods", "search", "expansion")
    features: nn.Module | None
    element_size: int | None = None  # for modules that were pickled without it

    def __init__(
        self,
        size: Size | str = 128,
        *,
        element_size: int | None = None,
        oriented: bool = False,
        refinements: int = 1,
        alpha: float = 0.01,
        neighborhood: int = 8,
        control_weight: float = 1.0,
        iterations: int = 6,
        solver: str = "discrete",
        features: nn.Module | None = None,
        search: nn.Module | None = None,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.size = (
            settings.choice("size", size, ["auto"])
            if isinstance(size, str)
            else settings.height_width("size", size)
        )
        self.element_size = settings.element_size(element_size)
        self.oriented = settings.flag("oriented", oriented)
        self.refinements = settings.whole("refinements", refinements, 0)
        self.alpha = settings.amount("alpha", alpha)
        self.neighborhood = settings.even("neighborhood", neighborhood)
        self.control_weight = settings.amount("control_weight", control_weight)
        self.iterations = settings.whole("iterations", iterations, 0)
        self.solver = settings.choice("solver", solver, ("discrete", "basic"))
        self._add_parts(features=features, search=search, expansion=expansion)

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        orientation: Maps | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Compaction:
        """Compact `source` `(C, H, W)`, a batch, or a list of sources into one.

        Args:
            source: The texture.
            control: What its look depends on: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`.
            orientation: The field to start from, in radians counter-clockwise: `(h, w)` or
                `(B, 1, h, w)`. It implies `oriented`, whose default is `estimate_orientation`'s.
            source_mask: True or 1 where the source counts and may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.
        """
        inputs, fields = _inputs(source, control, orientation, source_mask, self.features)
        size = self._side(inputs, fields) if isinstance(self.size, str) else self.size
        chosen = self._sized(size, fields)
        if largest_side(inputs.items[0]) >= self.neighborhood:  # Smaller sources are refused.
            warn_if_larger(inputs.items[0], chosen.shape)
        if chosen.straight:
            return self._straightened(inputs, fields, chosen, generator, progress)
        if self.solver == "basic":
            return _averaged(inputs, chosen, generator, progress)
        solutions = inputs.solve(
            lambda _, sources, rng, report: discrete.compact(sources, chosen, rng, report),
            generator,
            progress,
        )
        return inputs.render(Compaction, solutions, (True, True))

    def suggest_size(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        orientation: Maps | None = None,
        source_mask: Maps | None = None,
    ) -> int:
        """The side that `size="auto"` takes: near the knee of `energy_curve`, whatever the seed.

        It has room for the elements, and is never more than the source holds. A batch gets the
        largest that any item needs.
        """
        return self._side(*_inputs(source, control, orientation, source_mask, self.features))

    def energy_curve(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        sizes: Sequence[int] = (16, 24, 32, 48, 64, 80, 96, 128, 192, 256),
        orientation: Maps | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> dict[int, float]:
        """The discrete solver's final energy for each side, from one cluster tree (Figure 5).

        The arguments are those of a call; a batch gives its mean. A field is not refined.
        """
        settings.numbers("sizes", sizes)
        inputs, fields = _inputs(source, control, orientation, source_mask, self.features)
        each = {side: self._sized(side, fields) for side in sorted(sizes)}

        def solve(item: int, sources: list[Source], rng: RandomStream, report: Progress) -> Tensor:
            sources, analysis = self._analysed(sources, _fields_of(fields, item), max(each), rng)
            energies: list[Tensor] = []
            for chosen in each.values():
                report(len(energies) / len(each))
                found = discrete.compact(sources, chosen, rng, lambda _: None, analysis)
                energies.append(found.energy[-1])
            return torch.stack(energies)

        means = torch.stack(inputs.solve(solve, generator, progress)).mean(0)
        return dict(zip(each, means.tolist(), strict=True))

    def _sized(self, size: Size, fields: list[Tensor] | None) -> discrete.Settings:
        shape, straight = settings.height_width("size", size), self.oriented or fields is not None
        return self._settings(discrete.Settings, shape=shape, straight=straight)

    def _side(self, inputs: Inputs, fields: list[Tensor] | None) -> int:
        sides = []
        for item, sources in enumerate(inputs.items):
            rng = RandomStream.fixed(inputs.device)
            with solving(inputs.device):
                straight, analysis = self._analysed(sources, _fields_of(fields, item), 1, rng)
                periods = estimate_periods(colour_maps(straight[:1])[0], analysis.element_size)
                sides.append(min(suggested_side(analysis, periods, rng), largest_side(sources)))
        return max(sides)

    def _analysed(
        self, sources: list[Source], fields: list[Tensor] | None, side: int, rng: RandomStream
    ) -> tuple[list[Source], Analysis]:
        chosen = self._sized(side, fields)
        if chosen.straight:
            sources = [along_field.straighten(sources, fields, 0, chosen, rng)[0].straight]
        return sources, discrete.analyse(sources, chosen, rng)

    def _straightened(
        self,
        inputs: Inputs,
        fields: list[Tensor] | None,
        chosen: discrete.Settings,
        generator: torch.Generator | None,
        progress: Progress | None,
    ) -> Compaction:
        if self.solver == "basic":
            raise ValueError("solver='basic' follows no orientation field; use 'discrete'")

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> tuple[Solution, Sequence[Tensor]]:
            own = _fields_of(fields, item)
            return along_field.compact(sources, own, self.refinements, chosen, rng, report)

        solutions, found = zip(*inputs.solve(solve, generator, progress), strict=True)
        each = [torch.stack(f)[:, None] if inputs.batch else f[0] for f in zip(*found, strict=True)]
        result = inputs.render(Compaction, solutions, (True, True))
        return replace(result, orientation=each[0] if len(each) == 1 else tuple(each))


def _inputs(
    source: Sources,
    control: Maps | None,
    orientation: Maps | None,
    source_mask: Maps | None,
    features: nn.Module | None,
) -> tuple[Inputs, list[Tensor] | None]:
    if orientation is None:
        return Inputs(source, control, source_mask, features=features), None
    given, images = as_list(orientation), Inputs.images_of(source)
    if len(given) != len(images):
        raise ValueError(
            f"orientation has {len(given)} fields for {len(images)} sources; "
            "pass a list with one for each source"
        )
    pairs = zip(given, images, strict=True)
    fields = [fit_field("orientation", f, image.shape[-2:], "its source") for f, image in pairs]
    return Inputs(source, control, source_mask, *given, features=features), fields


def _fields_of(fields: list[Tensor] | None, item: int) -> list[Tensor] | None:
    return None if fields is None else [item_of(each, item)[0].clone() for each in fields]


def _averaged(
    inputs: Inputs,
    chosen: discrete.Settings,
    generator: torch.Generator | None,
    progress: Progress | None,
) -> Compaction:
    answers = inputs.solve(
        lambda _, sources, rng, report: basic.compact(sources, chosen, rng, report),
        generator,
        progress,
    )
    result = inputs.render(Compaction, [solution for solution, _ in answers], (True, True))

    def average(maps: list[Tensor] | None, copied: Tensor | None) -> Tensor | None:
        if maps is None or copied is None or is_label(copied):
            return copied
        batches = match_channels("source", [as_batch(each) for each in maps])
        items = [
            step.of([item_of(each, number) for each in batches], item_of(copied, number))
            for number, (_, step) in enumerate(answers)
            if step is not None
        ]
        return torch.stack(items).view(copied.shape) if items else copied

    with torch.autocast(inputs.device.type, enabled=False):
        texture = average(inputs.images, result.texture)
        assert texture is not None
        return replace(result, texture=texture, control=average(inputs.controls, result.control))
