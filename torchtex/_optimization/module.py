"""Forward synthesis by texture optimization."""

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import (
    Inputs,
    Maps,
    Progress,
    Solution,
    Source,
    Sources,
    item_of,
    own_orientation,
)
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, check_fits
from torchtex._ops.checks.orientation import check_hard, check_orientation
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.targets import check_placed, fit_target
from torchtex._ops.checks.tensors import check_tensor
from torchtex._ops.images.fields import check_field, resize_field
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._ops.search.soft import add_soft_matches
from torchtex._optimization.solver import Settings, synthesize
from torchtex._parts.method import Method
from torchtex._released import public


@public
class TextureOptimization(Method):
    """New texture from a source or a compaction, under a control map or without one.

    It lowers `mean_q |y_q - x_q|^2`, the squared distance from each window `y_q` of the output to
    its match `x_q` in the source (Kwatra et al. 2005), with the control as further channels. Each
    step copies whole windows and joins them along their least visible seams. Windows larger than
    the texture's elements lay the picture out. Two levels of smaller ones refine it only where the
    target has edges or detail. `energy` is the error of each step's matches per pixel, on the
    features searched for, in units of their variance; a step with nothing to refine repeats it.

    Args:
        size: The output's side, or `(height, width)`. By default the size of the target
            control, else of the field, else of the first source.
        tileable: Make the output repeat seamlessly; or one flag each for vertically and
            horizontally.
        element_size: How many pixels a stone, petal or crack spans; estimated if `None`. Larger
            keeps bigger things whole, and smaller follows the control more closely.
        neighborhood: Half the side of the smallest windows, even. They serve labels, and controls
            that are fine enough to draw the elements.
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
        """
        target = target_control
        check_placed(source, control, target)
        if target is not None:
            check_tensor("target_control", target, MAP_LAYOUTS)
        field = check_orientation(target_orientation)
        stretched = field is None
        field = own_orientation(source) if stretched else field
        inputs = Inputs(
            source,
            control,
            source_mask,
            target,
            None if isinstance(field, float) else field,
            features=self.features,
        )
        if target is not None:
            target = fit_target(target, self.size, inputs)
        sized = next(x for x in (target, field, inputs.images[0]) if isinstance(x, Tensor))
        shape = self.size or sized.shape[-2:]
        check_pixels("the output", *shape)
        if isinstance(field, float):
            field = inputs.images[0].new_full((), field, dtype=torch.float32).expand(shape)
        elif field is not None and not stretched:
            check_fits("target_orientation", field, shape, "the output")
        fields = (
            None if field is None else resize_field(check_field("target_orientation", field), shape)
        )
        chosen = self._settings(Settings)

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            wanted = None if target is None else item_of(target.detach(), item)
            angles = None if fields is None else item_of(fields, item)[0]
            return synthesize(sources, wanted, angles, shape, chosen, rng, report)

        if fields is not None:
            check_hard(self.temperature)
        found = inputs.solve(solve, generator, progress)
        for item in range(len(found) if self.temperature else 0):
            goal = None if target is None else item_of(target, item)
            found[item] = add_soft_matches(
                found[item],
                inputs.attached(item),
                goal,
                self.control_weight,
                self.temperature,
                chosen.parts,
            )
        return inputs.render(Synthesis, found, self.tileable)
