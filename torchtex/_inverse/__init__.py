"""Inverse texture synthesis (Wei et al. 2008)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchtex._inverse import basic, discrete
from torchtex._inverse.compaction import Compaction
from torchtex._ops import settings
from torchtex._ops.inputs import Inputs, Maps, Progress, Sources, item_of
from torchtex._ops.maps import as_batch, match_channels
from torchtex._ops.settings import Size
from torchtex._ops.tensors import is_label


class InverseSynthesis(nn.Module):
    """A small, tileable compaction of a large texture, from which it can be synthesized again.

    It lowers Equation 1 of Wei et al. 2008,

        mean_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2

    where `z_p` is the compaction's best match to the source's neighborhood `x_p` (is everything
    there?), and `x_q` the source's best match to the compaction's `z_q` (is all of it real?).
    `energy` is that sum per pixel, in units of the source's variance, at the start of each level
    and after each iteration. Within a level it never rises.

    Args:
        size: The compaction's side, or `(height, width)`.
        alpha: The weight of the second term.
        neighborhood: The side of the neighborhoods, even.
        control_weight: Higher spends more of the compaction on covering the control's range.
        iterations: Steps at full resolution; 0 gives the starting point.
        solver: `"discrete"` copies every pixel from the source. `"basic"` is the paper's slow
            reference, by least squares and exhaustive search, whose colours are averages.

    >>> InverseSynthesis(size=16)(torch.rand(3, 48, 64), torch.rand(6, 8)).coords.shape
    torch.Size([2, 16, 16])
    """

    def __init__(
        self,
        size: Size = 128,
        *,
        alpha: float = 0.01,
        neighborhood: int = 8,
        control_weight: float = 1.0,
        iterations: int = 6,
        solver: str = "discrete",
    ) -> None:
        super().__init__()
        self.size = settings.height_width("size", size)
        self.alpha = settings.amount("alpha", alpha)
        self.neighborhood = settings.even("neighborhood", neighborhood)
        self.control_weight = settings.amount("control_weight", control_weight)
        self.iterations = settings.whole("iterations", iterations, 0)
        self.solver = settings.choice("solver", solver, ("discrete", "basic"))

    def forward(
        self,
        source: Sources,
        control: Maps | None = None,
        *,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Compaction:
        """Compact `source` `(C, H, W)`, a batch, or a list of sources into one.

        Args:
            source: The texture.
            control: What its look depends on: `(h, w)`, `(K, h, w)` or `(B, K, h, w)`.
            source_mask: True or 1 where the source counts and may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.
        """
        inputs = Inputs(source, control, source_mask)
        chosen = discrete.Settings(
            self.size, self.alpha, self.neighborhood, self.iterations, self.control_weight
        )
        if self.solver == "basic":
            return _averaged(inputs, chosen, generator, progress)
        solutions = inputs.solve(
            lambda _, sources, draws, report: discrete.compact(sources, chosen, draws, report),
            generator,
            progress,
        )
        return inputs.render(Compaction, solutions, (True, True))

    def extra_repr(self) -> str:
        return settings.describe(self)


def _averaged(
    inputs: Inputs,
    chosen: discrete.Settings,
    generator: torch.Generator | None,
    progress: Progress | None,
) -> Compaction:
    answers = inputs.solve(
        lambda _, sources, draws, report: basic.compact(sources, chosen, draws, report),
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
        ]
        return torch.stack(items).view(copied.shape)

    texture = average(inputs.images, result.texture)
    assert texture is not None
    return replace(result, texture=texture, control=average(inputs.controls, result.control))
