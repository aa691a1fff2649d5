"""The target control, as the solver pursues it at one level."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.draws import Draws
from torchtex._ops.matching import WindowIndex
from torchtex._ops.search import Penalty, Projection, nearest
from torchtex._ops.tensors import chunk_length
from torchtex._optimization.frames import Upright
from torchtex._optimization.variety import jitter

_JITTER = 0.06
_SLACK = 3.0  # the control may stray by this many times the missing detail
_NOISE = 2.0  # and the start strays by this many
_PEERS = 16  # source windows of a like control, which show how much detail is usual
_ENOUGH = 0.4  # a target with this share of the usual detail is held to exactly


class Guide:
    """A target `(H, W, G)` with a tolerance where it is smoother than the source's control.

    A painted map is flat, and a measured one is not. Held to a flat target, the synthesis would
    repeat the source's few flat windows.
    """

    def __init__(
        self, target: Tensor, source: WindowIndex, frame: Upright, tolerance: float, draws: Draws
    ) -> None:
        self._frame, lattice = frame, frame.lattice
        self._target, self._source, self._lattice, self._draws = target, source, lattice, draws
        means, details = _statistics(
            self._controls(draws.sample(source.corners, 1024)), lattice.size
        )
        picture = lattice.picture(target)
        step = chunk_length(lattice.size**2 * picture.channels, target.device)
        own = [
            _statistics(picture.windows(corners, lattice.size), lattice.size)
            for corners in lattice.corners(picture).split(step)
        ]
        own_means, own_details = map(torch.cat, zip(*own, strict=True))
        usual = details[nearest(own_means, means, min(_PEERS, len(means)))].sort(1).values
        missing = (usual[:, usual.shape[1] // 3] - own_details / _ENOUGH).clamp(min=0) * tolerance
        self._missing = _stretch(missing.view(len(lattice.starts[0]), -1, picture.channels), target)

    def start(self) -> tuple[Tensor, Tensor]:
        """Random source windows `(N,)` that suit the target, and the target with detail made up."""
        source, lattice, draws = self._source, self._lattice, self._draws
        height, width, channels = self._target.shape
        noise = draws.normal(height // lattice.size + 2, width // lattice.size + 2, channels)
        goal = self._target + _NOISE * self._missing * _stretch(noise, self._target)
        controls = self._controls(source.corners)
        project = Projection.fit(draws.sample(controls, 2048), 16, draws)
        wanted = source.describe(*self._frame.windows(goal), project)
        own, theirs = jitter(len(wanted), len(controls), draws)
        penalty = Penalty(own * _JITTER * lattice.size**2, theirs)
        return source.corners[nearest(wanted, project(controls), 1, penalty)[:, 0]], goal

    def steer(self, pixels: Tensor) -> Tensor:
        """Overwrite the control in `pixels` `(H, W, F)` with what to search for; returns the goal.

        What the last step missed on average nearby is asked for twice, so that errors cancel.
        """
        control, slack = pixels[..., -self._target.shape[2] :], _SLACK * self._missing
        goal = control.clamp(self._target - slack, self._target + slack)
        cell = [min(self._lattice.size // 2, side) for side in goal.shape[:2]]
        missed = F.avg_pool2d((goal - control).permute(2, 0, 1), cell, ceil_mode=True)
        control.copy_(goal + _stretch(missed.permute(1, 2, 0), goal))
        return goal

    def _controls(self, corners: Tensor) -> Tensor:
        size = self._lattice.size
        windows = self._source.atlas.windows(corners, size).view(len(corners), size * size, -1)
        return windows[..., -self._target.shape[2] :].flatten(1)


def _statistics(windows: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each window's mean `(N, G)`, and its RMS deviation from the plane that fits it best."""
    values = windows.view(len(windows), size * size, -1).mT
    steps = torch.linspace(-1, 1, size, device=windows.device, dtype=windows.dtype)
    planes = F.normalize(F.pad(torch.cartesian_prod(steps, steps), (0, 1), value=1.0), dim=0)
    return values.mean(2), torch.linalg.vector_norm(
        values - values @ planes @ planes.T, dim=2
    ) / size


def _stretch(coarse: Tensor, like: Tensor) -> Tensor:
    stretched = F.interpolate(coarse.permute(2, 0, 1)[None], like.shape[:2], mode="bilinear")
    return stretched[0].permute(1, 2, 0)
