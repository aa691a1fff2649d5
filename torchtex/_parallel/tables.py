"""What is worked out once for a source, so that a frame needs only lookups and comparisons."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.atlas import Atlas
from torchtex._ops.clusters import cluster
from torchtex._ops.draws import Draws
from torchtex._ops.pyramid import FEWEST_WINDOWS
from torchtex._ops.search import Projection, nearest
from torchtex._ops.tensors import chunk_length

STEPS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]
QUARTERS = [(0, 0), (0, 1), (1, 0), (1, 1)]
SIMILAR = 16

_UNIT = 32
ERROR_UNIT = 4 * _UNIT**2  # a squared distance between keys, for a variance of 1 at each pixel
_LIMIT = 255
_COMPONENTS = 5  # of a quarter's colours
_SAMPLED = 2**13
_LANDMARKS = 512
_PEERS = 64
_ROUGHNESS_GAIN = 1.07  # a mean of predictions would otherwise favour smooth windows


class Level(NamedTuple):
    """The source's `M` windows of side `2 * spacing`, each named by its number.

    Attributes:
        spacing: Pixels between the points of the output, which take one window each.
        centres: `(M,)`: the atlas index of each window's centre.
        moves: `(9, M)`: the window that lies each of `STEPS` times `spacing` away.
        finer: `(M,)`: the window with the same centre at the next level.
        keys: `(M, 4 * D)`: for each quarter its colours' components, roughness and mean control.
        shares: `(9, 4 * D)`: how much each neighbor's prediction of a key counts.
        landmarks: `(L, 4 * D)`: the keys of windows that stand for all.
        similar: `(L, SIMILAR)`: the windows most like each landmark.
        prices: `(M,)`: factors on the distances, which keep favourites from being overused.
    """

    spacing: int
    centres: Tensor
    moves: Tensor
    finer: Tensor
    keys: Tensor
    shares: Tensor
    landmarks: Tensor
    similar: Tensor
    prices: Tensor


class Detail(NamedTuple):
    """The control's usual `twists` and `spreads` within a window, near some `means`; `(P, G)`."""

    means: Tensor
    twists: Tensor
    spreads: Tensor


class Tables(NamedTuple):
    """The levels from coarse to fine, and the `centres` and `moves` of single pixels."""

    levels: list[Level]
    centres: Tensor
    moves: Tensor
    detail: Detail | None = None


def tabulate(atlas: Atlas, roughness: slice, neighborhood: int, draws: Draws) -> Tables:
    """Levels up to windows of `neighborhood`, as far as the source has room."""
    pixels = finer = _Windows(atlas, 0)
    levels: list[Level] = []
    for spacing in (2**power for power in range(1, neighborhood.bit_length() - 1)):
        if levels and atlas.fits((2 * spacing,) * 2).sum() < FEWEST_WINDOWS:
            break
        windows = _Windows(atlas, spacing)
        keys = _keys(atlas, windows.corners, spacing, roughness, draws)
        levels.append(
            Level(
                spacing,
                windows.centres,
                windows.moves(),
                finer.at(windows.centres),
                keys,
                _shares(keys, atlas.channels - roughness.stop),
                *_landmarks(keys, draws),
                torch.ones_like(keys[:, 0]),
            )
        )
        finer = windows
    return Tables(levels[::-1], pixels.centres, pixels.moves())


def quantize(features: Tensor) -> Tensor:
    """Small whole numbers. Their sums are exact in any order, so windows agree to the bit."""
    return (features * _UNIT).round_().clamp_(-_LIMIT, _LIMIT)


def twist(quarters: Tensor) -> Tensor:
    """`(..., G)`: what no plane explains of a window's quarters `(..., 4, G)`."""
    first, second, third, fourth = quarters.unbind(-2)
    return (first - second - third + fourth).abs_()


def usual_detail(level: Level, guides: int, draws: Draws) -> Detail:
    quarters = draws.sample(level.keys, _SAMPLED).unflatten(1, (4, -1))[..., -guides:]
    means = quarters.mean(1).round()
    chosen = draws.sample(means, _PEERS)
    peers = quarters[nearest(chosen, means, max(len(means) // 16, 1))]
    return Detail(chosen, twist(peers).mean(1), peers.std(2).mean(1))


class _Windows:
    """The usable windows that reach `reach` pixels from their centres; single pixels for 0."""

    def __init__(self, atlas: Atlas, reach: int) -> None:
        self._atlas, self._spacing = atlas, max(reach, 1)
        self.corners = atlas.corners((max(2 * reach, 1),) * 2)
        self.centres = atlas.shift(self.corners, self.corners.new_tensor([reach, reach]))
        self._own = torch.arange(len(self.corners), device=self.corners.device, dtype=torch.int32)
        self._numbers = self._own.new_full((atlas.usable.numel(),), -1)
        self._numbers[self.centres] = self._own

    def at(self, centres: Tensor) -> Tensor:
        return self._numbers[centres]

    def moves(self) -> Tensor:
        """A move that would leave the source lands far away; staying put would stutter."""
        steps = self.centres.new_tensor(STEPS) * self._spacing
        found = torch.stack([self.at(self._atlas.shift(self.centres, step)) for step in steps])
        far = (self._own + steps[:, :1] * 31 + steps[:, 1:]) * 7919 % len(self._own)
        return found.where(found >= 0, far.int())


def _keys(atlas: Atlas, corners: Tensor, spacing: int, roughness: slice, draws: Draws) -> Tensor:
    def box_means(channels: slice, side: int) -> Tensor:
        means = atlas.pixels[..., channels].permute(2, 0, 1)
        for kernel in ((side, 1), (1, side)):
            means = F.avg_pool2d(means, kernel, 1)
        return F.pad(means, (0, side - 1)).flatten(1).T.contiguous()

    cell = max(spacing // 4, 1)
    colours = box_means(slice(roughness.start), cell)
    others = box_means(slice(roughness.start, None), spacing)
    steps = torch.arange(0, spacing, cell, device=corners.device)
    inside = (steps[:, None] * atlas.width + steps).flatten()

    def look(quarters: Tensor) -> Tensor:
        return colours[quarters[:, None] + inside].flatten(1) / len(steps)

    project = Projection.fit(look(draws.sample(corners, 4096)), _COMPONENTS, draws)
    offsets = [spacing * (down * atlas.width + across) for down, across in QUARTERS]
    keys = []
    for part in corners.split(chunk_length(len(project.basis), corners.device)):
        quarters = [part + offset for offset in offsets]
        keys.append(torch.cat([x for at in quarters for x in (project(look(at)), others[at])], 1))
    return quantize(torch.cat(keys))


def _shares(keys: Tensor, guides: int) -> Tensor:
    """A quarter is predicted by the three neighbors whose windows hold it too."""
    holds = [
        [
            (down, across) != (0, 0) and down in (0, 2 * y - 1) and across in (0, 2 * x - 1)
            for y, x in QUARTERS
        ]
        for down, across in STEPS
    ]
    gains = keys.new_ones(keys.shape[1] // 4)
    gains[len(gains) - guides - 2 : len(gains) - guides] = _ROUGHNESS_GAIN
    # In steps of 1/1024, whose products with the keys are exact.
    return (keys.new_tensor(holds)[:, :, None] * gains / 3 * 1024).round_().flatten(1) / 1024


def _landmarks(keys: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    sample = draws.sample(torch.arange(len(keys), device=keys.device), _SAMPLED)
    sampled = keys[sample]
    landmarks = sampled[cluster(sampled, min(_LANDMARKS, len(sample)), draws).centres]
    similar = sample[nearest(landmarks, sampled, min(SIMILAR, len(sample)))]
    return landmarks, similar.repeat(1, SIMILAR)[:, :SIMILAR].int().contiguous()
