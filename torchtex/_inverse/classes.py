"""Keeps every class of a label map in the compaction. Equation 1 alone would drop a rare one."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from torchtex._ops.checks.labels import label_classes
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.atlas import Atlas, FeatureMap


def pin_classes(
    z: Tensor, sources: Sequence[Source], side: int, margin: int
) -> tuple[Tensor, Tensor]:
    """Paste a patch of `side` pixels for each missing class, for as long as there is room.

    The compactions `z` `(B, H, W)` point into an atlas of the `sources` with that `margin`.

    Returns:
        Their new atlas indices, and a mask of the pixels that must not change. It holds at least
        one pixel of each class.
    """
    maps = [FeatureMap(s.control, s.usable(), s.wrap) for s in sources if s.control is not None]
    atlas, pixels = Atlas(maps, margin), torch.arange(z[0].numel(), device=z.device)
    classes = label_classes([each.features for each in maps], [each.mask for each in sources])
    copied, firsts = atlas.read(z.flatten(1)).long(), []
    for known, labels in zip(classes, copied.unbind(2), strict=True):
        numbers = torch.searchsorted(known, labels.contiguous())
        absent = z.new_full((len(z), len(known)), len(pixels))
        firsts.append(absent.scatter_reduce_(1, numbers, pixels.expand_as(numbers), "amin"))
    pinned = z.new_zeros(len(z), len(pixels) + 1, dtype=torch.bool)
    pinned, is_lacking = pinned.scatter_(1, torch.cat(firsts, 1), True).split(len(pixels), 1)
    z, pinned = z.clone(), pinned.reshape(z.shape)
    for item in is_lacking.nonzero()[:, 0].tolist():
        _paste_missing(z[item], pinned[item], atlas.with_pixels(atlas.pixels[item]), side)
    return z, pinned


def _paste_missing(index: Tensor, pinned: Tensor, atlas: Atlas, side: int) -> None:
    """Change one compaction `(H, W)` and its pinned pixels in place."""
    starts = product(*(range(0, length - side + 1, side) for length in index.shape))
    boxes = [(slice(top, top + side), slice(left, left + side)) for top, left in starts]
    pinned.zero_()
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


def _middle(flags: Tensor) -> Tensor:
    """The median position of the true values."""
    places = flags.nonzero()[:, 0]
    return places[len(places) // 2]
