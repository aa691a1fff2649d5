"""Counts what a call would ask of a GPU. The counts need no GPU, and do not vary between runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch.utils._python_dispatch import TorchDispatchMode

from .simulated_device import DEVICE, SimulatedDevice


class Counts(NamedTuple):
    """The calls of torch's operators (views too), the waits for the device, and the uploads."""

    operations: int
    synchronisations: int
    uploads: int


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **kwargs or {})


def count(module: Callable[..., Any], *inputs: Any, **options: Any) -> Counts:
    """The counts of one call on the simulated device, which gets a GPU's chunk sizes."""
    with SimulatedDevice() as device:
        inputs, options = moved(inputs, DEVICE), {k: moved(v, DEVICE) for k, v in options.items()}
        uploaded = device.uploads
        with _Operations() as operations:
            module(*inputs, **options)
    return Counts(operations.count, device.syncs.total(), device.uploads - uploaded)


def moved(value: Any, device: Any) -> Any:
    """A tensor or a result on the device; or a list of them; anything else as it is."""
    if isinstance(value, list | tuple):
        return type(value)(moved(each, device) for each in value)
    return value.to(device) if hasattr(value, "to") else value
