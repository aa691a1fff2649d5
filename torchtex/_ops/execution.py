"""Keeps the solvers' answers the same under the caller's compiler, precision and device."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

LIMITED_DEVICES = {"mps"}  # they lack some operations in the torch versions that we support
_LACKING = {"linalg_qr", "linalg_eigh", "linalg_solve", "linalg_solve_ex", "grid_sample"}
_LACKING |= {"scatter_reduce_", "kthvalue", "nanmedian", "cummax", "_assert_async"}


def eager(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Keep a function out of `torch.compile`, which would trace its loops for minutes."""

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        # The compiler takes seconds to import, so it is disabled only if it is already loaded.
        called = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return called(*args, **kwargs)

    return run


def portable(function: Callable[..., Any], first: Tensor, *args: Any, **kwargs: Any) -> Any:
    """`function(first, ...)`, on the CPU if the device may lack it. Gradients pass through."""
    if first.device.type not in LIMITED_DEVICES:
        return function(first, *args, **kwargs)
    return on_cpu(function, first, *args, **kwargs)


def on_cpu(function: Callable[..., Any], first: Tensor, *args: Any, **kwargs: Any) -> Any:
    answer = function(first.cpu(), *tree_map_only(Tensor, Tensor.cpu, args), **kwargs)
    return tree_map_only(Tensor, lambda each: each.to(first.device), answer)


class _CpuFallback(TorchFunctionMode):
    """Runs on the CPU each operation that a limited device lacks."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name not in _LACKING:
            return func(*args, **kwargs or {})
        answer = on_cpu(func, *args, **kwargs or {})
        return args[0].copy_(answer) if name.endswith("_") else answer


class _FullPrecision:
    """Switches TF32 and bfloat16 products off while any thread solves, and then back on."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: list[tuple[Any, str, Any]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            for owner, name, exact in _rounding_switches():
                self._saved.append((owner, name, getattr(owner, name)))
                setattr(owner, name, exact)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._saved and not self._users:
                setattr(*self._saved.pop())


def _rounding_switches() -> list[tuple[Any, str, Any]]:
    """Each reduced-precision setting that is on: its owner, its name and its exact value."""
    cuda, cpu = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    if cpu is None:  # torch before 2.9
        return [(cuda, "allow_tf32", False)] if cuda.allow_tf32 else []
    rounded = [each for each in (cuda, cpu) if each.fp32_precision in ("tf32", "bf16")]
    return [(each, "fp32_precision", "ieee") for each in rounded]


_FULL_PRECISION = _FullPrecision()


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """No gradients, autocast or rounded products: matches must not depend on the caller's."""
    fallback = _CpuFallback() if device.type in LIMITED_DEVICES else nullcontext()
    with torch.no_grad(), torch.autocast(device.type, enabled=False), _FULL_PRECISION, fallback:
        yield
