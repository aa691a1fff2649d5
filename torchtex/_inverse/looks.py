"""Statistics of a texture's look, whose means tell regions apart wherever their elements lie."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtex._ops.images.blur import box_means

_OCTAVES = 4
_CONTRAST = 2.0  # beside colour


def contrasts(colour: Tensor, usable: Tensor, element_size: int) -> Iterator[Tensor]:
    """The local contrast `(H, W, 1)` of `colour` `(H, W, C)` in the octaves below an element."""
    finer = colour
    for octave in reversed(range(_OCTAVES)):
        coarser = box_means(colour, 2 * (element_size // 3 >> octave) + 1, usable)
        yield _CONTRAST * torch.linalg.vector_norm(finer - coarser, dim=2, keepdim=True)
        finer = coarser
