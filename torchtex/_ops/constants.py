"""Small tensors that depend on sizes alone. Each is made once for a device, and then shared."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


def constant(make: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Keep a function's answers. They must be small, and no caller may change or return them."""

    @wraps(make)
    def kept(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        # A compiler traces with fake tensors, which must not be kept.
        if torch.compiler.is_compiling():
            return make(*args, **kwargs)
        return _made(make, args, tuple(kwargs.items()))

    return kept


@lru_cache(maxsize=1024)
def _made(make: Callable[..., Any], args: tuple[Any, ...], kwargs: tuple[Any, ...]) -> Any:
    with torch.inference_mode(False):  # A later call may need gradients.
        return make(*args, **dict(kwargs))


def forget_constants() -> None:
    _made.cache_clear()


@constant
def uploaded(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor of nested tuples of numbers. On a GPU, each upload makes the host wait."""
    return torch.tensor(values, dtype=dtype, device=device)


@constant
def multiples(count: int, step: int, ndim: int, device: torch.device) -> Tensor:
    """int64 `(count, 1, ...)`, with `ndim` axes: `0, step, 2 * step, ...`."""
    return torch.arange(0, count * step, step, device=device).view(-1, *[1] * (ndim - 1))
