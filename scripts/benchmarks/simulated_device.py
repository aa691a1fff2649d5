"""A pretend accelerator, which computes on the CPU but is as strict as CUDA about devices."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from torchtex._ops.constants import forget_constants

DEVICE = torch.device("cuda", 0)
_SYNCS = {"item", "tolist", "nonzero", "unique", "equal", "bincount", "linalg_eigh"}
_SYNCS |= {"__bool__", "__int__", "__float__", "__index__", "masked_select", "unique_consecutive"}
_UPLOADS = {"to", "tensor", "as_tensor", "new_tensor"}
_NOT_ON_MPS = {"take", "special_log_ndtr", "adaptive_max_pool2d"}
_RACY = {"index_add_", "index_add", "scatter_add_", "scatter_add"}


def is_remote(value: object) -> bool:
    return isinstance(value, Tensor) and getattr(value, "_remote", False)


def _leaves(values: Iterable[Any]) -> list[Any]:
    """The items of nested lists and tuples; `tree_flatten` would take most of a test's time."""
    found = []
    for each in values:
        found += _leaves(each) if isinstance(each, list | tuple) else [each]
    return found


def _names_device(value: object) -> bool:
    return isinstance(value, torch.device | str) and str(value).startswith("cuda")


class SimulatedDevice(TorchFunctionMode):
    """Inside this context `tensor.to(DEVICE)` works. The device refuses the operations `lacking`.

    Attributes:
        syncs: How often the host waited for the device, by operation. Downloads are under "cpu".
        uploads: How often the host sent it values.
    """

    def __init__(self, lacking: Collection[str] = ()) -> None:
        super().__init__()
        self.lacking = {*_NOT_ON_MPS, *lacking}
        self.syncs: Counter[str] = Counter()
        self.uploads = 0

    # Constants on a real GPU and on this one must not be mistaken for each other.
    def __enter__(self) -> "SimulatedDevice":
        forget_constants()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        forget_constants()
        super().__exit__(*error)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        leaves = _leaves((args, *kwargs.values()))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        remote = any(map(is_remote, tensors))
        if name == "__get__" and func.__self__ is Tensor.device:
            return DEVICE if remote else func(*args)
        if remote:
            self._police(name, args, tensors)
        sent = any(map(_names_device, leaves))
        if sent and name in self.lacking:
            raise RuntimeError(f"{name}: MPS lacks it")
        if (remote or sent) and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name}: a CPU generator for a tensor on the device")
        fetched = remote and (
            name == "cpu"
            or any(str(x) == "cpu" for x in leaves if isinstance(x, torch.device | str))
        )
        self.syncs["cpu"] += fetched
        self.uploads += name in _UPLOADS and (remote if name == "new_tensor" else sent > remote)
        if sent:
            args, kwargs = tree_map(lambda x: "cpu" if _names_device(x) else x, (args, kwargs))
        result = func(*args, **kwargs)
        if name in ("to", "cpu") and result is args[0] and (fetched or (sent and not remote)):
            result = result.clone()
        if (remote or sent) and not fetched:
            for leaf in result if isinstance(result, tuple | list) else [result]:
                if isinstance(leaf, Tensor):
                    leaf._remote = True
        return result

    def _police(self, name: str, args: Any, tensors: list[Tensor]) -> None:
        if any(not is_remote(each) and each.ndim for each in tensors):
            raise RuntimeError(f"{name}: tensors on two devices")
        if name in ("numpy", "__array__"):
            raise RuntimeError("numpy() of a tensor on the device")
        if name in self.lacking:
            raise RuntimeError(f"{name}: MPS lacks it, or gets it wrong")
        if name in _RACY and args[0].is_floating_point():
            raise RuntimeError(f"{name}: sums floats in an order that varies on CUDA")
        indices = _leaves([args[1]]) if name in ("__getitem__", "__setitem__") else []
        waits = any(
            is_remote(each) and (each.dtype == torch.bool or not each.ndim) for each in indices
        )
        self.syncs[name] += name in _SYNCS or waits
        self.uploads += any(isinstance(each, int) for each in _listed(args[1] if indices else ()))


def _listed(index: Any) -> list[Any]:
    """The items of the Python lists in an index, which torch makes tensors of."""
    parts = index if isinstance(index, tuple) else (index,)
    return _leaves(each for each in parts if isinstance(each, list))
