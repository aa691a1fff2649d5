"""Prepares the items of a batch, and sorts them into groups that are solved together."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchtex._ops.batches import Items, group_by, pick
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import chunk_length, is_label
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.features import Features
from torchtex._ops.random import RandomStream
from torchtex._optimization.settings import Settings
from torchtex._optimization.target import AppearanceModel, TargetControl, outlines_elements
from torchtex._optimization.window_size import atlas_with_room, preferred_sizes

# Items are solved together if their windows differ by less than this factor. More takes fewer
# operations, and spends more of them on the padding of the items with smaller windows.
_SIZE_RANGE = 5
_VALUES_PER_PIXEL = 16  # that an output works on at once; on a CPU, large items are faster alone


class Group(NamedTuple):
    """Some `items` of a batch. `size` `(B, 1)` is the side of each one's largest windows."""

    items: Items
    atlas: Atlas
    size: Tensor
    target: TargetControl | None
    field: Tensor | None

    def part(self, members: Items) -> "Group":
        """The group of some of this group's members."""
        target, field = self.target, None if self.field is None else pick(self.field, members)
        if target is not None:
            values, explained = pick(target.values, members), pick(target.explained, members)
            target = target._replace(values=values, explained=explained)
        atlas = self.atlas.with_pixels(pick(self.atlas.pixels, members))
        items = [self.items[member] for member in members]
        return Group(items, atlas, pick(self.size, members), target, field)


def groups_of(
    sources: Sequence[Source],
    features: Features,
    target: Tensor | None,
    field: Tensor | None,
    shape: Sequence[int],
    settings: Settings,
    rng: RandomStream,
) -> Iterator[tuple[Group, list[int]]]:
    """Groups with one kind of target and with similar sizes, and those sizes as numbers."""
    atlas, largest = atlas_with_room(sources, features, shape, settings, field is not None)
    size = preferred_sizes(sources, field, settings).clamp_(max=largest)
    whole = Group(range(len(size)), atlas, size, None, field)
    kinds = [whole] if target is None else _by_kind(whole, features, target, largest, settings, rng)
    step = chunk_length(_VALUES_PER_PIXEL * math.prod(shape), size.device)
    for kind in kinds:
        sizes = kind.size.view(-1).tolist()
        for alike in group_by(int(math.log(n / min(sizes), _SIZE_RANGE)) for n in sizes).values():
            for members in (alike[first : first + step] for first in range(0, len(alike), step)):
                yield kind.part(members), [sizes[member] for member in members]


def _by_kind(
    whole: Group,
    features: Features,
    target: Tensor,
    largest: int,
    settings: Settings,
    rng: RandomStream,
) -> Iterator[Group]:
    """The items whose `target` is detailed, and the others, each with its `TargetControl`."""
    wanted, is_labels, least = features.of_control(target), is_label(target), settings.neighborhood
    values, explained = wanted.permute(0, 2, 3, 1).contiguous(), wanted.new_ones(len(wanted), 1, 1)
    detailed = [False] * len(wanted)
    if not is_labels:
        detailed = outlines_elements(wanted, min(2 * least, largest)).tolist()
    for is_detailed, members in group_by(detailed).items():
        control = TargetControl(values, is_labels, is_detailed, explained)
        group = whole._replace(target=control).part(members)
        if is_detailed:
            yield group
            continue
        assert group.target is not None
        atlas, size, own, numbers = (
            group.atlas,
            group.size,
            group.target.values,
            rng.branch(members),
        )
        model = AppearanceModel(atlas, own.shape[3], size, numbers)
        if settings.element_size is None:
            size = model.homogeneous_size(own, size, (3 * least, largest), numbers)
        if not is_labels:
            atlas, own = model.corrected(own, size)
        control = control._replace(values=own, explained=model.explained)
        yield group._replace(atlas=atlas, size=size, target=control)
