"""Dtypes, and the checks that any tensor argument goes through."""

import os
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from PIL.Image import Image
from torch import Tensor

from torchtex._ops.execution import portable

_FULL_SCALE = {torch.uint8: 255, torch.uint16: 65535}


def is_label(tensor: Tensor) -> bool:
    """Whether the values are classes, which are equal or not, rather than amounts."""
    return not tensor.is_floating_point() and tensor.dtype not in _FULL_SCALE


def working_dtype(*tensors: Tensor) -> torch.dtype:
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def to_amount(tensor: Tensor) -> Tensor:
    """Float32 or float64, with the range of uint8 and uint16 mapped to [0, 1]."""
    floats = tensor.type(working_dtype(tensor))  # A result's `to` would leave integers.
    return floats / _FULL_SCALE[tensor.dtype] if tensor.dtype in _FULL_SCALE else floats


def from_amount(floats: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of `to_amount`, rounded and clamped where the dtype is an integer."""
    if dtype in _FULL_SCALE:
        floats = (floats.clamp(0, 1) * _FULL_SCALE[dtype]).round()
    return floats.to(dtype)


def split_alpha(image: Tensor) -> tuple[Tensor, Tensor]:
    """The grey or RGB channels of `(..., C, H, W)`, and the rest, which may be none."""
    colours, rest = image.tensor_split([3 if image.shape[-3] >= 3 else 1], -3)
    return colours, rest


def indexable(tensor: Tensor) -> Tensor:
    """The same bits in a dtype that has every indexing kernel, which uint16 does not."""
    return tensor.view(torch.int16) if tensor.dtype == torch.uint16 else tensor


def take(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, several times faster; MPS lacks `Tensor.take`."""
    if table.ndim == 2:
        return torch.embedding(table, index)  # the same in one call
    return table.index_select(0, index.flatten()).view(*index.shape, *table.shape[1:])


def area_means(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The means over that many cells of the last two axes, which need not divide them."""
    return portable(F.adaptive_avg_pool2d, values, (shape[0], shape[1]))  # On MPS they must.


def chunk_length(values_each: int, device: torch.device) -> int:
    """How many items to gather at once: within a CPU's cache, or enough to keep a GPU busy."""
    return max((2**20 if device.type == "cpu" else 2**26) // max(values_each, 1), 1)


def in_chunks(
    function: Callable[..., Tensor], values_each: int, *tensors: Tensor, dim: int = 0
) -> Tensor:
    """`function(*tensors)`, on as many rows of `dim` at a time as `chunk_length` allows."""
    step = chunk_length(values_each, tensors[0].device)
    if tensors[0].shape[dim] <= step:
        return function(*tensors)
    return torch.cat(list(map(function, *(each.split(step, dim) for each in tensors))), dim)


def check_tensor(name: str, value: object, layouts: dict[int, str]) -> Tensor:
    """A non-empty real tensor with one of the layouts, which are keyed by dimension count."""
    allowed = " or ".join(layouts.values())
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a tensor {allowed}, got {type(value).__name__}{_conversion(value)}"
        )
    if value.is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    if value.ndim not in layouts:
        raise ValueError(f"{name} must be {allowed}, got shape {tuple(value.shape)}")
    if value.numel() == 0:
        raise ValueError(f"{name} is empty, with shape {tuple(value.shape)}; it needs values")
    return value


def layout_hint(shapes: Sequence[Sequence[int]]) -> str:
    """For an error about sources of these sizes, which may have their channels last."""
    narrow = any(shape[-1] <= 4 < shape[-2] for shape in shapes)
    return ", or move its channels before its height and width" if narrow else ""


def check_image(name: str, value: object) -> Tensor:
    """An image or a batch for an analysis of any size, which would not notice channels last."""
    image = check_tensor(name, value, {3: "(C, H, W)", 4: "(B, C, H, W)"})
    if image.shape[-3] > 4 and layout_hint([image.shape]):
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, which looks like (H, W, C); move its channels "
            "before its height and width with .movedim(-1, -3)"
        )
    return image


def check_finite(name: str, tensor: Tensor, remedy: str = "replace those values") -> None:
    if tensor.is_floating_point() and not all_finite(tensor):
        raise ValueError(f"{name} holds NaN or infinity; {remedy}")


def all_finite(*tensors: Tensor) -> Tensor:
    # The extremes carry any NaN or infinity, and need no temporary of the tensor's size.
    ends = (each.detach().aminmax() for each in tensors)
    return reduce(torch.logical_and, (end.isfinite() for pair in ends for end in pair))


def check_device(name: str, tensor: Tensor, other_name: str, other: Tensor) -> None:
    if tensor.device != other.device:
        raise ValueError(
            f"{name} is on {tensor.device} but {other_name} is on {other.device}; "
            "move them to one device"
        )


def _conversion(value: object) -> str:
    """How to make a tensor of what was passed in its place."""
    if isinstance(value, str) and value == "auto":
        return "; pass torchtex.estimate_control(source)"
    if isinstance(value, str | os.PathLike):
        return "; read the file with torchtex.io.read_image(path)"
    if isinstance(value, Image):
        return "; convert it with torchvision.transforms.v2.functional.pil_to_tensor(image)"
    if isinstance(value, np.ndarray):
        moved = ".movedim(-1, -3)" if value.ndim > 2 and value.shape[-1] <= 4 else ""
        return f"; convert it with torch.from_numpy(array.copy()){moved}"
    return ""
