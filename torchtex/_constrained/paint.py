"""Checks that a painted target uses no colours that the sources' controls lack."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops.checks.tensors import split_alpha, to_amount
from torchtex._ops.images.blur import window_sums
from torchtex._ops.images.windows import sum_by_index
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.usage import histogram

# These decide between a missed warning and a false one.
_LEVELS = 16  # that each channel is rounded to; JPEG noise stays within one or two
_PAINTS = 24  # a painted map has nine tenths of its pixels in this many colours
_LEAST_SHARE = 0.005  # of the target for a paint; an anti-aliased edge has less of any one colour
_FAR = 4  # levels between a paint and the sources' nearest colour, for it to count as missing
_FOREIGN = 0.02  # of the variance; similar maps give under 0.001, and unrelated photographs 0.04


def check_paints(guides: Sequence[Tensor], masks: Sequence[Tensor | None], target: Tensor) -> None:
    """Raise if a painted `target` has a flat area far in colour from all the painted `guides`."""
    # Grey floats are measurements, and a target may well go beyond the source's range of those.
    measured = len(target) < 3 and target.is_floating_point()
    if measured or len(target) > 4 or min(target.shape[1:]) < 5:
        return
    wanted, values = _rgb(target), [_rgb(each) for each in guides]
    # Masked pixels take the colour of a usable one.
    values = [
        v if m is None else v.where(m, v[:, m][:, :1, None])
        for v, m in zip(values, masks, strict=True)
        if m is None or m.any()
    ]
    known = torch.cat([each.flatten(1) for each in values], 1)
    bins = _bins(wanted)
    have, asked = (histogram(each, _LEVELS**3) for each in (_bins(known), bins))
    flat = (bins[2:-2, 2:-2] == bins[4:, 4:]) & (bins[2:-2, 2:-2] == bins[:-4, :-4])
    areas = sum_by_index(flat.flatten().float(), bins[2:-2, 2:-2].flatten(), _LEVELS**3)
    near = window_sums(F.pad(have.view([_LEVELS] * 3), [_FAR - 1] * 6), 2 * _FAR - 1, (0, 1, 2))
    missing = (areas > _LEAST_SHARE * flat.numel()) & (near.flatten() == 0)
    in_range = (known.min().minimum(wanted.min()) >= 0) & (known.max().maximum(wanted.max()) <= 1)
    suspect = missing.any() & in_range & _is_painted(have) & _is_painted(asked)
    if suspect and all(map(_is_flat, values)):
        where = bins == missing.nonzero()[0, 0]
        name = "".join(f"{round(255 * float(x[where].median())):02x}" for x in wanted)
        row, column = where.nonzero()[0].tolist()
        raise ValueError(
            f"target_control has the colour #{name} (from row {row}, column {column}), which no "
            "source's control has; paint with its colours, or use match_luminance"
        )


def colours_are_foreign(guides: Sequence[Tensor], target: Tensor, search: nn.Module) -> bool:
    """Whether most of the target lies far from every colour of the guides `(K, h, w)`."""
    rng = RandomStream.fixed(target.device)
    known, wanted = (
        rng.sample(torch.cat([_rgb(x).flatten(1).T for x in maps]), 4096).float()
        for maps in (guides, [target])
    )
    errors = Parts({"search": search}).search(wanted, known)[0]
    return bool(errors.median() > _FOREIGN * known.var(0, correction=0).sum())


def _rgb(guide: Tensor) -> Tensor:
    return to_amount(split_alpha(guide)[0]).expand(3, -1, -1)


def _is_flat(colours: Tensor) -> bool:
    """Whether most steps are tiny beside the contrast. A dim photograph also has few colours."""
    return bool(colours.diff().abs().mean(0).median() <= 0.02 * (colours.max() - colours.min()))


def _is_painted(counts: Tensor) -> Tensor:
    """Whether a histogram of colours has nearly all its pixels in a few bins."""
    return counts.topk(_PAINTS).values.sum() >= 0.9 * counts.sum()


def _bins(colours: Tensor) -> Tensor:
    """The histogram bin `(...)` of each colour `(3, ...)`."""
    red, green, blue = (colours * (_LEVELS - 1)).round_().clamp_(0, _LEVELS - 1)
    return ((red * _LEVELS + green) * _LEVELS + blue).long()
