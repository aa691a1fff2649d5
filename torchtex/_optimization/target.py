"""The target control, and the scale at which it is compared with the source's."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.tensors import take
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.images.blur import box_means
from torchtex._ops.images.detail import is_detailed
from torchtex._ops.images.windows import corner_grid
from torchtex._ops.random import RandomStream
from torchtex._ops.search.pooling import sample_steps
from torchtex._optimization.frames import EVERY, AxisAlignedFrame

SAMPLES = 8  # along a window's side
_SURVEYED = 2**12  # source pixels
_MIXED = 0.08  # the variance of look that a window may bring along unasked
_RAREST = 0.02  # asking for a rarer share of the source would repeat its few windows
_TRUST = 0.8  # how far a place's own look corrects its control; more follows the target closer
_DOUBT = 0.05  # the correction fades where the look says less than this about the control


class TargetControl(NamedTuple):
    """What the picture's control should be.

    Attributes:
        values: `(H, W, G)`, in the units of the atlas's last channels.
        is_labels: Whether they stand for classes.
        is_detailed: Whether they vary within most small windows, and so draw the elements.
        effect: The variance of the texture's look that the control accounts for.
    """

    values: Tensor
    is_labels: bool
    is_detailed: bool
    effect: Tensor

    @property
    def is_painted(self) -> bool:
        """Whether the target names the look of regions, and leaves the elements to the texture."""
        return not (self.is_labels or self.is_detailed)

    def samples(self, frame: AxisAlignedFrame) -> Tensor:
        """`(N, S * S, G)`: its local means, laid out like those of `PooledWindows`."""
        steps = sample_steps(frame.lattice.size, SAMPLES, self.values.device)
        means = box_means(self.values, round(frame.lattice.size / len(steps)))
        return take(means.flatten(0, 1), frame.places(EVERY, steps))


def interpret(
    values: Tensor, is_labels: bool, finest: AxisAlignedFrame, size: int, rng: RandomStream
) -> TargetControl:
    """The target `(H, W, G)` for a layout with windows of `size`. It may change the atlas.

    A painted target names the usual look of a wide region, in which one place may be darker or
    lighter by chance. So the source's control is corrected by each place's own look. Windows
    then keep the painted tone, and meet a painted edge with an edge of the texture's own.
    """
    atlas, channels = finest.atlas, values.shape[2]
    surveyed, model = _survey(atlas, channels, size, rng)
    target = TargetControl(values, is_labels, False, model.effect)
    if is_labels:
        return target
    if is_detailed(target.samples(finest)):
        return target._replace(is_detailed=True)
    reachable = usual_range(atlas.read(surveyed)[:, -channels:])
    places = box_means(atlas.pixels, size // 8, atlas.usable)
    atlas.pixels[..., -channels:] += _TRUST * model.correction(places)
    return target._replace(values=values.clamp(*reachable))


def size_of_one_look(atlas: Atlas, target: Tensor, size: int, least: int, rng: RandomStream) -> int:
    """The largest side, from `size` down to `least`, whose windows hold one look each.

    In a compaction unlike looks lie side by side, and a window of grass would bring some rock
    along. The windows that best suit the `target` `(G, H, W)` may mix looks as far as it does.
    """
    corners = rng.sample(atlas.corners((size, size)), _SURVEYED // 8)[:, None]
    _, model = _survey(atlas, len(target), size, rng)
    while size > least:
        steps = sample_steps(size, SAMPLES, target.device)
        offered = atlas.read(corners + corner_grid(steps, steps, atlas.width))[..., -len(target) :]
        window = [min(size, side) for side in target.shape[1:]]
        moments = F.avg_pool2d(torch.cat([target, target**2]), window).flatten(1).T
        means, squares = rng.sample(moments, 128).chunk(2, 1)
        variances = offered.var(1).sum(1)
        misses = torch.cdist(means, offered.mean(1)).square() + variances
        suitable = misses.topk(len(corners) // 10 + 1, largest=False).indices
        unasked = variances[suitable].mean(1) - (squares - means**2).sum(1)
        if model.effect * unasked.clamp(min=0).mean() <= _MIXED:
            break
        size = max(int(0.85 * size) // 2 * 2, least)
    return size


def _survey(
    atlas: Atlas, channels: int, size: int, rng: RandomStream
) -> tuple[Tensor, "_LookModel"]:
    """Some usable pixels, and how the look around them depends on the last `channels`."""
    surveyed = rng.sample(atlas.usable.flatten().nonzero()[:, 0], _SURVEYED)
    regions = box_means(atlas.pixels, size // 2, atlas.usable).flatten(0, 1)
    return surveyed, _LookModel(take(regions, surveyed), channels)


def usual_range(controls: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest `(G,)` of `controls` `(N, G)`, without the rarest."""
    ordered, rare = controls.sort(0).values, int(len(controls) * _RAREST)
    return ordered[rare], ordered[-1 - rare]


class _LookModel:
    """`look = control @ slope + noise`, fitted to features `(N, F)` that end with the control."""

    def __init__(self, features: Tensor, channels: int) -> None:
        self._mean, self._looks = features.mean(0), features.shape[1] - channels
        look, control = self._split(features)
        self._slope = _solved(_covariance(control, control), 1e-3, _covariance(control, look))
        noise = look - control @ self._slope
        ridge = 0.1 * noise.square().mean() + 1e-6
        evidence = _solved(_covariance(noise, noise), ridge, self._slope.T)
        self._gain = _solved(self._slope @ evidence, _DOUBT, evidence.T).T
        self.effect = (control @ self._slope).square().sum(1).mean()

    def correction(self, features: Tensor) -> Tensor:
        """The change of control `(..., G)` that best explains the noise in `features`."""
        look, control = self._split(features)
        return (look - control @ self._slope) @ self._gain

    def _split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        centred = features - self._mean
        return centred[..., : self._looks], centred[..., self._looks :]


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    return first.T @ second / len(first)


def _solved(matrix: Tensor, ridge: Tensor | float, right: Tensor) -> Tensor:
    identity = torch.eye(len(matrix), device=matrix.device, dtype=matrix.dtype)
    return torch.linalg.solve_ex(matrix + ridge * identity, right).result
