"""Random numbers that depend on the seed alone."""

import torch
from torch import Tensor


class RandomStream:
    """One item's private stream, seeded by a single draw from the caller's generator.

    Numbers are drawn on the CPU, so a generator on any device serves inputs on any other.
    """

    def __init__(self, generator: torch.Generator | None, device: torch.device) -> None:
        self._generator = torch.Generator("cpu").manual_seed(draw_seed(generator))
        self._device = device

    @classmethod
    def fixed(cls, device: torch.device) -> "RandomStream":
        """The same stream every time, for analyses that should depend on no seed."""
        return cls(torch.Generator("cpu").manual_seed(0), device)

    def uniform(self, *shape: int) -> Tensor:
        values = torch.rand(shape, generator=self._generator, device="cpu", dtype=torch.float32)
        return values.to(self._device)

    def normal(self, *shape: int) -> Tensor:
        values = torch.randn(shape, generator=self._generator, device="cpu", dtype=torch.float32)
        return values.to(self._device)

    def integers(self, stop: int, *shape: int) -> Tensor:
        return torch.randint(stop, shape, generator=self._generator, device="cpu").to(self._device)

    def integer(self, stop: int) -> int:
        return int(torch.randint(stop, (), generator=self._generator, device="cpu"))

    def sample(self, items: Tensor, count: int) -> Tensor:
        """All the items if there are at most `count`, else one from each of `count` equal runs."""
        if len(items) <= count:
            return items
        edges = torch.arange(count + 1, device=self._device) * len(items) // count
        return items[edges[:-1] + self.integers(2**31, count) % edges.diff()]


def draw_seed(generator: torch.Generator | None) -> int:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}; "
            "use torch.Generator().manual_seed(seed)"
        )
    home = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=home))
