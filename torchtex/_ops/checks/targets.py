"""Checks of a target control map against the sources' own."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Inputs, Maps, Sources, item_of, own_controls
from torchtex._ops.checks.labels import Classes, classes_of_items
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import as_batch, fit_map, warn_if_ambiguous
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import check_finite, is_label, to_amount

# A target is warned of if it overshoots the control's range by this many times that range. Less
# would catch more mistakes, and also the painted maps that overshoot on purpose.
_FAR = 5


def fit_target(target: Tensor, size: Sequence[int] | None, inputs: Inputs) -> Tensor:
    """`target_control` at the output's size, once it is known that the sources can follow it."""
    check_kind(target, inputs)
    check_pixels("target_control", *target.shape[-2:])
    check_finite("target_control", target)
    if is_label(target):
        wanted = classes_of_items([as_batch(target)], [None])
        for number, known in enumerate(inputs.classes()):
            _check_classes(wanted[number % len(wanted)], known)
    else:
        _warn_if_out_of_range(target, inputs.stacked)
    return target if size is None else fit_map("target_control", target, size, "size")


def check_placed(source: Sources, control: Maps | None, target: Tensor | None) -> None:
    """Refuse `module(z, target)`, which passes the target as the source's own control."""
    given = source if isinstance(source, list | tuple) else [source]
    if control is not None and target is None and own_controls(given):
        raise ValueError(
            "source brings its own control, and the second argument would replace it; pass the "
            "map to follow as target_control="
        )


def check_kind(target: Tensor, inputs: Inputs) -> None:
    """Check the target's channels and dtype against the control's, without reading its values."""
    wanted, control = item_of(target, 0), inputs.stacked[0].control
    if control is None:
        raise ValueError(
            "target_control needs the source's own control map to compare with; pass control, "
            "or make one with torchtex.estimate_control"
        )
    warn_if_ambiguous("target_control", [target], inputs.batch)
    if len(wanted) != control.shape[1]:
        raise ValueError(
            f"target_control has {len(wanted)} channels, but control has {control.shape[1]}; "
            "give both the same channels"
        )
    if is_label(wanted) != is_label(control):
        raise TypeError(
            f"target_control is {wanted.dtype}, but control is {control.dtype}; make both "
            "amounts (float, uint8, uint16) or both class labels (int64, bool)"
        )


def _warn_if_out_of_range(target: Tensor, sources: Sequence[Source]) -> None:
    """The usual cause is that one map runs from 0 to 255, and the other from 0 to 1."""
    ends = [*to_amount(target.detach()).aminmax()]
    for each in sources:
        assert each.control is not None
        amounts, usable = to_amount(each.control), each.usable().unsqueeze(-3)
        ends += [amounts.where(usable, torch.inf).min(), amounts.where(usable, -torch.inf).max()]
    least, most, *own = torch.stack([end.float() for end in ends]).tolist()
    low, high = min(own[::2]), max(own[1::2])
    beyond = max(low - least, most - high) > _FAR * (high - low) > 0
    if beyond or (0 <= least < most <= 1 and high - low > 100):
        warnings.warn(
            f"target_control runs from {least:.3g} to {most:.3g}, but the source's control runs "
            f"from {low:.3g} to {high:.3g}; bring them to one range",
            stacklevel=2,
        )


def _check_classes(wanted: Classes, classes: Classes) -> None:
    for asked, known in zip(wanted, classes, strict=True):
        if missing := sorted(set(asked) - set(known)):
            raise ValueError(
                f"target_control has the labels {missing[:8]}, which no source has; "
                f"use labels of control, such as {list(known[:8])}"
            )
