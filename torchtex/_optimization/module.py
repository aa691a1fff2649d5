"""Forward synthesis by texture optimization."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtex._ops.batches import Items, pick
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources, item_of, own_orientation
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch, check_fits
from torchtex._ops.checks.orientation import check_hard, check_orientation
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.checks.targets import check_placed, fit_target
from torchtex._ops.checks.tensors import check_tensor
from torchtex._ops.images.fields import check_field, resize_field
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._ops.search.soft import add_soft_matches
from torchtex._optimization.settings import Settings
from torchtex._optimization.solver import synthesize
from torchtex._parts.method import Method
from torchtex._released import public


@public
class TextureOptimization(Method):
    """Synthesize new texture from a source or a compaction, with or without a control map.

    It minimises the texture energy of Kwatra et al. 2005, *Texture Optimization for Example-based
    Synthesis*::

        mean_q |y_q - x_q|^2

    where `y_q` is a window of the output and `x_q` its best match in the source. The control counts
    as further channels. Each M-step finds the matches, and each E-step copies them whole. The last
    E-step of a level joins them along their least visible seams.

    Windows larger than the texture's elements lay out the output (`energy_level` 2). Two levels of
    smaller windows then refine it, but only where the target has edges or detail. The result's
    `energy` is each step's error per pixel, in units of the features' variance. A step with nothing
    to refine repeats the last value.

    Args:
        size: The output's side, or `(height, width)`. By default the size of the target
            control, else of the field, else of the first source.
        tileable: Make the output repeat seamlessly; or one flag each for vertically and
            horizontally.
        element_size: How many pixels a stone, petal or crack spans; estimated if `None`. Larger
            keeps bigger things whole, and smaller follows the control more closely.
        neighborhood: Half the side of the smallest windows, even. Those windows are used for
            labels, and for controls that are fine enough to outline the elements.
        control_weight: Higher follows the control more closely, and lower hides seams better.
        variety: How strongly repeats are avoided; 0 always takes the nearest window.
        iterations: Steps at each level of refinement.
        temperature: Above 0, each window is blended with its runners-up, by a softmax of their
            squared distances per pixel, so that gradients reach the control maps. About 0.3 suits
            training. The result tends to the hard one as it falls.
        features: A module from images `(B, C, H, W)` to `(B, F, h, w)`, in whose output
            neighborhoods are compared. Pixels are still copied from the source.
        search: A module that is called as `PatchSearch` is, to use in its place.

    >>> TextureOptimization(size=(48, 80))(torch.rand(3, 32, 32)).texture.shape
    torch.Size([3, 48, 80])
    """

    _PARTS = ("features", "search")
    features: nn.Module | None
    element_size: int | None = None  # for modules that were pickled without it

    def __init__(
        self,
        size: Size | None = None,
        *,
        tileable: Wrap = False,
        element_size: int | None = None,
        neighborhood: int = 8,
        control_weight: float = 1.0,
        variety: float = 1.0,
        iterations: int = 3,
        temperature: float = 0.0,
        features: nn.Module | None = None,
        search: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.size = None if size is None else settings.height_width("size", size)
        self.tileable = settings.per_axis("tileable", tileable)
        self.element_size = settings.element_size(element_size)
        self.neighborhood = settings.even("neighborhood", neighborhood)
        self.control_weight = settings.amount("control_weight", control_weight)
        self.variety = settings.amount("variety", variety)
        self.iterations = settings.whole("iterations", iterations)
        self.temperature = settings.amount("temperature", temperature)
        self._add_parts(features=features, search=search)

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        target_control: Tensor | None = None,
        *,
        target_orientation: Tensor | float | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Synthesize from `source` `(C, H, W)`, a batch, an earlier result, or a list of those.

        Args:
            source: What to copy from. A result brings its own control and its wrapping.
            control: The source's control map, `(h, w)`, `(K, h, w)` or `(B, K, h, w)`.
            target_control: The control that the output should have.
            target_orientation: The direction that the source's rows should take, in radians
                counter-clockwise: a field `(h, w)` or `(B, 1, h, w)`, or one number. An oriented
                compaction's default is its original's field, stretched to the output.
            source_mask: True or 1 where the source may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The result, whose `texture` is `(C, *size)` or `(B, C, *size)`.
        """
        target, given = target_control, check_orientation(target_orientation)
        check_placed(source, control, target)
        if target is not None:
            check_tensor("target_control", target, MAP_LAYOUTS)
        field = own_orientation(source) if given is None else given
        maps = (each for each in (target, field) if isinstance(each, Tensor))
        inputs = Inputs(source, control, source_mask, *maps, features=self.features)
        if target is not None:
            target = fit_target(target, self.size, inputs)
        sized = next(x for x in (target, field, inputs.images[0]) if isinstance(x, Tensor))
        shape = self.size or sized.shape[-2:]
        check_pixels("the output", *shape)
        if isinstance(given, Tensor):  # A compaction's own field is stretched to any shape.
            check_fits("target_orientation", given, shape, "the output")
        fields = None if field is None else self._fitted_field(field, shape, inputs.device)
        chosen = self._settings(Settings)

        def solve(
            items: Items, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            wanted = None if target is None else pick(as_batch(target.detach()), items)
            angles = None if fields is None else pick(fields, items)[:, 0]
            return synthesize(sources, wanted, angles, shape, chosen, rng, report)

        found = inputs.solve_together(solve, generator, progress, shape[0] * shape[1])
        if not self.temperature:
            return inputs.render(Synthesis, found, self.tileable)
        options, soft = (self.control_weight, self.temperature, chosen.parts), []
        for item in range(inputs.count):
            wanted = None if target is None else item_of(target, item)
            soft.append(add_soft_matches(found.item(item), inputs.attached(item), wanted, *options))
        return inputs.render(Synthesis, soft, self.tileable)

    def _fitted_field(
        self, field: Tensor | float, shape: Sequence[int], device: torch.device
    ) -> Tensor:
        """`(B or 1, 1, *shape)`, from a field or from one angle."""
        check_hard(self.temperature)
        if not isinstance(field, Tensor):
            field = torch.full((), field, dtype=torch.float32, device=device).expand(*shape)
        return resize_field(check_field("target_orientation", field), shape)
