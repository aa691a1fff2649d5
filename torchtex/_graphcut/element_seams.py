"""A seam cost that leads seams between a texture's elements, and through its calmest grain."""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.cells import cell_means, enlarged
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.blur import blur_within, box_sums

# The blurs of two differences of Gaussians, as shares of an element's side.
_CREVICES, _ISLANDS = (1 / 48, 1 / 8), (1 / 12, 1 / 3)
_MANY_ISLANDS = 0.4  # in an element's area
_DEPTH = 1.5  # a crevice one standard deviation deep is e^this times cheaper to follow
_ALIKE = 0.1  # patches whose colours are nearer than this are joined nearly for free
_GRAINY = 0.1  # the median grain at which mismatches count about as much as cut elements
_SAMPLED = 2**17  # about this many pixels of a larger source tell its grain
_LEAST_WEIGHT = 0.15  # of a mismatch, where there is no grain


class ElementSeamCost:
    """`(d(s)^2 + d(t)^2) (w_A + w_B) + 2 m / (m + 0.1) / (c_A + c_B)` for an edge from `s` to `t`.

    `d` is the difference between the patches' colours, and `m = d(s) + d(t)`. The first term is
    the mismatch, weighted by the grain `w` that the seam would break. The second is the cost of
    cutting an element, which is low where either patch has a crevice `c`. It does not fall with
    the difference as Equation 5 does, which fuses two objects of one colour.
    """

    def __init__(self, variants: TransformedSources, element_sizes: Sequence[float]) -> None:
        """`element_sizes` are those of the sources."""
        self._sheets = [
            (
                variants.source_table.sheet(n),
                variants.usable[n],
                element_sizes[each.source] * each.scale,
            )
            for n, each in enumerate(variants.chosen)
        ]

    @cached_property
    def _maps(self) -> SourceTable:
        """`w` and `c`, laid out as the colours are. A picture of one patch never needs them."""
        maps = [
            torch.stack(
                [
                    _mismatch_weight(colours, usable),
                    valley_depth(colours, usable, size).mul_(_DEPTH).exp_(),
                ]
            )
            for colours, usable, size in self._sheets
        ]
        return SourceTable(maps, "difference")

    def __call__(self, near: Tensor, far: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if not near.numel():
            return near
        weight, crevices = self._maps.read(a) + self._maps.read(b)
        both = near + far
        cutting = both.div(both + _ALIKE).mul_(2).div_(crevices.clamp_(min=1e-3))
        return cutting.addcmul_(near.square().addcmul_(far, far), weight)


def valley_depth(colours: Tensor, usable: Tensor, element_size: float) -> Tensor:
    """`(H, W)` from -1 to 2: how deep in a crevice each pixel lies, in standard deviations.

    Crevices are darker than their surroundings, unless it is the light parts that form a net, as
    mortar does. The dark parts are then islands, which the Euler number counts.
    """
    lightness = colours.mean(0, keepdim=True)
    depth, step = _darkness(lightness, usable, *(element_size * share for share in _CREVICES))
    coarse, _ = _darkness(lightness, usable, *(element_size * share for share in _ISLANDS))
    dark = F.pad((coarse[0] > 0).float(), (0, 1, 0, 1))
    corners = box_sums(dark, (2, 2))
    islands = ((corners == 1).sum() - (corners == 3).sum()) / 4
    light_net = islands > _MANY_ISLANDS * usable.sum() / element_size**2
    return enlarged(depth.where(~light_net, -depth), step, usable.shape)[0].clamp_(-1, 2)


def _darkness(lightness: Tensor, usable: Tensor, fine: float, wide: float) -> tuple[Tensor, int]:
    """A difference of Gaussians `(1, h, w)` of unit variance, and the side of its cells."""
    step = max(min(int(1.5 * fine), *usable.shape), 1)
    lightness, known = cell_means(lightness, usable, step)
    darkness = blur_within(lightness, wide / step, known) - blur_within(
        lightness, fine / step, known
    )
    darkness *= known
    deviation = (darkness.square().sum() / known.sum().clamp(min=1)).sqrt()
    return darkness / deviation.clamp(min=1e-3), step


def _mismatch_weight(colours: Tensor, usable: Tensor) -> Tensor:
    """`(H, W)`: high in a grainy texture, and highest where its grain is roughest."""
    local, median = grain(colours, usable)
    return ((local + 0.3 * median) * median.square() / _GRAINY**3 + _LEAST_WEIGHT) / 2


def grain(colours: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The structure tensor's lesser eigenvalue `(H, W)`, and its median. Outlines have none."""
    stride = max(round((usable.numel() / _SAMPLED) ** 0.5), 1)
    even, odd = slice(0, -1, stride), slice(1, None, stride)
    corner = colours[:, even, even]
    down, across = colours[:, odd, even] - corner, colours[:, even, odd] - corner
    inside = F.pad(usable[even, even] & usable[odd, even] & usable[even, odd], (0, 1, 0, 1))
    pairs = ((down, down), (across, across), (down, across))
    products = F.pad(torch.stack([(a * b).sum(0) for a, b in pairs]), (0, 1, 0, 1))
    step = min(2, *inside.shape)
    products, known = cell_means(products, inside, step)
    rows, columns, mixed = blur_within(products, 1.2, known)
    lesser = ((rows + columns) / 2 - torch.hypot((rows - columns) / 2, mixed)).clamp_(min=0)
    median = lesser.where(known, torch.nan).nanmedian().nan_to_num(0)
    return enlarged(lesser[None], step * stride, usable.shape)[0], median
