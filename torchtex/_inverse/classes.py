"""Keeps every class of a label map in the compaction. Equation 1 alone would drop a rare one."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Source
from torchtex._ops.images.atlas import Atlas, FeatureMap


def pin_classes(
    index: Tensor, sources: Sequence[Source], side: int, margin: int
) -> tuple[Tensor, Tensor]:
    """Paste a patch of `side` pixels for each missing class, for as long as there is room.

    `index` `(H, W)` points into an atlas of the `sources` with that `margin`.

    Returns:
        The compaction's new atlas indices `(H, W)`, and a mask of the pixels that must not change.
        It holds at least one pixel of each class.
    """
    maps = [FeatureMap(s.control, s.usable(), s.wrap) for s in sources if s.control is not None]
    atlas = Atlas(maps, margin)
    starts = product(*(range(0, length - side + 1, side) for length in index.shape))
    boxes = [(slice(top, top + side), slice(left, left + side)) for top, left in starts]
    index, pinned = index.clone(), torch.zeros_like(index, dtype=torch.bool)
    steps = torch.arange(side, device=index.device) - side // 2
    for labels in atlas.pixels.long().unbind(2):
        for label in labels[atlas.usable].unique().tolist():
            present = labels.flatten()[index].flatten() == label
            if present.any():
                pinned.view(-1)[_middle(present)] = True
            elif box := next((box for box in boxes if not pinned[box].any()), None):
                members = (labels == label) & atlas.usable
                row = _middle(members.any(1))
                patch = (row + steps[:, None]) * atlas.width + _middle(members[row]) + steps
                index[box], pinned[box] = patch.where(atlas.holds(patch), index[box]), True
    return index, pinned


def _middle(flags: Tensor) -> Tensor:
    """The median position of the true values."""
    places = flags.nonzero()[:, 0]
    return places[len(places) // 2]
