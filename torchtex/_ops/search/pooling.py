"""Windows of any size, described by a fixed number of local means."""

import torch
from torch import Tensor

from torchtex._ops.constants import constant
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_means


@constant
def sample_steps(length: int, count: int, device: torch.device) -> Tensor:
    """`count` evenly spaced pixels along `length`, or every pixel if there are fewer."""
    count = min(count, length)
    return ((2 * torch.arange(count, device=device) + 1) * length - count) // (2 * count)


class PooledWindows:
    """Describes each square window of an atlas by `samples` x `samples` local means.

    A large window then costs as little to compare as a small one, and can still start at any pixel.

    Attributes:
        steps: `(S,)`: the rows, and the columns, of the samples within a window.
        box: The side of the box that each sample averages.
    """

    def __init__(self, atlas: Atlas, size: int, samples: int) -> None:
        self.atlas, self.size = atlas, size
        self.steps = sample_steps(size, samples, atlas.pixels.device)
        self.box = round(size / len(self.steps))
        self._means = atlas.with_pixels(box_means(atlas.pixels, self.box, atlas.usable))

    def at(self, index: Tensor) -> Tensor:
        """The local means `(*index.shape, F)` around pixels of the atlas."""
        return self._means.read(index)

    def read(self, corners: Tensor) -> Tensor:
        """The samples `(*corners.shape, S * S, F)` of the windows at `corners`."""
        return self.at(self.atlas.window_index(corners, self.steps))

    def usable(self, corners: Tensor, otherwise: Tensor) -> Tensor:
        """The `corners`, with `otherwise` in place of those whose windows are not wholly usable."""
        return corners.where(self.atlas.fits((self.size, self.size))[corners], otherwise)
