"""Random numbers that depend on the seed alone."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchtex._ops.execution import portable

# Numbers of one kind that are drawn and uploaded at once. More means fewer uploads to a GPU, and
# more work for a small job.
_DRAWN_AHEAD = 2**14
_INTEGERS = 2**62  # the range that integers are drawn from, so wide that any remainder is uniform

Draw = Callable[..., Tensor]
_NORMAL: Draw = partial(torch.randn, dtype=torch.float32)
_UNIFORM: Draw = partial(torch.rand, dtype=torch.float32)
_WHOLE: Draw = partial(torch.randint, _INTEGERS)


class RandomStream:
    """One item's private stream, seeded by a single draw from the caller's generator.

    Numbers are drawn on the CPU, so a generator on any device serves inputs on any other. A stream
    `of_seeds` serves a batch: its numbers have a leading `B`, and each row is what that item's own
    stream would give.

    Attributes:
        batch: `(B,)` for a batch, and otherwise `()`.
    """

    def __init__(self, generator: torch.Generator | None, device: torch.device) -> None:
        self._start([draw_seed(generator)], (), device)

    @classmethod
    def of_seeds(cls, seeds: Sequence[int], device: torch.device) -> "RandomStream":
        stream = cls.__new__(cls)
        stream._start(seeds, (len(seeds),), device)
        return stream

    @classmethod
    def fixed(cls, device: torch.device) -> "RandomStream":
        """The same stream every time, for analyses that should depend on no seed."""
        return cls(torch.Generator("cpu").manual_seed(0), device)

    def branch(self, items: Sequence[int]) -> "RandomStream":
        """A new stream for some items of a batch. The other items' numbers are not affected."""
        return self.of_seeds([draw_seed(self._generators[item]) for item in items], self._device)

    def uniform(self, *shape: int) -> Tensor:
        return self._next(_UNIFORM, shape)

    def normal(self, *shape: int) -> Tensor:
        return self._next(_NORMAL, shape)

    def gumbel(self, *shape: int) -> Tensor:
        """Noise for costs: the least of `costs + k * noise` is a draw with `P ~ exp(-cost / k)`."""
        return self.uniform(*shape).clamp_(min=1e-20).log_().neg_().log_()

    def integers(self, stop: int | Tensor, *shape: int) -> Tensor:
        # MPS divides integers as floats, which is wrong for such large ones.
        return portable(torch.remainder, self._next(_WHOLE, shape), stop)

    def integer(self, stop: int) -> int:
        """A number for the host. A batch has none."""
        (generator,) = self._generators
        return int(torch.randint(stop, (), generator=generator, device="cpu"))

    def places(self, length: int, count: int) -> Tensor:
        """`(*batch, n)`: one place from each of `count` equal runs of `length`, or every place."""
        if length <= count:
            return torch.arange(length, device=self._device).expand(*self.batch, -1)
        edges = torch.arange(0, (count + 1) * length, length, device=self._device)
        edges = portable(torch.floor_divide, edges, count)
        starts = edges[:-1]
        return starts + self.integers(edges[1:] - starts, count)

    def sample(self, items: Tensor, count: int) -> Tensor:
        """`(*batch, n, ...)`: the `items` `(N, ...)`, which a batch shares, at `places`."""
        if len(items) <= count:
            return items.expand(*self.batch, *items.shape)
        return items[self.places(len(items), count)]

    def _start(self, seeds: Sequence[int], batch: tuple[int, ...], device: torch.device) -> None:
        self._generators = [torch.Generator("cpu").manual_seed(seed) for seed in seeds]
        self.batch, self._device = batch, device
        self._unused: dict[Draw, Tensor] = {}

    def _next(self, draw: Draw, shape: Sequence[int]) -> Tensor:
        count, unused = math.prod(shape), self._unused.get(draw)
        if unused is None or unused.shape[1] < count:
            size = (count + _DRAWN_AHEAD,)
            rows = [draw(size, generator=each, device="cpu") for each in self._generators]
            unused = torch.stack(rows).to(self._device)
        numbers, self._unused[draw] = unused.split_with_sizes([count, unused.shape[1] - count], 1)
        return numbers.view((*self.batch, *shape))


def draw_seed(generator: torch.Generator | None) -> int:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}; "
            "use torch.Generator().manual_seed(seed)"
        )
    home = "cpu" if generator is None else generator.device
    return int(torch.randint(_INTEGERS, (), generator=generator, device=home))
