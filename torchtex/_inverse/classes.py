"""Keeping every class of a label map in the compaction, however rare."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.checks.maps import copy_pixels
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.features import label_classes


def plant_classes(
    index: Tensor, atlas: Atlas, sources: Sequence[Source], side: int
) -> tuple[Tensor, Tensor]:
    """The indices `(H, W)` with a patch of each missing class, and the pixels that must stay.

    Patches of `side` pixels are planted for as long as the compaction has room.
    """
    controls = [each.control for each in sources if each.control is not None]
    classes = label_classes(controls, [each.mask for each in sources])
    height, width = index.shape
    spots = [
        (y, x) for y in range(0, height - side + 1, side) for x in range(0, width - side + 1, side)
    ]
    index, kept = index.clone(), torch.zeros_like(index, dtype=torch.bool)
    reach = torch.arange(side, device=index.device) - side // 2
    wanted = [(channel, label) for channel, known in enumerate(classes) for label in known.tolist()]
    labels = _labels(index, atlas, controls)
    for channel, label in wanted:
        present = (labels[channel] == label).flatten()
        if present.any():
            kept.view(-1)[_middle(present)] = True
            continue
        spot = next(((y, x) for y, x in spots if not kept[y : y + side, x : x + side].any()), None)
        if spot is None:
            break
        box = slice(spot[0], spot[0] + side), slice(spot[1], spot[1] + side)
        patch = _example(atlas, sources, channel, label) + reach[:, None] * atlas.width + reach
        index[box], kept[box] = patch.where(atlas.holds(patch), index[box]), True
        labels = _labels(index, atlas, controls)
    return index, kept


def _labels(index: Tensor, atlas: Atlas, controls: Sequence[Tensor]) -> Tensor:
    source, place = atlas.locate(index)
    return copy_pixels([c[None] for c in controls], source[None], place.movedim(-1, 0)[None])[0]


def _example(atlas: Atlas, sources: Sequence[Source], channel: int, label: int) -> Tensor:
    """The atlas index of a usable pixel of that class."""
    for number, source in enumerate(sources):
        assert source.control is not None
        present = source.control[channel] == label
        present = present if source.mask is None else present & source.mask
        if present.any():
            row = _middle(present.any(1))
            place = torch.stack([row, _middle(present[row])])
            return atlas.index(torch.full_like(row, number), place)
    raise AssertionError("the classes are those of usable pixels")


def _middle(flags: Tensor) -> Tensor:
    places = flags.nonzero()[:, 0]
    return places[len(places) // 2]
