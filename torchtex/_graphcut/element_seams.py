"""A seam cost that leads seams between a texture's elements, such as stones, not through them."""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.cells import cell_means, upsample_cells
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.blur import blur_within, box_sums

_VALLEY_GAIN = 1.5  # higher keeps more elements whole, and accepts worse mismatches for it
_SAME_COLOUR = 0.1  # smaller gaps cut an element nearly for free; higher fuses similar elements
_GRAINY = 0.1  # at this graininess, mismatches count about as much as cut elements; lower, more
_LEAST_WEIGHT = 0.15  # of a mismatch without grain; higher matches colours, and cuts more elements
_SURVEYED_PIXELS = 2**17  # for a source's graininess; more is slower, and more exact


class ElementSeamCost:
    """A `custom_cost` for a table of sources. For a seam between pixels `s` and `t`, it is::

        (gap(s)^2 + gap(t)^2) (w_A + w_B) + 2 M / (M + 0.1) / (v_A + v_B)

    The gaps and `M` are those of `seam_cost.py`. The first term is the mismatch, whose weight `w`
    is high where a patch is grainy. The second is the cost of cutting through an element. It is low
    where either patch has a valley, since `v` grows exponentially with `valley_depth`. Unlike
    Equation 5, it is nearly as high for a small `M` as for a large one, so that two elements of one
    colour are not fused.
    """

    def __init__(self, table: TransformedSources, element_sizes: Sequence[float]) -> None:
        """`element_sizes` has one size for each original."""
        self._sources = [
            (table.source(n), table.usable[n], element_sizes[each.original] * each.scale)
            for n, each in enumerate(table.transforms)
        ]

    @cached_property
    def _maps(self) -> SourceTable:
        """`w` and `v`, at the indices of the colours. A canvas of one patch never needs them."""
        maps = []
        for colours, usable, element_size in self._sources:
            local, median = graininess(colours, usable)
            weight = ((local + 0.3 * median) * median.square() / _GRAINY**3 + _LEAST_WEIGHT) / 2
            valleys = valley_depth(colours, usable, element_size).mul_(_VALLEY_GAIN).exp_()
            maps.append(torch.stack([weight, valleys]))
        return SourceTable(maps)

    def __call__(self, gap_at_s: Tensor, gap_at_t: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if not gap_at_s.numel():
            return gap_at_s
        weight, valleys = self._maps.read(a) + self._maps.read(b)
        gaps = gap_at_s + gap_at_t
        cutting = gaps.div(gaps + _SAME_COLOUR).mul_(2).div_(valleys.clamp_(min=1e-3))
        return cutting.addcmul_(gap_at_s.square().addcmul_(gap_at_t, gap_at_t), weight)


def valley_depth(colours: Tensor, usable: Tensor, element_size: float) -> Tensor:
    """`(H, W)`, from -1 to 2 standard deviations: how deep each pixel lies between elements.

    The valleys between elements are usually darker than their surroundings. But if the dark areas
    are many separate islands, as bricks are in pale mortar, the valleys are the light lines.
    """
    lightness = colours.mean(0, keepdim=True)
    depth, cell = _darkness(lightness, usable, element_size / 48, element_size / 8)
    coarse, _ = _darkness(lightness, usable, element_size / 12, element_size / 3)
    # The Euler number, islands less holes, comes from counting convex and concave corners.
    corners = box_sums(F.pad((coarse[0] > 0).float(), (0, 1, 0, 1)), (2, 2))
    euler_number = ((corners == 1).sum() - (corners == 3).sum()) / 4
    light_lines = euler_number > 0.4 * usable.sum() / element_size**2
    return upsample_cells(depth.where(~light_lines, -depth), cell, usable.shape)[0].clamp_(-1, 2)


def _darkness(lightness: Tensor, usable: Tensor, fine: float, wide: float) -> tuple[Tensor, int]:
    """A difference of two Gaussians `(1, h, w)` with unit variance, on cells; and their side."""
    cell = max(min(int(1.5 * fine), *usable.shape), 1)
    lightness, known = cell_means(lightness, usable, cell)
    around, here = (blur_within(lightness, sigma / cell, known) for sigma in (wide, fine))
    darkness = (around - here) * known
    deviation = (darkness.square().sum() / known.sum().clamp(min=1)).sqrt()
    return darkness / deviation.clamp(min=1e-3), cell


def graininess(colours: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The structure tensor's smaller eigenvalue `(H, W)`, and its median.

    It is high in grain, which varies in every direction, and low on smooth areas and outlines.
    """
    stride = max(round((usable.numel() / _SURVEYED_PIXELS) ** 0.5), 1)
    here, after = slice(0, -1, stride), slice(1, None, stride)
    corner = colours[:, here, here]
    down, across = colours[:, after, here] - corner, colours[:, here, after] - corner
    inside = F.pad(usable[here, here] & usable[after, here] & usable[here, after], (0, 1, 0, 1))
    pairs = ((down, down), (across, across), (down, across))
    products = F.pad(torch.stack([(a * b).sum(0) for a, b in pairs]), (0, 1, 0, 1))
    cell = min(2, *inside.shape)
    products, known = cell_means(products, inside, cell)
    rows, columns, mixed = blur_within(products, 1.2, known)
    smaller = ((rows + columns) / 2 - torch.hypot((rows - columns) / 2, mixed)).clamp_(min=0)
    median = smaller.where(known, torch.nan).nanmedian().nan_to_num(0)
    return upsample_cells(smaller[None], cell * stride, usable.shape)[0], median
