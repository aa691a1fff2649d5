"""Mirrored, turned and scaled copies of the sources, and the way back from them."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.morphology import dilate
from torchtex._ops.results.sampling import SamplingMap, reach, resample

_CHUNK = 2**20  # pixels traced back at a time


class Transform(NamedTuple):
    """A source, mirrored left to right, then turned counter-clockwise, and enlarged."""

    source: int
    mirrored: bool = False
    degrees: float = 0.0
    scale: float = 1.0

    @property
    def exact(self) -> bool:
        """Whether its pixels are the source's own."""
        return self.scale == 1 and self.degrees % 90 == 0

    @property
    def plain(self) -> bool:
        return self == Transform(self.source)


def all_transforms(
    sources: int,
    mirror: bool = False,
    angles: Sequence[float] = (0,),
    scales: Sequence[float] = (1,),
) -> list[Transform]:
    """Every combination; by default each source as it is."""
    mirrors = [False, True] if mirror else [False]
    return [Transform(*each) for each in product(range(sources), mirrors, angles, scales)]


class TransformedSources:
    """The stock of some variants, from each source's features `(C, *grid)`.

    Only 2-D sources have variants other than the plain one.

    Attributes:
        stock: One sheet for each variant. A source that wraps is continued for half its side.
        usable: Bool `(*grid)` for each sheet.
        masks: The same for each source.
    """

    def __init__(
        self,
        sources: Sequence[FeatureMap],
        chosen: Sequence[Transform],
        seam_cost: str,
        time_weight: float = 1,
    ) -> None:
        self.chosen = list(chosen)
        self.masks = tuple(source.usable for source in sources)
        self._shapes = [tuple(source.usable.shape) for source in sources]
        made = [_transform(sources[variant.source], variant) for variant in chosen]
        self.source_table = SourceTable(
            [features for features, _, _ in made], seam_cost, time_weight
        )
        self.usable = [usable for _, usable, _ in made]
        self._affines = [affine for _, _, affine in made]

    def lookup(self, index: Tensor) -> SamplingMap:
        """Where in the sources the stock's pixels are; source -1 where the index is."""
        flat = index.flatten()
        found = [
            part if part is None else part.new_empty(*part.shape[:-1], len(flat))
            for part in self._trace(flat[:0])
        ]
        for number, chunk in enumerate(flat.split(_CHUNK)):
            for whole, part in zip(found, self._trace(chunk), strict=True):
                if whole is not None and part is not None:
                    whole[..., number * _CHUNK : (number + 1) * _CHUNK] = part
        return SamplingMap._make(
            p if p is None else p.view(*p.shape[:-1], *index.shape) for p in found
        )

    def twins(self, index: Tensor, sheet: int) -> tuple[Tensor, Tensor]:
        """Where `(2, N)` a sheet shows these pixels `(N,)`, and whether it shows them reflected."""
        found, variant = self._trace(index), self.chosen[sheet]
        inverse = np.linalg.inv(np.array([*self._affines[sheet], [0, 0, 1]]))[:2].tolist()
        affine = torch.tensor(inverse, device=index.device, dtype=torch.float32)
        reflected = (found.source_index == variant.source) & (found.mirrored != variant.mirrored)
        return _positions(affine[..., None], found.coords), reflected

    def _trace(self, index: Tensor) -> SamplingMap:
        sheet, place = self.source_table.locate(index)

        def each(values: Sequence[object], dtype: torch.dtype) -> Tensor:
            return torch.tensor(values, device=index.device, dtype=dtype).index_select(0, sheet)

        source = each([variant.source for variant in self.chosen], torch.int64)
        source.masked_fill_(index < 0, -1)
        sides = each([self._shapes[variant.source] for variant in self.chosen], torch.int64).T
        if all(variant.plain for variant in self.chosen):
            return SamplingMap(source, (place % sides).masked_fill_(index < 0, 0))
        position = _positions(each(self._affines, torch.float32).permute(1, 2, 0), place)
        coords = position.round().long() % sides
        angle = each([math.radians(variant.degrees) for variant in self.chosen], torch.float32)
        mirrored = each([variant.mirrored for variant in self.chosen], torch.bool)
        if all(variant.exact for variant in self.chosen):
            return SamplingMap(source, coords, None, None, angle, mirrored)
        scale = each([variant.scale for variant in self.chosen], torch.float32)
        return SamplingMap(
            source, coords, position - position.round() + coords, scale, angle, mirrored
        )


def _transform(source: FeatureMap, variant: Transform) -> tuple[Tensor, Tensor, list[list[float]]]:
    """Features, usable pixels, and the 2 x 3 matrix from a place in them to one in the source."""
    features, usable = source.features, source.usable
    if variant.exact and any(source.wrap) and usable.ndim == 2:
        margins = (0, usable.shape[1] // 2 * source.wrap[1], 0, len(usable) // 2 * source.wrap[0])
        features, usable = (F.pad(x, margins, "circular") for x in (features, usable[None]))
        usable = usable[0]
    if variant.plain:
        return features, usable, [[1, 0, 0], [0, 1, 0]]
    shape, matrix = _geometry(usable.shape, variant)
    if variant.exact:
        turns = round(variant.degrees) // 90
        features, usable = (
            (x.flip(-1) if variant.mirrored else x).rot90(turns, (-2, -1))
            for x in (features, usable)
        )
        return features, usable, matrix
    check_pixels(f"the source at scale {variant.scale:g}", *shape)
    steps = [torch.arange(side, device=usable.device) for side in shape]
    affine = torch.tensor(matrix, device=usable.device, dtype=torch.float32)
    position = _positions(affine[..., None], torch.cartesian_prod(*steps).T)
    nearest = position.round().long()
    rows, columns = (nearest[axis].clamp(0, usable.shape[axis] - 1) for axis in (0, 1))
    values = resample(features, position, variant.scale)
    usable = ~dilate(~usable, reach(variant.scale))
    inside = usable[rows, columns] & (rows == nearest[0]) & (columns == nearest[1])
    return values.view(-1, *shape), inside.view(shape), matrix


def _geometry(shape: Sequence[int], variant: Transform) -> tuple[list[int], list[list[float]]]:
    angle, flip = math.radians(variant.degrees), -1 if variant.mirrored else 1
    cos, sin = (round(value, 12) for value in (math.cos(angle), math.sin(angle)))
    extents = [abs(cos) * shape[axis] + abs(sin) * shape[1 - axis] for axis in (0, 1)]
    sides = [max(int(extent * variant.scale), 1) for extent in extents]
    matrix = []
    for (a, b), side in zip(((cos, sin), (-sin * flip, cos * flip)), shape, strict=True):
        a, b = a / variant.scale, b / variant.scale
        matrix.append([a, b, (side - 1 - a * (sides[0] - 1) - b * (sides[1] - 1)) / 2])
    return sides, matrix


def _positions(affine: Tensor, place: Tensor) -> Tensor:
    """`(2, N)` from matrices `(2, 3, N or 1)` and places `(2, N)`."""
    return affine[:, 0] * place[0] + affine[:, 1] * place[1] + affine[:, 2]
