"""Sources that the user places on the picture, and the pixels of them that must stay."""

from collections.abc import Iterator, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Source, item_of
from torchtex._ops.checks.maps import fit_map
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.checks.tensors import check_finite
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.images.boxes import Box

Keep = Tensor | Sequence[Tensor | None]
Offsets = Sequence[int] | Sequence[Sequence[int]]


class PlacedSource(NamedTuple):
    """A sheet that lies at `box`, the pixels that it has, and those of them that must stay."""

    sheet: int
    box: Box
    present: Tensor
    keep: Tensor


def keep_masks(keep: Keep | None, images: Sequence[Tensor]) -> list[Tensor | None]:
    """One bool mask or `None` for each image, at its size."""
    if keep is None:
        return [None] * len(images)
    if isinstance(keep, str):
        raise TypeError(f"keep must be masks here, got {keep!r}")
    masks: list[Any] = list(keep) if isinstance(keep, list | tuple) else [keep]
    if len(masks) != len(images):
        raise ValueError(
            f"keep has {len(masks)} masks for {len(images)} sources; pass a list with a mask or "
            "None for each source"
        )
    return [
        m if m is None else fit_map("keep", as_mask("keep", m), image.shape[-2:], "its source")
        for m, image in zip(masks, images, strict=True)
    ]


def check_offsets(offsets: Offsets, count: int) -> list[tuple[int, ...]]:
    def is_pair(value: object) -> bool:
        listed = value if isinstance(value, list | tuple) else ()
        return len(listed) == 2 and all(isinstance(each, Integral) for each in listed)

    pairs: Any = [offsets] if is_pair(offsets) else offsets
    if not isinstance(pairs, list | tuple) or not all(map(is_pair, pairs)):
        raise TypeError(f"offsets must be pairs of whole numbers (row, column), got {offsets!r}")
    if len(pairs) != count:
        raise ValueError(f"offsets has {len(pairs)} pairs for {count} sources; give one for each")
    return [tuple(map(int, pair)) for pair in pairs]


def with_kept(source: Source, keep: Tensor | None, item: int) -> tuple[Source, Tensor | None]:
    """The source's colours, with its kept pixels counted as present; and that item's mask."""
    mask, kept = source.mask, None if keep is None else item_of(keep, item).all(0)
    if mask is not None and kept is not None:
        mask = mask | kept
        if source.image.is_floating_point():
            check_finite("source", source.image.where(mask, 0), "leave those pixels out of keep")
    return Source(source.image, None, mask, source.wrap), kept


def join(
    work: PatchCanvas, placed: Sequence[PlacedSource], band: int | None, margin: int = 0
) -> Iterator[None]:
    """Pin the kept pixels and lay the sources along their best seams; yields after each move.

    Seams keep `margin` pixels from the borders of the overlaps, if they can.
    """
    kept = _pin(work, placed)
    # With more than two, a later seam can make an earlier one worth moving.
    for own in [*placed] * (1 if len(placed) < 3 else 2):
        _lay(work, own, [each.box for each in placed if each is not own], kept, band, margin)
        yield
    work.pinned = kept


def _lay(
    work: PatchCanvas,
    own: PlacedSource,
    others: list[Box],
    kept: Tensor,
    band: int | None,
    margin: int,
) -> None:
    patch = Patch(own.sheet, own.box.start, own.box.clipped(work.shape))
    visible = patch.box.moved(own.box.start, -1)
    keep = visible.read(own.keep)
    free = visible.read(own.present) & ~patch.box.read(kept) | keep
    empty = free & (work.read(patch.box) < 0)
    shared = [box for box in map(patch.box.within, others) if min(box.size)]
    if not shared or not work.patches:
        work.fill(patch, empty)
        return
    # Only the overlap needs a cut.
    overlap = reduce(Box.union, shared).grown(1).within(patch.box)
    local = overlap.moved(patch.box.start, -1).slices
    empty[local] = False
    work.fill(patch, empty)
    change = torch.zeros_like(keep[local], dtype=torch.float32)
    change.masked_fill_(~free[local], torch.inf).masked_fill_(keep[local], -torch.inf)
    margins = [min(margin, side // 2) for side in overlap.size]
    work.add(
        patch._replace(box=overlap),
        band,
        change,
        work.border_seam_weight(overlap, margins) if margin else None,
    )


def _pin(work: PatchCanvas, placed: Sequence[PlacedSource]) -> Tensor:
    picture = Box.of([0] * len(work.shape), work.shape)
    kept = torch.zeros_like(work.index, dtype=torch.bool)
    for sheet, box, _, keep in placed:
        own = picture.moved(box.start, -1).read(keep)
        if own.sum() < keep.sum():
            raise ValueError(
                f"keep marks pixels of source {sheet} that lie outside the output of "
                f"{' x '.join(map(str, work.shape))}; enlarge it, move the source or keep less"
            )
        if (own & kept).any():
            row, column = (own & kept).nonzero()[0].tolist()
            raise ValueError(
                f"keep is contradictory: source {sheet} and an earlier one both keep "
                f"{int((own & kept).sum())} pixels, the first at row {row}, column {column} of the "
                "output; keep each pixel from one source only"
            )
        kept |= own
    return kept
