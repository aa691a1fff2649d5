"""Band-pass contrast, whose mean tells apart regions that have the same mean colour."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtex._ops.images.blur import box_means

_OCTAVES = 4  # more also separates regions by their finest grain, and takes longer
CONTRAST_WEIGHT = 2.0  # relative to colour; more separates regions by grain, and less by colour


def contrasts(colour: Tensor, usable: Tensor, element_size: int) -> Iterator[Tensor]:
    """The contrast `(H, W, 1)` of `colour` `(H, W, C)` in each octave below the element size."""
    finer = colour
    for octave in reversed(range(_OCTAVES)):
        coarser = box_means(colour, 2 * (element_size // 3 >> octave) + 1, usable)
        yield CONTRAST_WEIGHT * torch.linalg.vector_norm(finer - coarser, dim=2, keepdim=True)
        finer = coarser
