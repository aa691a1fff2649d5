"""Mirrored, rotated and scaled copies of the sources (Kwatra et al. 2003, Section 6A)."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.constants import uploaded
from torchtex._ops.cuts.source_table import SourceTable
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.morphology import dilate
from torchtex._ops.results.sampling import SamplingMap, reach, resample

_CHUNK = 2**20  # pixels traced back at a time; more takes more memory, and fewer more time

Affine = list[list[float]]  # 2 x 3: from (row, column, 1) in a copy to a place in its original


class Transform(NamedTuple):
    """An original, by number: mirrored left to right, rotated counter-clockwise, and scaled."""

    original: int
    mirrored: bool = False
    degrees: float = 0.0
    scale: float = 1.0

    @property
    def copies_pixels(self) -> bool:
        """Whether it only rearranges pixels, and so needs no resampling."""
        return self.scale == 1 and self.degrees % 90 == 0

    @property
    def is_identity(self) -> bool:
        return self == Transform(self.original)


def all_transforms(
    originals: int,
    mirror: bool = False,
    angles: Sequence[float] = (0,),
    scales: Sequence[float] = (1,),
) -> list[Transform]:
    """Every combination, for each of that many originals; by default the identities."""
    mirrors = [False, True] if mirror else [False]
    return [Transform(*each) for each in product(range(originals), mirrors, angles, scales)]


class TransformedSources(SourceTable):
    """A table whose sources are transformed copies of the user's, which are the *originals*.

    Only 2-D originals can be transformed. One that tiles is continued by half its side, so that
    patches can cross its border.

    Attributes:
        transforms: The transform that made each source; by default, the identities.
        usable: For each source, bool `(*grid)`: the pixels that may be copied.
        original_masks: The same for each original.
    """

    def __init__(
        self,
        originals: Sequence[FeatureMap],
        transforms: Sequence[Transform] = (),
        seam_cost: str = "difference",
    ) -> None:
        self.transforms = list(transforms or all_transforms(len(originals)))
        self.original_masks = tuple(each.usable for each in originals)
        copies = [_transformed(originals[each.original], each) for each in self.transforms]
        features, self.usable, self._affines = zip(*copies, strict=True)
        super().__init__(features, seam_cost)

    def sampling_map(self, index: Tensor) -> SamplingMap:
        """Where in the originals the pixels at `index` lie. An index of -1 has source -1."""
        flat = index.flatten()
        if self.shapes == [self.original_masks[0].shape] and self.transforms[0].is_identity:
            return self._trace_to_only_source(index)
        empty = self._trace(flat[:0])
        fields = [x if x is None else x.new_empty(*x.shape[:-1], len(flat)) for x in empty]
        for first in range(0, len(flat), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            for whole, part in zip(fields, self._trace(flat[chunk]), strict=True):
                if whole is not None and part is not None:
                    whole[..., chunk] = part
        return SamplingMap._make(x if x is None else x.unflatten(-1, index.shape) for x in fields)

    def reflections(self, index: Tensor, sources: Iterable[int]) -> tuple[Tensor, Tensor]:
        """Where `(S, 2, N)` some sources show the pixels `index` `(N,)`.

        The bools `(S, N)` say whether they show them as mirror images.
        """
        found, chosen = (
            self._trace(index),
            [(self.transforms[n], self._affines[n]) for n in sources],
        )
        inverses = np.linalg.inv([[*affine, [0, 0, 1]] for _, affine in chosen])[:, :2]
        affines = uploaded(tuple(inverses.flatten().tolist()), torch.float32, index.device)
        kinds = tuple((each.original, each.mirrored) for each, _ in chosen)
        original, mirrored = uploaded(kinds, torch.int64, index.device).split(1, 1)
        reflected = (found.source_index == original) & (found.mirrored != mirrored)
        places = _apply_affine(affines.view(-1, 3, 1), found.coords)
        return places.view(len(chosen), 2, -1), reflected

    def _trace_to_only_source(self, index: Tensor) -> SamplingMap:
        """`sampling_map` where the table holds one source as it is."""
        coords = index.new_empty(len(self.strides), *index.shape, dtype=torch.int64)
        rest = index.sub(sum(self.strides)).clamp_(min=0)  # The table's border is one pixel wide.
        for axis, stride in enumerate(self.strides[:-1]):
            steps = rest.div(stride, rounding_mode="trunc")
            coords[axis] = steps
            rest.sub_(steps, alpha=stride)
        coords[-1] = rest
        return SamplingMap(index.clamp(max=0).long(), coords)

    def _trace(self, index: Tensor) -> SamplingMap:
        """`sampling_map` of flat indices. A field that no transform needs is `None`."""
        source, place = self.locate(index)

        def by_pixel(values: Sequence[object], dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.tensor(values, device=index.device, dtype=dtype).index_select(0, source)

        originals, mirrors, degrees, scales = zip(*self.transforms, strict=True)
        original = by_pixel(originals, torch.int64).masked_fill_(index < 0, -1)
        sides = by_pixel([self.original_masks[n].shape for n in originals], torch.int64).T
        if all(each.is_identity for each in self.transforms):
            return SamplingMap(original, (place % sides).masked_fill_(index < 0, 0))
        position = _apply_affine(by_pixel(self._affines).permute(1, 2, 0), place)
        coords = position.round().long() % sides
        angle, mirrored = by_pixel([*map(math.radians, degrees)]), by_pixel(mirrors, torch.bool)
        if all(each.copies_pixels for each in self.transforms):
            return SamplingMap(original, coords, None, None, angle, mirrored)
        position = position - position.round() + coords
        return SamplingMap(original, coords, position, by_pixel(scales), angle, mirrored)


def _transformed(original: FeatureMap, transform: Transform) -> tuple[Tensor, Tensor, Affine]:
    """The copy's features and usable pixels, and the map from it back to the original."""
    features, usable, wrap = original
    if transform.copies_pixels and any(wrap) and usable.ndim == 2:
        margins = (0, usable.shape[1] // 2 * wrap[1], 0, len(usable) // 2 * wrap[0])
        features = F.pad(features, margins, "circular")
        usable = F.pad(usable[None], margins, "circular")[0]
    if transform.is_identity:
        return features, usable, [[1, 0, 0], [0, 1, 0]]
    shape, matrix = _geometry(usable.shape, transform)
    if transform.copies_pixels:
        if transform.mirrored:
            features, usable = features.flip(-1), usable.flip(-1)
        turns = round(transform.degrees) // 90
        return features.rot90(turns, (1, 2)), usable.rot90(turns), matrix
    check_pixels(f"the source at scale {transform.scale:g}", *shape)
    steps = [torch.arange(side, device=usable.device) for side in shape]
    affine = torch.tensor(matrix, device=usable.device, dtype=torch.float32)
    position = _apply_affine(affine[..., None], torch.cartesian_prod(*steps).T)
    nearest = position.round().long()
    rows, columns = (nearest[axis].clamp(0, usable.shape[axis] - 1) for axis in (0, 1))
    values = resample(features, position, transform.scale)
    usable = ~dilate(~usable, reach(transform.scale))  # the filter must read no masked pixel
    inside = usable[rows, columns] & (rows == nearest[0]) & (columns == nearest[1])
    return values.view(-1, *shape), inside.view(shape), matrix


def transformed_shape(shape: Sequence[int], transform: Transform) -> list[int]:
    return _geometry(shape, transform)[0]


def _geometry(shape: Sequence[int], transform: Transform) -> tuple[list[int], Affine]:
    """The shape that holds the whole copy, and the map that takes its centre to the original's."""
    angle, flip = math.radians(transform.degrees), -1 if transform.mirrored else 1
    cos, sin = (round(value, 12) for value in (math.cos(angle), math.sin(angle)))
    extents = [abs(cos) * shape[axis] + abs(sin) * shape[1 - axis] for axis in (0, 1)]
    sides = [max(int(extent * transform.scale), 1) for extent in extents]
    matrix = []
    for (a, b), side in zip(((cos, sin), (-sin * flip, cos * flip)), shape, strict=True):
        a, b = a / transform.scale, b / transform.scale
        matrix.append([a, b, (side - 1 - a * (sides[0] - 1) - b * (sides[1] - 1)) / 2])
    return sides, matrix


def _apply_affine(affine: Tensor, place: Tensor) -> Tensor:
    """`(2, N)` from matrices `(2, 3, N or 1)` and places `(2, N)`."""
    return affine[:, 0] * place[0] + affine[:, 1] * place[1] + affine[:, 2]
