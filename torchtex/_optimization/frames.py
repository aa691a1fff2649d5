"""How the lattice's windows lie on the source: upright, or each turned along a field."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas, Sheet, dilate
from torchtex._ops.fields import sample, turn, window_offsets
from torchtex._ops.lattice import Lattice
from torchtex._ops.neighborhoods import wrap_around
from torchtex._ops.tensors import chunk_length
from torchtex._optimization.quilt import quilt


class Upright:
    def __init__(self, lattice: Lattice, atlas: Atlas) -> None:
        self.lattice, self.atlas = lattice, atlas

    def windows(self, pixels: Tensor) -> tuple[Atlas, Tensor]:
        """The windows of a picture `(H, W, F)` as the source has them: an atlas and corners."""
        picture = self.lattice.picture(pixels)
        return picture, self.lattice.corners(picture)

    def coherent(self, index: Tensor, probes: Sequence[int]) -> Tensor:
        """`(N, P * P)`: the source windows that continue the pixels at `probes` in each window."""
        return self.lattice.coherent(index, self.atlas, probes)

    def join(self, matches: Tensor, goal: Tensor | None) -> Tensor:
        """The atlas index `(H, W)` of each pixel, given the source window `(N,)` of each window."""
        return quilt(matches, self.lattice, self.atlas, goal)


class Turned(Upright):
    """The source's rows follow a field. The indices name the nearest pixels.

    Attributes:
        rest: `(H, W, 2)`: the step from each pixel of the last `join` to the place it stands for.
        angle: `(H, W)`: the angle of that pixel's window.
    """

    def __init__(self, lattice: Lattice, atlas: Atlas, field: Tensor, level: int) -> None:
        super().__init__(lattice, atlas)
        self._middle = (lattice.size - 1) / 2
        self._offsets = window_offsets(lattice.size, field.device)
        self._corners = torch.cartesian_prod(*lattice.starts)
        rows, columns = (
            (starts + lattice.size // 2) % side * 2**level
            for starts, side in zip(lattice.starts, lattice.shape, strict=True)
        )
        rows, columns = rows.clamp(max=len(field) - 1), columns.clamp(max=field.shape[1] - 1)
        self._angles = field[rows[:, None], columns].reshape(-1, 1)

    def windows(self, pixels: Tensor) -> tuple[Atlas, Tensor]:
        size, planes, centres = (
            self.lattice.size,
            pixels.permute(2, 0, 1),
            self._corners + self._middle,
        )
        for axis, wraps in enumerate(self.lattice.wrap):
            if wraps:
                planes = wrap_around(planes, 1 + axis, size, 2 * size)
                centres[:, axis] += size
        turned = sample(planes, centres[:, None] + turn(self._offsets, self._angles))
        return self._column(turned)

    def coherent(self, index: Tensor, probes: Sequence[int]) -> Tensor:
        steps = torch.cartesian_prod(*[index.new_tensor(probes)] * 2).view(-1, 2)
        rows, columns = ((self._corners[:, None] + steps) % index.new_tensor(index.shape)).unbind(2)
        back = turn(self._middle - steps.float(), -self._angles) - self._middle
        return self.atlas.shift(index[rows, columns], back.round().long())

    def join(self, matches: Tensor, goal: Tensor | None) -> Tensor:
        size = self.lattice.size
        step = chunk_length(size * size, matches.device)
        parts = zip(matches[:, None].split(step), self._angles.split(step), strict=True)
        nearest = torch.cat(
            [self.atlas.shift(own, self._steps(a).round().long()) for own, a in parts]
        )
        column, corners = self._column(self.atlas.read(nearest))
        chosen = quilt(corners, self.lattice, column, goal)
        line, across = chosen // column.width, chosen % column.width
        window, inside = line // size, line % size * size + across
        self.angle = self._angles[window, 0]
        steps = turn(self._offsets[inside], -self.angle) + self._middle
        self.rest = steps - steps.round()
        return self.atlas.shift(matches[window], steps.round().long())

    def _steps(self, angles: Tensor) -> Tensor:
        return turn(self._offsets, -angles) + self._middle

    def _column(self, windows: Tensor) -> tuple[Atlas, Tensor]:
        size = self.lattice.size
        column = Atlas.of_picture(windows.view(len(windows) * size, size, -1), (False, False), 0)
        return column, torch.arange(len(windows), device=windows.device) * (size * column.width)


def with_room_to_turn(sheet: Sheet, size: int) -> Sheet:
    """Only those pixels stay usable whose windows, of up to `size`, can turn and be resampled."""
    margin = math.ceil(size * (math.sqrt(2) - 1) / 2) + 2
    blocked = ~sheet.usable
    for axis, wraps in enumerate(sheet.wrap):
        if wraps:
            blocked = wrap_around(blocked, axis, margin, margin)
        else:
            blocked = F.pad(blocked, (0, 0) * (1 - axis) + (margin, margin), value=True)
    return sheet._replace(usable=~dilate(blocked, margin)[margin:-margin, margin:-margin])
