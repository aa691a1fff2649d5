"""Validation of the weights: the paper's look-up table of each source's share at each pixel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import MAP_LAYOUTS, as_batch, fit_map
from torchtex._ops.checks.tensors import check_finite, check_tensor, is_label, to_amount

Weights = Tensor | Sequence[Tensor]
_ONE_SOURCE = "; there is one source, and several are a list, not a batch"


def weight_table(weights: Weights, count: int, shape: Sequence[int] | None) -> Tensor:
    """`(count, H, W)`, or a batch of those, from any form that `TextureMixture` takes."""
    given = list(weights) if isinstance(weights, list | tuple) else [weights]
    maps = [check_tensor("weights", each, MAP_LAYOUTS).detach() for each in given]
    if not maps:
        raise ValueError("weights is an empty list; pass one map for each source")
    batched = any(each.ndim == 4 for each in maps)
    shape = shape or max((each.shape[-2:] for each in maps), key=torch.Size.numel)
    check_pixels("weights", *shape)
    planes = [_planes(as_batch(each), count, len(maps) == 1) for each in maps]
    for each in planes:
        _refuse((each < 0).any(1), "are negative", "make them 0 or more")
    planes = [fit_map("weights", each, shape, "the output") for each in planes]
    batch = max(map(len, planes))
    if any(len(each) not in (1, batch) for each in planes):
        raise ValueError(f"weights are batches of {[*map(len, planes)]}; make them one size")
    table = torch.cat([each.expand(batch, -1, -1, -1) for each in planes], 1)
    if table.shape[1] != count:
        raise ValueError(
            f"weights has {table.shape[1]} maps for {count} sources; give one for each"
        )
    return table if batched else table[0]


def normalized(table: Tensor, needed: Tensor | None = None) -> Tensor:
    """One item's weights with a sum of 1 at each pixel. All 0 is an error at `needed` pixels."""
    peak = table.amax(0)
    empty = peak == 0
    remedy = "give a source some weight there" + _ONE_SOURCE * (len(table) == 1)
    _refuse((empty if needed is None else empty & needed)[None], "are all zero", remedy)
    table = (table / peak).masked_fill(empty, 1).float()
    return table / table.sum(0)


def _planes(maps: Tensor, count: int, alone: bool) -> Tensor:
    """Float weights `(B, M, h, w)`. One map given `alone` may be labels, or a share of two."""
    single = alone and maps.shape[1] == 1
    if single and count == 2 and maps.dtype == torch.uint8 and maps.max() == 1:
        maps = maps.bool()  # as for masks: nobody means a share of 1 in 255
    if single and is_label(maps) and (maps.dtype != torch.bool or count == 2):
        labels = maps.long()
        unknown = (labels < 0) | (labels >= count)
        _refuse(unknown[:, 0], "name no source", f"use labels from 0 to {count - 1}")
        return (labels == torch.arange(count, device=maps.device)[:, None, None]).float()
    amounts = to_amount(maps)
    check_finite("weights", amounts)
    if not (single and count == 2):
        return amounts
    _refuse(amounts[:, 0] > 1, "exceed 1", "a single map is the second source's share")
    return torch.cat([1 - amounts, amounts], 1)


def _refuse(wrong: Tensor, fault: str, remedy: str) -> None:
    """Raise if any of the pixels `(B, h, w)` is `wrong`, naming the first."""
    if wrong.any():
        _, row, column = wrong.nonzero()[0].tolist()
        raise ValueError(
            f"weights {fault} at {int(wrong.sum())} pixels, the first at row {row}, column "
            f"{column}; {remedy}"
        )
