"""Real-time synthesis under a control map (Wei et al. 2008, Section 5)."""

import torch
from torch import Tensor, nn

from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources, own_orientation
from torchtex._ops.checks.maps import MAP_LAYOUTS
from torchtex._ops.checks.orientation import check_orientation
from torchtex._ops.checks.settings import Size, Wrap
from torchtex._ops.checks.sources import Progress
from torchtex._ops.checks.targets import check_placed, fit_target
from torchtex._ops.checks.tensors import check_tensor
from torchtex._ops.images.fields import check_field
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parallel.exemplar import Settings
from torchtex._parallel.prepared import PreparedSynthesis
from torchtex._parts.method import Method
from torchtex._released import public


@public
class ParallelSynthesis(Method):
    """Synthesize new texture of any extent from a source or a compaction, in real time.

    This is the method of Lefebvre and Hoppe 2005, *Parallel Controllable Texture Synthesis*, with a
    control map as in Wei et al. 2008, Section 5. From coarse to fine, a grid of source coordinates
    is upsampled and then corrected. Correction gives each point `p` the candidate `u` that
    minimises::

        |N(p) - N(u)|^2

    where `N(u)` is the source's neighborhood, and `N(p)` is the one that the points around `p`
    predict, with the target control as read-only channels. The result's `energy` is the mean of
    that distance after each pass of the finest level, counted as 0 inside a patch. All
    randomness is hashed from the seed and the position.

    Args:
        size: The output's side, or `(height, width)`. By default the size of the target
            control, else of the field, else of the first source.
        tileable: Make the output repeat seamlessly; or one flag each for vertically and
            horizontally.
        element_size: The side of the texture's stones, petals or cracks in pixels; by default it
            is estimated. Patches are about that large, as far as the source has room, and a smooth
            control is followed at their scale.
        neighborhood: Twice the side of the largest patches, a power of two from 4, in place of
            what `element_size` gives. Smaller follows the control more closely.
        control_weight: Higher follows the control more closely, and lower hides seams better.
        variety: The strength of the jitter, which keeps a flat control from repeating one window.
        iterations: Passes of correction at each level; all but the finest have a little more.
        temperature: Above 0, each window is blended with its runners-up, by a softmax of their
            squared distances per pixel, so that gradients reach the control maps. About 0.3 suits
            training. The result tends to the hard one as it falls. A `window` then differs
            slightly from that part of the whole, and a call waits for the device.
        features: A module from images `(B, C, H, W)` to `(B, F, h, w)`, in whose output
            neighborhoods are compared. Pixels are still copied from the source.
        search: A module that is called as `PatchSearch` is, to use in its place.

    >>> prepared = ParallelSynthesis().prepare(torch.rand(3, 32, 32), torch.rand(4, 4))
    >>> target = torch.rand(40, 60)
    >>> part = prepared(target, window=(10, 20, 8, 8))
    >>> torch.equal(part.texture, prepared(target).texture[:, 10:18, 20:28])
    True
    """

    _PARTS = ("features", "search")
    features: nn.Module | None
    # A module that was pickled before these settings existed lacks them.
    tileable: tuple[bool, ...] = (False, False)
    element_size: int | None = None

    def __init__(
        self,
        size: Size | None = None,
        *,
        tileable: Wrap = False,
        element_size: int | None = None,
        neighborhood: int | None = None,
        control_weight: float = 1.0,
        variety: float = 1.0,
        iterations: int = 1,
        temperature: float = 0.0,
        features: nn.Module | None = None,
        search: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.size = None if size is None else settings.height_width("size", size)
        self.tileable = settings.per_axis("tileable", tileable)
        self.element_size = settings.element_size(element_size)
        self.neighborhood = neighborhood
        side = 4 if neighborhood is None else settings.whole("neighborhood", neighborhood, 4)
        if side.bit_count() > 1:
            raise ValueError(f"neighborhood must be a power of two, got {neighborhood}; use 16")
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
        """Prepare the source, and synthesize one output. For several, use `prepare`.

        Args:
            source: `(C, H, W)`, a batch, an earlier result, or a list of those.
            control: The source's control map, `(h, w)`, `(K, h, w)` or `(B, K, h, w)`.
            target_control: The control that the output should have.
            target_orientation: The direction that the source's rows should take, in radians
                counter-clockwise: a field `(h, w)` or `(B, 1, h, w)`, or one number.
            source_mask: True or 1 where the source may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The result, whose `texture` is `(C, *size)` or `(B, C, *size)`.
        """
        check_placed(source, control, target_control)
        if target_control is not None:
            check_tensor("target_control", target_control, MAP_LAYOUTS)
        field = check_orientation(target_orientation)
        maps = (each for each in (target_control, field) if isinstance(each, Tensor))
        inputs = Inputs(source, control, source_mask, *maps, features=self.features)
        if target_control is not None:
            fit_target(target_control, None, inputs)
        if isinstance(field, Tensor):
            check_field("target_orientation", field)
        prepared = self._prepared(source, inputs, generator)
        return prepared(target_control, target_orientation=field, progress=progress)

    def prepare(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
    ) -> PreparedSynthesis:
        """Analyse a source once, on its device, for any number of outputs.

        Args:
            source: `(C, H, W)`, a batch, an earlier result, or a list of those.
            control: The source's control map, `(h, w)`, `(K, h, w)` or `(B, K, h, w)`.
            source_mask: True or 1 where the source may be copied.
            generator: Draws the seed that all the outputs share; torch's default one if `None`.

        Returns:
            A callable that takes a target control, and synthesizes an output.
        """
        inputs = Inputs(source, control, source_mask, features=self.features)
        prepared = self._prepared(source, inputs, generator)
        prepared._exemplars_for(guided=prepared._inputs.controls is not None)
        return prepared

    def _prepared(
        self, source: Sources, inputs: Inputs, generator: torch.Generator | None
    ) -> PreparedSynthesis:
        chosen = self._settings(Settings, jitter=self.variety)
        return PreparedSynthesis(
            inputs, self.size, chosen, self._parts(), generator, own_orientation(source)
        )
