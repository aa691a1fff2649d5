"""Painted guides: the check that a target uses no paint that the sources lack."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.tensors import to_amount

_LEVELS = 16  # of each channel: JPEG noise stays within one or two
_PAINTS = 24  # a painting has nine tenths of its pixels in this many colours
_LEAST_SHARE = 0.005  # of the target; an anti-aliased edge has less of any one colour
_FAR = 4  # levels


def check_paints(guides: Sequence[Tensor], masks: Sequence[Tensor | None], target: Tensor) -> None:
    """Raise if RGB `target` has a flat area of a colour that painted `guides` do not come near."""
    if len(target) != 3 or min(target.shape[1:]) < 5:
        return
    values = [to_amount(each) for each in guides]
    known = torch.cat(
        [v.flatten(1) if m is None else v[:, m] for v, m in zip(values, masks, strict=True)], 1
    )
    wanted = to_amount(target)
    if min(known.min(), wanted.min()) < 0 or max(known.max(), wanted.max()) > 1:
        return
    have, bins = _bins(known).bincount(), _bins(wanted)
    flat = (bins[2:-2, 2:-2] == bins[4:, 4:]) & (bins[2:-2, 2:-2] == bins[:-4, :-4])
    if not (_is_painted(have) and _is_painted(bins.flatten().bincount())):
        return
    used = (bins[2:-2, 2:-2][flat].bincount() > _LEAST_SHARE * flat.numel()).nonzero()[:, 0]
    away = (_levels(used)[:, None] - _levels(have.nonzero()[:, 0])).abs().amax(2).amin(1)
    for missing in used[away >= _FAR][:1]:
        where = bins == missing
        name = "".join(
            f"{round(255 * value):02x}" for value in wanted[:, where].median(1).values.tolist()
        )
        row, column = where.nonzero()[0].tolist()
        raise ValueError(
            f"target_control has the colour #{name} (from row {row}, column {column}), which no "
            "source's control has; paint with the colours of control"
        )


def _is_painted(counts: Tensor) -> bool:
    return bool(counts.topk(min(_PAINTS, len(counts))).values.sum() >= 0.9 * counts.sum())


def _bins(colours: Tensor) -> Tensor:
    red, green, blue = (colours * (_LEVELS - 1)).round().long()
    return (red * _LEVELS + green) * _LEVELS + blue


def _levels(bins: Tensor) -> Tensor:
    return torch.stack([bins // _LEVELS**2, bins // _LEVELS % _LEVELS, bins % _LEVELS], 1)
