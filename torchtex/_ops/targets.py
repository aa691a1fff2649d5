"""Checks of a target control map against the sources' own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.features import label_classes
from torchtex._ops.inputs import Inputs, item_of
from torchtex._ops.limits import check_pixels
from torchtex._ops.maps import fit_map
from torchtex._ops.tensors import check_finite, is_label


def fit_target(target: Tensor, size: Sequence[int] | None, inputs: Inputs) -> Tensor:
    """`target_control` at the output's size, once it is known that the sources can follow it."""
    if inputs.controls is None:
        raise ValueError(
            "target_control needs the source's own control map to compare with; pass control, "
            "or make one with torchtex.estimate_control"
        )
    check_pixels("target_control", *target.shape[-2:])
    check_finite("target_control", target)
    for number, sources in enumerate(inputs.items):
        controls = [each.control for each in sources if each.control is not None]
        wanted = item_of(target, number)
        if len(wanted) != len(controls[0]):
            raise ValueError(
                f"target_control has {len(wanted)} channels, but control has {len(controls[0])}; "
                "give both the same channels"
            )
        if is_label(wanted) != is_label(controls[0]):
            raise TypeError(
                f"target_control is {wanted.dtype}, but control is {controls[0].dtype}; make both "
                "amounts (float, uint8, uint16) or both class labels (int64, bool)"
            )
        if is_label(wanted):
            _check_classes(wanted, label_classes(controls, [each.mask for each in sources]))
    return target if size is None else fit_map("target_control", target, size, "size")


def _check_classes(wanted: Tensor, classes: Sequence[Tensor]) -> None:
    for plane, known in zip(wanted, classes, strict=True):
        asked = plane.long().unique()
        missing = asked[~torch.isin(asked, known)]
        if len(missing):
            raise ValueError(
                f"target_control has the labels {missing[:8].tolist()}, which no source has; "
                f"use labels of control, such as {known[:8].tolist()}"
            )
