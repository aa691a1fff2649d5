"""The classes that label maps hold."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

Classes = tuple[tuple[int, ...], ...]  # the sorted classes of each channel


def label_classes(maps: Sequence[Tensor], masks: Sequence[Tensor | None]) -> list[Tensor]:
    """For each channel of the maps `(..., K, H, W)`, the sorted classes of their usable pixels."""
    used = [
        (each if mask is None else each[..., mask, None]).movedim(-3, 0).flatten(1)
        for each, mask in zip(maps, masks, strict=True)
    ]
    return [plane.long().unique() for plane in torch.cat(used, 1)]


def classes_of_items(maps: Sequence[Tensor], masks: Sequence[Tensor | None]) -> list[Classes]:
    """Each item's classes, over several maps `(B, K, H, W)` and their masks `(B or 1, H, W)`."""
    known = torch.cat([each.flatten() for each in maps]).long().unique()
    # Masked pixels are counted in a spare last column.
    present = known.new_zeros(*maps[0].shape[:2], len(known) + 1, dtype=torch.bool)
    for each, mask in zip(maps, masks, strict=True):
        places = torch.searchsorted(known, each.long().contiguous())
        places = places if mask is None else places.where(mask[:, None], len(known))
        present.scatter_(2, places.flatten(2), True)
    labels = known.tolist()
    return [tuple(tuple(compress(labels, row)) for row in item) for item in present.tolist()]
