"""Several textures mixed in one picture, under a map of weights."""

import math

import torch
from torch import nn

from torchtex._mixture.layers import mix
from torchtex._mixture.parzen import MOST_PAIRS, relax
from torchtex._mixture.weights import Weights, normalized, weight_table
from torchtex._ops.checks import settings
from torchtex._ops.checks.inputs import Inputs, Maps, Sources, item_of
from torchtex._ops.checks.settings import Size
from torchtex._ops.checks.sources import Progress, Solution, Source
from torchtex._ops.images.morphology import erode
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream
from torchtex._ops.results.synthesis import Synthesis
from torchtex._parts.method import Method
from torchtex._released import public


@public
class TextureMixture(Method):
    """Several textures mixed in one picture, each with the share that its weight asks for there.

    This is the texture mixture of Qin and Yang 2004 (Equation 10). By default, whole elements of
    the textures interleave, and nothing is cross-faded. A source never shows where its weight is 0.
    The result's `energy` is one value: the seams' cost per pixel, or for the paper's model the mean
    of `-log P`.

    Args:
        size: The output's side, or `(height, width)`; by default that of the weights, or else of
            the first source.
        element_size: The side, in pixels, of the pieces that interleave where weights are mixed; by
            default that of each source's own elements.
        solver: `"patches"` is fast. `"icm"` (iterated conditional modes) and `"gibbs"` sample the
            paper's Markov random field pixel by pixel, and suit only small pictures.
        neighborhood: For those two solvers, the diameter of a pixel's neighborhood; an odd number.
        expansion: A module that is called as `AlphaExpansion` is, to use in its place.

    >>> a, b = torch.rand(2, 3, 32, 32)
    >>> ramp = torch.linspace(0, 1, 48).expand(20, 48)
    >>> tt.TextureMixture()([a, b], torch.stack([1 - ramp, ramp])).texture.shape
    torch.Size([3, 20, 48])
    """

    _PARTS = ("ssd", "expansion")

    def __init__(
        self,
        size: Size | None = None,
        *,
        element_size: int | None = None,
        solver: str = "patches",
        neighborhood: int = 7,
        expansion: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.size = None if size is None else settings.height_width("size", size)
        self.element_size = check_element_size(element_size)
        self.solver = settings.choice("solver", solver, ("patches", "icm", "gibbs"))
        self.neighborhood = settings.whole("neighborhood", neighborhood, 3)
        if neighborhood % 2 == 0:
            raise ValueError(
                f"neighborhood must be odd, got {neighborhood}; use {neighborhood + 1}"
            )
        self._add_parts(expansion=expansion)

    def forward(
        self,
        source: Sources,
        weights: Weights | None = None,
        *,
        control: Maps | None = None,
        source_mask: Maps | None = None,
        generator: torch.Generator | None = None,
        progress: Progress | None = None,
    ) -> Synthesis:
        """Mix the textures.

        Args:
            source: A list of `M` textures `(C, H, W)` of any sizes, or of batches.
            weights: `(M, h, w)` or a batch of those; a list of `M` grey maps; int64 labels `(h, w)`
                that name a source each; or for two sources one map of the second's share. They need
                not sum to 1. By default all are equal.
            control: A map `(K, H, W)` of each source, to be copied into the result's `control`.
            source_mask: For each source, a mask `(H, W)` that is True or 1 where it may be copied.
            generator: The source of randomness; torch's default one if `None`.
            progress: Called with the share of the work done, from 0 to 1.

        Returns:
            The mixture `(C, *size)`. Its `source_index` tells which texture shows at each pixel.
        """
        images = Inputs.images_of(source)
        if weights is None:
            one = images[0].new_ones((), dtype=torch.float32)
            weights = one.expand(len(images), *(self.size or images[0].shape[-2:]))
        table = weight_table(weights, len(images), self.size)
        inputs = Inputs(source, control, source_mask, table)
        tables = [normalized(item_of(table, item)) for item in range(len(inputs.items))]

        def solve(
            item: int, sources: list[Source], rng: RandomStream, report: Progress
        ) -> Solution:
            colours, own = colour_maps(sources), tables[item]
            if self.solver != "patches":
                self._check_model(sources, own.shape[1:])
                return relax(colours, own, self.neighborhood, self.solver == "gibbs", rng, report)
            found, energy = mix(colours, own, None, self.element_size, self._parts(), rng, report)
            return Solution(
                found.source_index, found.coords, energy[None], found.coords.new_zeros(1)
            )

        return inputs.render(Synthesis, inputs.solve(solve, generator, progress), (False, False))

    def _check_model(self, sources: list[Source], shape: torch.Size) -> None:
        """Raise if the sources are too small, or the job too large, for the paper's model."""
        side = self.neighborhood
        for each in sources:
            height, width = each.image.shape[1:]
            if not erode(each.usable(), (side, side)).any():
                raise ValueError(
                    f"source ({height} x {width}) has no neighborhood of {side} x {side} pixels"
                    f"{' inside source_mask' * (each.mask is not None)}; use a smaller neighborhood"
                )
        pixels = sum(math.prod(each.image.shape[1:]) for each in sources)
        if pixels * shape.numel() > MOST_PAIRS:
            raise ValueError(
                f"solver={self.solver!r} compares each of {shape.numel():,} output pixels with "
                f"{pixels:,} source pixels, past its limit of 2^30 pairs; use solver='patches'"
            )


def check_element_size(size: int | None) -> int | None:
    """The argument `element_size`, checked."""
    if size is not None and settings.whole("element_size", size, 2) > 1024:
        raise ValueError(f"element_size must be at most 1024, got {size}")
    return size
