"""The fast model: each texture is grown by neighborhood search, and the results interleaved."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._graphcut.placement import Placer
from torchtex._graphcut.sizes import fitted, largest_box, no_room, squarish
from torchtex._graphcut.solver import synthesize
from torchtex._mixture.interleave import element_size, interleave
from torchtex._ops.atlas import Sheet
from torchtex._ops.boxes import Box
from torchtex._ops.draws import Draws
from torchtex._ops.inputs import Progress
from torchtex._ops.lookup import Lookup
from torchtex._ops.patchwork import Patch, Patchwork
from torchtex._ops.variants import Variants, variants_of

_SHARE = 0.7  # of the largest box that a source allows
_LARGEST = 512


def bounds(mask: Tensor) -> Box:
    """The smallest box that holds the true pixels, of which there must be some."""
    rows, columns = (mask.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    return Box((rows[0], columns[0]), (rows[-1] + 1 - rows[0], columns[-1] + 1 - columns[0]))


def room(usable: Tensor) -> list[int]:
    """The largest box that a source allows; square, unless the source is thin."""
    box = largest_box(usable, squarish(usable.shape))
    if box is None:
        raise no_room([usable.shape], not usable.all())
    return box


def pin(work: Patchwork, sheet: int, box: Box, stays: Tensor) -> None:
    """Start the picture as a `box` of a sheet, with only the pixels that must stay."""
    work.pinned = stays
    work.fill(Patch(sheet, (-box.start[0], -box.start[1]), Box.of((0, 0), box.size)), stays)


def cover(work: Patchwork, placer: Placer) -> Tensor:
    """Fill the empty pixels, starting beside the full ones; returns the seams' cost per pixel."""
    return synthesize(work, lambda _: placer, placer.size, 0, lambda _: None)[0]


def mix(
    textures: Sequence[Sheet],
    table: Tensor,
    picture: Sheet | None,
    element: int | None,
    draws: Draws,
    progress: Progress,
) -> tuple[Lookup, Tensor]:
    """Where each pixel reads under weights `(M, H, W)`, and the seams' cost per pixel.

    Textures grow outward from the usable pixels of `picture`, if there is one; those are then read
    from source `M`.
    """
    sheets = [*textures, *([] if picture is None else [picture])]
    variants = Variants(sheets, variants_of(len(sheets)), "gradient")
    used = [number for number, weight in enumerate(table.amax((1, 2)).tolist()) if weight > 0]
    layers, energy = [], table.new_zeros(())
    for count, number in enumerate(used):
        box = bounds(table[number] > 0).grown(1).clipped(table.shape[1:])
        work = Patchwork(variants.stock, box.size, (False, False))
        if picture is not None:
            pin(work, len(textures), box, picture.usable[box.slices])
        size = [min(round(side * _SHARE), _LARGEST) for side in room(textures[number].usable)]
        placer = Placer(
            work, variants, [number], fitted(size, box.size, work.wrap), "sub-patch", 0.01, draws
        )
        energy += cover(work, placer) / len(used)
        layers.append(
            Box.of((0, 0), table.shape[1:]).moved(box.start, -1).read(work.index, outside=-1)
        )
        progress((count + 1) / (len(used) + 2))
    if ((table > 0).sum(0) > 1).any():
        element = element or min(
            element_size([textures[n] for n in used]), max(max(table.shape) // 10, 8)
        )
        chosen, between = interleave(
            [variants.stock.read(x) for x in layers], table[used], element, draws
        )
        energy += between
    else:
        chosen = table[used].max(0).indices
    return variants.lookup(torch.stack(layers).gather(0, chosen[None])[0]), energy
