"""The M-step of the finer levels, whose small windows follow the target's detail."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.batches import take_each
from torchtex._ops.checks.tensors import chunk_length, in_chunks
from torchtex._ops.constants import constant
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import Penalty
from torchtex._ops.search.pooling import sample_where
from torchtex._ops.search.projection import Projection
from torchtex._ops.search.usage import UsageGrid
from torchtex._optimization.frames import AxisAlignedFrame
from torchtex._optimization.settings import Settings
from torchtex._optimization.target import regression

# More of these find closer matches, and take longer.
_FEWEST_SEARCHED, _MOST_SEARCHED = 2**11, 2**14  # source windows
_SEARCHED_PER_SIDE = 4  # within a window's side
_COMPONENTS, _FITTED = 24, 512  # principal components, and the windows that they are fitted to
# These two are in units of a window's own matching error, so they act alike on smooth and on rough
# regions. More gives fewer repeats, and worse matches. The first is paid for each fair share.
_USAGE_WEIGHT, _JITTER = 0.1, 0.15
_USAGE_CELL = 4  # pixels; source windows this close together share a usage count
_ROUGHNESS_GAIN = 1.24  # on the roughness that is asked for; less blurs, and more adds noise
# The jitter is the product of two random unit vectors, so no table of all pairs is stored. More
# dimensions, and more vectors for the windows to share, make it less regular and take longer.
_NOISE, _NOISE_ROWS = 4, 1021


class Matcher:
    """Finds source matches for all windows of a frame at once."""

    def __init__(
        self,
        frame: AxisAlignedFrame,
        atlas: Atlas,
        target: Tensor,
        places: float,
        roughness: slice,
        settings: Settings,
        rng: RandomStream,
    ) -> None:
        """`target` is `(B, H, W, G)`. The sources have about the area of `places` windows."""
        self._frame, self._settings, self._rng = frame, settings, rng
        self._source = source = frame.windows_of(atlas)
        self._target, self._first_control = frame.pooled(target), atlas.channels - target.shape[3]
        count = min(max(int(places * _SEARCHED_PER_SIDE**2), _FEWEST_SEARCHED), _MOST_SEARCHED)
        self._corners = sample_where(source.fits, min(count, atlas.usable.numel()), rng)
        fitted = source.read(self._corners[:, :: max(self._corners.shape[1] // _FITTED, 1)])
        self._project = project = Projection.fit(fitted.flatten(2), _COMPONENTS, rng)
        self._slope = _slope(fitted.flatten(1, 2), self._first_control)
        gains = fitted.new_ones(fitted.shape[2:])
        gains[:, roughness].fill_(_ROUGHNESS_GAIN)
        self._gains = gains.view(-1)
        self._values_each = len(fitted) * len(self._gains)
        self._keys = in_chunks(
            lambda at: project(source.read(at).flatten(2)), self._values_each, self._corners, dim=1
        )
        self._grid = UsageGrid(atlas, _USAGE_CELL)
        self._cells = self._grid.cells(self._corners)
        self._usage: Tensor | None = None
        probes, numbers = _probes(frame.samples, fitted.device)
        self._probes, self._back = (
            frame.places[..., numbers].flatten(1),
            -source.steps[:, None, probes],
        )
        self._fallback = frame.per_window(self._corners[..., None])

    def m_step(self, index: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The best matches `(B, N)` to the output `index` `(B, H, W)`, and their error per pixel.

        The candidates are the windows that continue what the output copies (k-coherence), and the
        one that the search finds. The best of each kind is also tried one pixel away, because the
        search sees only a sample of the source's windows. Only the `active` windows count as usage.
        """
        frame, index = self._frame, index.flatten(1)
        probed = index.gather(1, self._probes).view(*active.shape, -1)
        coherent = self._source.usable(frame.atlas.shift(probed, self._back), self._fallback)
        usage = self._updated_usage(coherent[..., 0], active)
        of_windows, of_keys = (
            F.normalize(self._rng.normal(count, _NOISE), dim=2)
            for count in (_NOISE_ROWS, self._keys.shape[1])
        )
        of_keys = torch.cat([of_keys, usage.gather(1, self._cells)[..., None]], 2)
        noise = frame.per_window(F.pad(of_windows * _JITTER, (0, 1), value=1.0))
        tensors = frame.places, self._target, coherent, noise
        step = chunk_length(self._values_each, index.device)
        match = partial(self._match, index, usage, of_keys)
        found = zip(*map(match, *(each.split(step, 1) for each in tensors)), strict=True)
        matches, errors = (torch.cat(each, 1).squeeze(2) for each in found)
        return matches, errors / frame.samples**2

    def improving(self, matches: Tensor, index: Tensor) -> Tensor:
        """Bool `(B, N)`: which `matches` have a control nearer to the target than `index` has."""

        def gains(matches: Tensor, places: Tensor, target: Tensor) -> Tensor:
            old, new = self._source.at(take_each(flat, places)), self._source.read(matches)
            errors = [(each[..., self._first_control :] - target).square_() for each in (old, new)]
            return torch.sub(*errors).sum((2, 3))

        flat, tensors = index.flatten(1), (matches, self._frame.places, self._target)
        return in_chunks(gains, self._values_each, *tensors, dim=1) > 0

    def _match(
        self,
        index: Tensor,
        usage: Tensor,
        of_keys: Tensor,
        places: Tensor,
        target: Tensor,
        coherent: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """`m_step` for some windows. The product of `noise` and `of_keys` is the penalty."""
        source = self._source
        samples = source.at(take_each(index, places).flatten(1))
        # A query has the target's control, and the change in appearance that goes with it.
        change = target.flatten(1, 2) - samples[..., self._first_control :]
        wanted = samples.baddbmm_(change, self._slope).view(*places.shape[:2], -1).mul_(self._gains)
        queries = wanted[:, :, None]
        known = source.distances(queries, coherent)
        scales = known.mean(2, keepdim=True) * self._settings.variety
        penalty = Penalty(noise * scales, of_keys)
        nearest = self._settings.parts.nearest(self._project(wanted), self._keys, 1, penalty)
        found = take_each(self._corners, nearest)
        seeds = torch.cat([found, coherent.gather(2, known.argmin(2, keepdim=True))], 2)
        # The noise also gives each seed a random step of up to a pixel.
        down, across = (noise[..., :_NOISE] * (2 / _JITTER)).round_().sign_().long().chunk(2, 2)
        stepped = (seeds + across).add_(down, alpha=source.atlas.width)
        found = torch.cat([found, source.usable(stepped, found)], 2)
        candidates = torch.cat([coherent, found], 2)
        distances = torch.cat([known, source.distances(queries, found)], 2)
        used = take_each(usage, self._grid.cells(candidates))
        best = distances.addcmul(scales, used).argmin(2, keepdim=True)
        return candidates.gather(2, best), distances.gather(2, best)

    def _updated_usage(self, corners: Tensor, active: Tensor) -> Tensor:
        """The usage penalty of each cell of the source, after counting the `active` `corners`."""
        counts = corners.new_zeros(len(corners), self._grid.length, dtype=torch.int32)
        counts = counts.scatter_add_(1, self._grid.cells(corners), active.int()).float()
        fair = counts.gather(1, self._cells).mean(1, keepdim=True).clamp_(min=1)
        usage = counts * (_USAGE_WEIGHT / fair)
        # All windows react at once. Without this average they would swing between two favourites.
        self._usage = usage if self._usage is None else self._usage.lerp(usage, 0.5)
        return self._usage


def _slope(features: Tensor, first_control: int) -> Tensor:
    """`(B, G, F)`: how each of the `features` `(B, N, F)` usually changes with the control."""
    centred = features - features.mean(1, keepdim=True)
    appearance, control = centred.tensor_split([first_control], 2)
    identity = torch.eye(control.shape[2], dtype=control.dtype, device=control.device)
    return torch.cat([regression(control, appearance), identity.expand(len(control), -1, -1)], 2)


@constant
def _probes(side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The sample in a window's middle and one on each side, as places `(5, 2)` and as numbers."""
    half, last = side // 2, side - 1
    places = [(half, half), (0, half), (half, 0), (last, half - 1), (half - 1, last)]
    table = torch.tensor([(*place, place[0] * side + place[1]) for place in places], device=device)
    return table[:, :2], table[:, 2]
