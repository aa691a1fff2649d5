"""Charts: rectangles of the sources, resampled so that the grain runs along their rows."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._ops.checks.sources import Solution, Source
from torchtex._ops.checks.tensors import area_means, indexable, is_label
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.fields import sample, to_double_angle, trace
from torchtex._ops.images.morphology import dilate, erode
from torchtex._ops.random import RandomStream

_MOST_PIXELS = 2**20  # in all charts; more represents a large source better, and takes longer
_RARE_CLASSES = 32  # the most that get an extra chart when a source is only sampled


class Charts(NamedTuple):
    """Charts stacked in one image, whose upright windows are the `x_p(w_p)` of Equation 1.

    Attributes:
        straight: That image, as a source for the solver.
        source_index: `(H, W)`: the source that each of its pixels comes from.
        position: `(H, W, 2)`: the pixel's row and column in that source.
        angle: `(H, W)`: the field's angle there.
    """

    straight: Source
    source_index: Tensor
    position: Tensor
    angle: Tensor

    def to_sources(self, found: Solution) -> Solution:
        """Convert a solution that copies from the charts to one that resamples the sources."""
        rows, columns = found.coords
        position = self.position[rows, columns].permute(2, 0, 1)
        coords = position.round().long().contiguous()
        found = found._replace(source_index=self.source_index[rows, columns], coords=coords)
        return found.resampled(position, -self.angle[rows, columns])


def chart(
    sources: Sequence[Source],
    colours: Sequence[FeatureMap],
    fields: Sequence[Tensor],
    neighborhood: int,
    rng: RandomStream,
) -> Charts:
    """Overlapping charts that cover the sources, or an even sample of them if they are large."""
    reach, length = 4 * neighborhood, 6 * neighborhood  # from a chart's middle, down and along
    area = sum(each.usable.sum() for each in colours)
    parts = []
    for number, (source, own, field) in enumerate(zip(sources, colours, fields, strict=True)):
        most = max(int(_MOST_PIXELS / (4 * reach * length) * own.usable.sum() / area), 1)
        every = _centres(own.usable, 5 * reach // 4)
        centres = rng.sample(every, most)
        if not len(centres):
            continue
        if len(centres) < len(every):
            missed = _missed_classes(source, centres)
            centres = torch.cat([centres, rng.sample(missed, max(most, _RARE_CLASSES))])
        vectors = to_double_angle(field)
        # Trace a spine across the field, then a row along the field from each of its points.
        spine = trace(vectors, centres.float(), field[centres.unbind(1)], reach, across=True)
        position, angle = trace(vectors, *spine, length, across=False)
        parts.append(_resampled(number, source, own, position, angle))
    index, position, angle, usable, values, *controls = map(torch.cat, zip(*parts, strict=True))
    if not erode(usable, (neighborhood, neighborhood)).any():
        shapes = " and ".join(f"{s.image.shape[1]} x {s.image.shape[2]}" for s in sources)
        raise ValueError(
            f"source ({shapes}) has no room to turn a neighborhood of {neighborhood} pixels; use a "
            "larger source or source_mask, or a smaller neighborhood"
        )
    control = None
    if sources[0].control is not None:
        control = controls[0].permute(2, 0, 1).view(sources[0].control.dtype)
    return Charts(Source(values.permute(2, 0, 1), control, usable), index, position, angle)


def _resampled(
    number: int, source: Source, colours: FeatureMap, position: Tensor, angle: Tensor
) -> list[Tensor]:
    """For the charts at `position` `(N, h, w, 2)`, stacked: the planes that `chart` unpacks."""
    rows, columns = (
        position[..., a].round().long().clamp_(0, colours.usable.shape[a] - 1) for a in (0, 1)
    )
    usable = (torch.stack([rows, columns], -1) - position).abs().amax(-1) < 0.5
    # Bicubic interpolation reads up to two pixels away.
    usable &= ~dilate(~colours.usable, 2)[rows, columns]
    usable[:, -1] = False  # separates each chart from the next
    values = sample(colours.features, position, "bicubic")
    planes = [torch.full_like(rows, number), position, angle, usable, values]
    if source.control is not None:
        planes.append(indexable(source.control).permute(1, 2, 0)[rows, columns])
    return [each.flatten(0, 1) for each in planes]


def _missed_classes(source: Source, centres: Tensor) -> Tensor:
    """`(N, 2)`: a usable pixel of each class of the source's labels that no centre has."""
    found = [centres[:0]]
    if source.control is not None and is_label(source.control):
        places = source.usable().nonzero()
        for plane in source.control.long():
            labels, order = plane[places.unbind(1)].sort(stable=True)
            classes, counts = labels.unique_consecutive(return_counts=True)
            middles = places[order[counts.cumsum(0) - 1 - counts // 2]]
            found.append(middles[~torch.isin(classes, plane[centres.unbind(1)])])
    return torch.cat(found)


def _centres(usable: Tensor, spacing: int) -> Tensor:
    """`(N, 2)`: the middle of each cell that has usable pixels."""
    counts = [max(round(side / spacing), 1) for side in usable.shape]
    cells = area_means(usable[None].float(), counts)[0].nonzero()
    return (2 * cells + 1) * cells.new_tensor(usable.shape) // (2 * cells.new_tensor(counts))
