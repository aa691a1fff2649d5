"""The channels that neighborhoods are compared on, scaled to the data's own spread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Source
from torchtex._ops.checks.tensors import indexable, is_label, to_amount
from torchtex._ops.images.blur import box_sums
from torchtex._ops.images.feature_space import MOST_CHANNELS
from torchtex._ops.images.morphology import erode
from torchtex._ops.random import RandomStream
from torchtex._ops.search.projection import Projection

CONTROL_WEIGHT = 2.0  # beside colour; more follows a target closer, and shows more seams
_SAMPLES = 2**16
_CHUNK = 2**22  # values converted at a time
_LABEL_SCALE = 2.0  # two classes lie further apart than almost any two colours
_ROUGHNESS_WINDOW = 5

Encoding = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Weights:
    """How much a difference in control, roughness and slant counts beside one in colour."""

    control: float
    roughness: float
    slant: float = 0.0


class Features:
    """Per pixel: colour, then roughness along both axes and any slant, then control.

    Colour has a total variance of 1 over the sources. Roughness, the local mean step between
    pixels, keeps a search from drifting to smooth patches, which are near to everything.
    """

    def __init__(self, sources: Sequence[Source], weights: Weights, rng: RandomStream) -> None:
        self._weights = weights
        masks = [source.mask for source in sources]
        self._colour = _fit_amounts([source.image for source in sources], masks, rng)
        colours = min(len(sources[0].image), MOST_CHANNELS)
        self.roughness = slice(colours, colours + 2 + bool(weights.slant))
        controls = [source.control for source in sources if source.control is not None]
        self._control: Encoding | None = None
        if controls:
            self._control = fit_control(controls, masks, rng)

    def of_source(self, source: Source) -> Tensor:
        """`(F, H, W)`, with zeros where the source is masked out."""
        colour = _blank(self._colour(source.image), source.mask)
        parts = [colour]
        if self._weights.roughness:
            parts.append(roughness(colour, source.mask).mul_(self._weights.roughness))
        if self._weights.slant:
            parts.append(slant(colour, source.mask).mul_(self._weights.slant))
        if source.control is not None:
            parts.append(_blank(self.of_control(source.control), source.mask))
        return torch.cat(parts) if len(parts) > 1 else colour

    def of_control(self, control: Tensor) -> Tensor:
        """The last channels `(G, H, W)` of the features, from a control map `(K, H, W)`."""
        assert self._control is not None
        return self._control(control).mul_(self._weights.control**0.5)

    def knows(self, labels: Tensor) -> Tensor:
        """Whether the sources have every class of the labels `(K, H, W)`."""
        assert isinstance(self._control, _LabelCode)
        pairs = zip(self._control.classes, self._control.numbers(labels), strict=True)
        return (torch.stack([known[at] for known, at in pairs]) == labels).all()


def fit_control(maps: list[Tensor], masks: list[Tensor | None], rng: RandomStream) -> Encoding:
    """From maps like these `(K, H, W)` to features in which amounts have a total variance of 1."""
    return (_fit_labels if is_label(maps[0]) else _fit_amounts)(maps, masks, rng)


def roughness(colour: Tensor, mask: Tensor | None) -> Tensor:
    """`(2, H, W)`: the local mean length of the step to the next pixel, down and across."""
    usable = torch.ones_like(colour[0], dtype=torch.bool) if mask is None else mask
    result = colour.new_empty(2, *usable.shape)
    for axis, pad in enumerate(((0, 0, 0, 1), (0, 1))):
        count = usable.shape[axis] - 1
        known = F.pad(usable.narrow(axis, 0, count) & usable.narrow(axis, 1, count), pad)
        steps = colour.new_zeros(usable.shape)
        for channel in colour:
            steps.narrow(axis, 0, count).add_(channel.diff(dim=axis).square_())
        total = _local_sum(steps.sqrt_().mul_(known))
        result[axis] = total.div_(_local_sum(known.float()).clamp_(min=1))
    return result


def slant(colour: Tensor, mask: Tensor | None) -> Tensor:
    """`(1, H, W)`: the roughness along one diagonal less that along the other.

    Without it, lines that lean left and lines that lean right have the same local means.
    """
    falling = (colour[:, 1:, 1:] - colour[:, :-1, :-1]).square_().sum(0).sqrt_()
    rising = (colour[:, 1:, :-1] - colour[:, :-1, 1:]).square_().sum(0).sqrt_()
    lean = F.pad(falling.sub_(rising), (0, 1, 0, 1))
    if mask is not None:
        lean *= erode(mask, (2, 2))
    return _local_sum(lean).div_(_ROUGHNESS_WINDOW**2)[None]


def _local_sum(plane: Tensor) -> Tensor:
    return box_sums(F.pad(plane, (_ROUGHNESS_WINDOW // 2,) * 4), (_ROUGHNESS_WINDOW,) * 2)


def _blank(values: Tensor, mask: Tensor | None) -> Tensor:
    return values if mask is None else values.masked_fill_(~mask, 0)


def _fit_amounts(maps: list[Tensor], masks: list[Tensor | None], rng: RandomStream) -> Encoding:
    sample = to_amount(
        torch.cat([_sample(*pair, rng) for pair in zip(maps, masks, strict=True)], 1)
    )
    # Dividing by the peak first keeps the squares of any range finite.
    peak = sample.abs().max()
    peak = peak.where(peak > 0, 1)
    mean = (sample / peak).mean(1, keepdim=True)
    centred = sample / peak - mean
    spread = centred.square().mean(1).sum().sqrt()
    spread = spread.where(spread > 8 * torch.finfo(spread.dtype).eps, 1)
    basis = None
    if len(sample) > MOST_CHANNELS:
        basis = Projection.fit((centred / spread).float().T, MOST_CHANNELS, rng).basis.T
    return _AmountCode(peak, mean, spread, basis)


@dataclass(frozen=True)
class _AmountCode:
    peak: Tensor
    mean: Tensor
    spread: Tensor
    basis: Tensor | None

    def __call__(self, values: Tensor) -> Tensor:
        channels = min(len(values), MOST_CHANNELS)
        encoded = values.new_empty(channels, *values.shape[1:], dtype=torch.float32)
        rows = max(_CHUNK // values[:, 0].numel(), 1)
        for chunk, out in zip(values.split(rows, 1), encoded.split(rows, 1), strict=True):
            scaled = (to_amount(chunk).flatten(1) / self.peak).sub_(self.mean).div_(self.spread)
            out.copy_(self._reduced(scaled.float()).view(out.shape))
        return encoded

    def _reduced(self, values: Tensor) -> Tensor:
        if self.basis is None:
            return values
        # On a grid of 1/256 each, so that the product rounds alike however many pixels it has.
        return (self.basis * 256).round() @ (values * 256).round() / 256**2


def _fit_labels(maps: list[Tensor], masks: list[Tensor | None], rng: RandomStream) -> Encoding:
    """Each class is a corner of a simplex, or, among many classes, a random direction."""
    classes = label_classes(maps, masks)
    codes = []
    for known in classes:
        if len(known) <= MOST_CHANNELS:
            codes.append(torch.eye(len(known), device=known.device, dtype=torch.float32))
        else:
            codes.append(_spread_out(rng.normal(len(known), MOST_CHANNELS)).T)
    return _LabelCode(classes, codes)


@dataclass(frozen=True)
class _LabelCode:
    classes: list[Tensor]
    codes: list[Tensor]

    def __call__(self, labels: Tensor) -> Tensor:
        planes = [code[:, at] for code, at in zip(self.codes, self.numbers(labels), strict=True)]
        return torch.cat(planes).mul_(_LABEL_SCALE)

    def numbers(self, labels: Tensor) -> list[Tensor]:
        return [
            torch.searchsorted(known, plane.long().contiguous()).clamp_(max=len(known) - 1)
            for plane, known in zip(labels, self.classes, strict=True)
        ]


def label_classes(maps: Sequence[Tensor], masks: Sequence[Tensor | None]) -> list[Tensor]:
    """For each channel of the label maps `(K, H, W)`, the sorted classes of its usable pixels."""
    used = [
        m.flatten(1) if mask is None else m[:, mask] for m, mask in zip(maps, masks, strict=True)
    ]
    return [plane.long().unique() for plane in torch.cat(used, 1)]


def _spread_out(directions: Tensor) -> Tensor:
    """Unit vectors, pushed apart so that no two classes happen to look alike."""
    directions = F.normalize(directions, dim=1)
    for _ in range(20 if len(directions) <= 1024 else 0):
        closeness = (8 * directions @ directions.T).fill_diagonal_(-torch.inf).softmax(1)
        directions = F.normalize(directions - 0.5 * closeness @ directions, dim=1)
    return directions


def _sample(values: Tensor, mask: Tensor | None, rng: RandomStream) -> Tensor:
    """`(C, n)`: usable pixels, spread evenly."""
    height, width = values.shape[1:]
    if mask is not None:
        chosen = rng.sample(mask.flatten().nonzero()[:, 0], _SAMPLES)
    elif height * width > _SAMPLES:
        chosen = rng.integers(height * width, _SAMPLES)
    else:
        return values.flatten(1)
    return indexable(values)[:, chosen // width, chosen % width].view(values.dtype)
