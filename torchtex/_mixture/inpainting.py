"""Filling a hole from its surroundings: with large patches, and then by ever smaller repairs."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._graphcut.patch_size import SMALLEST_PATCH, TextureScale
from torchtex._mixture.hole_canvas import HoleCanvas
from torchtex._mixture.hole_cover import cover
from torchtex._mixture.hole_repair import repair
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.boxes import Box
from torchtex._ops.images.morphology import dilate
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream

_FRINGE = 2  # pixels around a hole that are not copied, as the removed object often tints them
_ROOM_SHARE = 0.7  # of the largest usable box, for a patch; more leaves fewer offsets to choose
_SPANS = (32, 16, 8)  # sides of the windows that are repaired, unless hole and elements are large


class _Room:
    """Where boxes fit into a mask, from its summed-area table."""

    def __init__(self, mask: Tensor) -> None:
        self._shape = mask.shape
        self._table = F.pad((~mask).int().cumsum_(0).cumsum_(1), (1, 0, 1, 0))

    def corners(self, size: Sequence[int]) -> Tensor:
        """Bool: for each box of that size within the mask's borders, whether it is all true."""
        columns = self._table[size[0] :] - self._table[: -size[0]]
        return columns[:, size[1] :] == columns[:, : -size[1]]

    def largest(self, limit: int, least: int = 1) -> list[int] | None:
        """Roughly the largest square that fits, cut to the mask's sides; `None` below `least`."""
        while limit >= least and min(self._shape) >= least:
            if self.corners(size := [min(limit, side) for side in self._shape]).any():
                return size
            limit = max(int(limit * 0.87), least) if limit > least else 0
        return None


def inpaint(
    picture: FeatureMap, hole: Tensor, usable: Tensor, box: Box, parts: Parts, rng: RandomStream
) -> tuple[Tensor, Tensor]:
    """Fill the part of a `hole` `(H, W)` that lies in a box, from the `usable` pixels.

    Returns the coordinates `(2, *box.size)` that the box copies, and the total cost of the joins.
    """
    thickness = min(_Room(hole[box.slices]).largest(min(box.size)) or [1])
    wanted = max(thickness * 1.3, _SPANS[0])  # One patch should span the hole.
    usable, room, largest = _room(hole, usable, round(wanted / _ROOM_SHARE))
    size, spans = [round(side * _ROOM_SHARE) for side in largest], _spans(picture, thickness)
    own = torch.zeros_like(hole)
    own[box.slices] = hole[box.slices]
    canvas = HoleCanvas(picture.features, picture.usable, own, usable, 3 * spans[0] // 2, parts)
    box, whole = box.moved(canvas.picture.start), Box.of((0, 0), canvas.hole.shape)

    def valid(size: Sequence[int]) -> Tensor:
        return whole.moved(canvas.picture.start, -1).read(room.corners(size))

    cover(canvas, box, size, valid(size), rng)
    for span in spans:
        if span <= min(hole.shape):
            repair(canvas, box, span, valid([span] * 2), rng)
    index = canvas.index[box.slices]
    coords = torch.stack([index // canvas.width, index % canvas.width]) - canvas.picture.start[0]
    return coords, box.view(canvas.costs).sum()


def _room(hole: Tensor, usable: Tensor, limit: int) -> tuple[Tensor, _Room, list[int]]:
    """The pixels to copy, where boxes fit into them, and the largest box up to a `limit`."""
    for mask, least in ((usable & ~dilate(hole, _FRINGE), _SPANS[-1]), (usable, SMALLEST_PATCH)):
        room = _Room(mask)
        if largest := room.largest(limit, least):
            return mask, room, largest
    raise ValueError(
        "mask and source_mask leave no patch of 4 x 4 pixels to copy from; the mask marks "
        "what to replace, and source_mask what may be copied"
    )


def _spans(picture: FeatureMap, thickness: int) -> Sequence[int]:
    """The windows' sides. The largest holds an element, if two of those fit into the hole."""
    if thickness < 4 * _SPANS[0]:
        return _SPANS
    largest = min(2 * TextureScale([picture]).element_size, thickness // 2)
    doublings = max(largest // _SPANS[-1], 4).bit_length()
    return [_SPANS[-1] << each for each in (doublings - 1, doublings // 2, 0)]
