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

SAMPLES = 8  # along a window's side; more sees finer structure, and takes longer
_SAMPLED = 2**12  # source pixels that the model is fitted to
# The variance of appearance in a window beyond what the target asks for. More allows larger
# windows, which bring unwanted regions along.
_MOST_MIXING = 0.08
_RAREST = 0.02  # the share of extreme controls left unused; less reaches further, and repeats more
_CORRECTION = 0.8  # more follows the target more closely, and leaves less natural variation
_RIDGE = 0.05  # more ignores a control that barely shows, and less amplifies its noise


class TargetControl(NamedTuple):
    """The control that the output should have.

    Attributes:
        values: `(H, W, G)`, in the units of the atlas's last channels.
        is_labels: Whether the values encode classes.
        is_detailed: Whether they vary within many small windows, and so outline the elements.
        explained: The variance of the source's appearance that its control explains.
    """

    values: Tensor
    is_labels: bool
    is_detailed: bool
    explained: Tensor

    @property
    def is_painted(self) -> bool:
        """Whether the target is smooth: it describes regions, not single elements."""
        return not (self.is_labels or self.is_detailed)

    def samples(self, frame: AxisAlignedFrame) -> Tensor:
        """`(N, S * S, G)`: the target in each window, pooled as by `PooledWindows`."""
        steps = sample_steps(frame.lattice.size, SAMPLES, self.values.device)
        means = box_means(self.values, round(frame.lattice.size / len(steps)))
        return take(means.flatten(0, 1), frame.places(EVERY, steps))


def interpret(
    values: Tensor, is_labels: bool, finest: AxisAlignedFrame, size: int, rng: RandomStream
) -> TargetControl:
    """Classify the target `values` `(H, W, G)`. For a painted one, correct the atlas in place.

    A smooth control gives the average appearance of a wide region, in which one place may be darker
    or lighter by chance. So the source's control is corrected by each place's own appearance. The
    chosen windows then have the painted tone, and meet a painted edge with an edge of the texture.
    `size` is the side of the layout's windows.
    """
    atlas, channels = finest.atlas, values.shape[2]
    sampled, model = _fit_model(atlas, channels, size, rng)
    target = TargetControl(values, is_labels, False, model.explained)
    if is_labels:
        return target
    if is_detailed(target.samples(finest)):
        return target._replace(is_detailed=True)
    ordered, rare = atlas.read(sampled)[:, -channels:].sort(0).values, int(len(sampled) * _RAREST)
    local_means = box_means(atlas.pixels, size // 8, atlas.usable)
    atlas.pixels[..., -channels:] += _CORRECTION * model.correction(local_means)
    return target._replace(values=values.clamp(ordered[rare], ordered[-1 - rare]))


def homogeneous_size(atlas: Atlas, target: Tensor, size: int, least: int, rng: RandomStream) -> int:
    """The largest side from `size` down to `least` whose windows each hold one kind of region.

    In a compaction different regions lie close together, so a large window of grass would bring
    some rock along. The windows that best suit the `target` `(G, H, W)` may vary only a little more
    than the target itself does.
    """
    corners = rng.sample(atlas.corners((size, size)), _SAMPLED // 8)[:, None]
    _, model = _fit_model(atlas, len(target), size, rng)
    while size > least:
        steps = sample_steps(size, SAMPLES, target.device)
        controls = atlas.read(corners + corner_grid(steps, steps, atlas.width))[..., -len(target) :]
        window = [min(size, side) for side in target.shape[1:]]
        moments = F.avg_pool2d(torch.cat([target, target**2]), window).flatten(1).T
        means, squares = rng.sample(moments, 128).chunk(2, 1)
        variances = controls.var(1).sum(1)
        errors = torch.cdist(means, controls.mean(1)).square() + variances
        suitable = errors.topk(len(corners) // 10 + 1, largest=False).indices
        excess = variances[suitable].mean(1) - (squares - means**2).sum(1)
        if model.explained * excess.clamp(min=0).mean() <= _MOST_MIXING:
            break
        size = max(int(0.85 * size) // 2 * 2, least)
    return size


def _fit_model(
    atlas: Atlas, channels: int, size: int, rng: RandomStream
) -> tuple[Tensor, "_AppearanceModel"]:
    """A sample of usable pixels, and a model of their appearance from the last `channels`."""
    sampled = rng.sample(atlas.usable.flatten().nonzero()[:, 0], _SAMPLED)
    regions = box_means(atlas.pixels, size // 2, atlas.usable).flatten(0, 1)
    return sampled, _AppearanceModel(take(regions, sampled), channels)


class _AppearanceModel:
    """The regression `appearance = control @ slope + residual`, on features `(N, F)`.

    The last `channels` of the features are the control.
    """

    def __init__(self, features: Tensor, channels: int) -> None:
        self._mean, self._first_control = features.mean(0), features.shape[1] - channels
        appearance, control = self._split(features)
        self._slope = _ridge_solve(
            _covariance(control, control), 1e-3, _covariance(control, appearance)
        )
        residual = appearance - control @ self._slope
        ridge = 0.1 * residual.square().mean() + 1e-6
        evidence = _ridge_solve(_covariance(residual, residual), ridge, self._slope.T)
        self._gain = _ridge_solve(self._slope @ evidence, _RIDGE, evidence.T).T
        self.explained = (control @ self._slope).square().sum(1).mean()

    def correction(self, features: Tensor) -> Tensor:
        """The change of control `(..., G)` that best explains the residual of `features`."""
        appearance, control = self._split(features)
        return (appearance - control @ self._slope) @ self._gain

    def _split(self, features: Tensor) -> tuple[Tensor, Tensor]:
        centred = features - self._mean
        return centred[..., : self._first_control], centred[..., self._first_control :]


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    return first.T @ second / len(first)


def _ridge_solve(matrix: Tensor, ridge: Tensor | float, right: Tensor) -> Tensor:
    identity = torch.eye(len(matrix), device=matrix.device, dtype=matrix.dtype)
    return torch.linalg.solve_ex(matrix + ridge * identity, right).result
