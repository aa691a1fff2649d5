"""Sources that the user places on the canvas, and their kept pixels, which no patch may replace."""

from collections.abc import Iterator, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import item_of
from torchtex._ops.checks.maps import fit_map
from torchtex._ops.checks.masks import as_mask
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import check_finite
from torchtex._ops.cuts.canvas import Patch, PatchCanvas
from torchtex._ops.images.boxes import Box

Keep = Tensor | Sequence[Tensor | None]
Offsets = Sequence[int] | Sequence[Sequence[int]]


class PlacedSource(NamedTuple):
    """A source that lies at `box`, with masks of the pixels that it has and of those to keep."""

    source: int
    box: Box
    present: Tensor
    keep: Tensor


def keep_masks(keep: Keep | None, images: Sequence[Tensor]) -> list[Tensor | None]:
    """The argument `keep`, checked: a bool mask of each image's size, or `None`."""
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


def item_mask(masks: Tensor | None, item: int) -> Tensor | None:
    """Bool `(H, W)`: one item's mask, out of a batch of them."""
    return None if masks is None else item_of(masks, item).all(0)


def check_offsets(offsets: Offsets, count: int) -> list[tuple[int, ...]]:
    """The argument `offsets`, checked: a (row, column) for each of `count` sources."""

    def is_pair(value: object) -> bool:
        listed = value if isinstance(value, list | tuple) else ()
        return len(listed) == 2 and all(isinstance(each, Integral) for each in listed)

    pairs: Any = [offsets] if is_pair(offsets) else offsets
    if not isinstance(pairs, list | tuple) or not all(map(is_pair, pairs)):
        raise TypeError(f"offsets must be pairs of whole numbers (row, column), got {offsets!r}")
    if len(pairs) != count:
        raise ValueError(f"offsets has {len(pairs)} pairs for {count} sources; give one for each")
    return [tuple(map(int, pair)) for pair in pairs]


def with_kept_pixels(source: Source, keep: Tensor | None) -> Source:
    """The source with its kept pixels `(H, W)` added to its mask, and without its control."""
    mask = source.mask
    if mask is not None and keep is not None:
        mask = mask | keep
        if source.image.is_floating_point():
            check_finite("source", source.image.where(mask, 0), "leave those pixels out of keep")
    return Source(source.image, None, mask, source.wrap)


def merge_sources(
    canvas: PatchCanvas, placed: Sequence[PlacedSource], band: int | None, margin: int = 0
) -> Iterator[None]:
    """Add the sources along their best seams, yielding after each; then pin their kept pixels.

    Seams keep `margin` pixels from the borders of the overlaps if they can, to leave room to blend.
    """
    kept = _all_kept(canvas, placed)
    # With three or more, a later seam can make an earlier one worth moving.
    for own in [*placed] * (1 if len(placed) < 3 else 2):
        _add(canvas, own, [each.box for each in placed if each is not own], kept, band, margin)
        yield
    canvas.pinned = kept


def _add(
    canvas: PatchCanvas,
    own: PlacedSource,
    others: list[Box],
    kept: Tensor,
    band: int | None,
    margin: int,
) -> None:
    """Add one source, with a cut only where it overlaps the boxes of the `others`."""
    patch = Patch(own.source, own.box.start, own.box.clipped(canvas.shape))
    visible = patch.box.moved(own.box.start, -1)
    keep = visible.read(own.keep)
    allowed = visible.read(own.present) & ~patch.box.read(kept) | keep
    empty = allowed & (canvas.read(patch.box) < 0)
    overlaps = [box for box in map(patch.box.within, others) if min(box.size)]
    if not overlaps or not canvas.patches:
        canvas.fill(patch, empty)
        return
    overlap = reduce(Box.union, overlaps).grown(1).within(patch.box)
    local = overlap.moved(patch.box.start, -1).slices
    empty[local] = False
    canvas.fill(patch, empty)
    change = torch.zeros_like(keep[local], dtype=torch.float32)
    change.masked_fill_(~allowed[local], torch.inf).masked_fill_(keep[local], -torch.inf)
    margins = [min(margin, side // 2) for side in overlap.size]
    seam_weight = canvas.border_seam_weight(overlap, margins) if margin else None
    canvas.add(patch._replace(box=overlap), band, change, seam_weight)


def _all_kept(canvas: PatchCanvas, placed: Sequence[PlacedSource]) -> Tensor:
    """Bool `(H, W)`: the pixels that any source keeps. Raises if they cannot all be kept."""
    whole = Box.of((0, 0), canvas.shape)
    kept = torch.zeros_like(canvas.index, dtype=torch.bool)
    for source, box, _, keep in placed:
        own = whole.moved(box.start, -1).read(keep)
        if own.sum() < keep.sum():
            raise ValueError(
                f"keep marks pixels of source {source} that lie outside the output of "
                f"{' x '.join(map(str, canvas.shape))}; enlarge it, move the source or keep less"
            )
        if (own & kept).any():
            row, column = (own & kept).nonzero()[0].tolist()
            raise ValueError(
                f"keep is contradictory: source {source} and an earlier one both keep "
                f"{int((own & kept).sum())} pixels, the first at row {row}, column {column} of the "
                "output; keep each pixel from one source only"
            )
        kept |= own
    return kept
