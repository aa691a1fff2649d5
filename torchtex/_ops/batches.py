"""Tensors with a leading batch axis: looking values up in them, and splitting them into groups."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.constants import multiples

Key = TypeVar("Key", bound=Hashable)
Items = Sequence[int]  # the numbers of some items of a batch, in rising order


def take_each(tables: Tensor, index: Tensor) -> Tensor:
    """`out[b] = tables[b][index[b]]`, for `tables` `(B, N, ...)` and `index` `(B or 1, ...)`."""
    return take(tables.flatten(0, 1), joint_index(index, *tables.shape[:2]))


def joint_index(index: Tensor, batch: int, length: int) -> Tensor:
    """An `index` `(B or 1, ...)` into each item's `length` rows, as one into all items' rows."""
    return index if batch == 1 else index + multiples(batch, length, index.ndim, index.device)


def group_by(keys: Iterable[Key]) -> dict[Key, Items]:
    """The items that have each key. Items whose work has the same shapes are solved together."""
    groups: dict[Key, list[int]] = {}
    for item, key in enumerate(keys):
        groups.setdefault(key, []).append(item)
    return dict(groups)


def pick(batch: Tensor, items: Items) -> Tensor:
    """Those items of a `batch`. One of length 1 is shared by all items."""
    if len(batch) == 1:
        return batch if len(items) == 1 else batch.expand(len(items), *batch.shape[1:])
    if items[-1] - items[0] == len(items) - 1:
        return batch if len(items) == len(batch) else batch[items[0] : items[-1] + 1]
    return torch.stack([batch[item] for item in items])


def in_order(groups: Iterable[Items], parts: Sequence[Tensor]) -> Tensor:
    """The batch that `pick` split into those `groups`, from one part for each group."""
    if len(parts) == 1:
        return parts[0]
    rows = dict(zip(chain(*groups), chain(*parts), strict=True))
    return torch.stack([rows[item] for item in range(len(rows))])
