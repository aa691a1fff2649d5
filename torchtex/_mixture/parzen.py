"""The paper's model in full (Section 4): Parzen densities, sampled on a decimated lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.inputs import Progress, Solution
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.morphology import erode
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest
from torchtex._parts.neighborhoods import Neighborhoods

MOST_PAIRS = 2**30  # output pixels times source pixels
_STATES = 256
_LEVELS = 5


def neighbors(side: int, device: torch.device) -> Tensor:
    """Bool `(side * side,)`: Equation 3 within a square, with the order `d = radius^2 + 1`."""
    steps = torch.arange(side, device=device) - side // 2
    squares = (steps[:, None] ** 2 + steps**2).flatten()
    return (squares > 0) & (squares <= (side // 2) ** 2 + 1)


class ParzenDensity:
    """One source at one level, with the `states` `(L, C)` that a site can take.

    Attributes:
        places: `(n, 2)`: the pixels whose whole neighborhood is usable.
        state_of: `(n,)`: the state nearest to each.
    """

    def __init__(self, sheet: FeatureMap, side: int, states: Tensor) -> None:
        height, width = sheet.usable.shape
        fits = erode(sheet.usable, (side, side))[: height - side + 1, : width - side + 1]
        windows = Neighborhoods(side)(sheet.features)[fits.flatten()].unflatten(1, (-1, side**2))
        self.places = fits.nonzero() + side // 2
        centres, near = windows[..., side**2 // 2], neighbors(side, states.device)
        self.state_of = nearest(centres, states)[:, 0]
        # Equation 7, as h = sigma (4 / (n (2 d + 1)))^(1 / (d + 4)).
        d, pixels = int(near.sum()) + 1, sheet.features[:, sheet.usable]
        shrink = (4 / (pixels.shape[1] * (2 * d + 1))) ** (1 / (d + 4))
        self._spread = 2 * pixels.var(1, correction=0).sum().clamp(min=1e-6) * shrink**2
        self._windows = torch.cat([-2 * windows, windows.square().sum(1, keepdim=True)], 1).flatten(
            1
        )
        # Pixels are copied, so a source offers only the states that it has.
        offered = torch.zeros_like(states[:, 0]).index_fill_(0, self.state_of, 1)
        self._kernel = (-torch.cdist(centres, states).square() / self._spread).exp()
        self._kernel.clamp_(min=1e-20).mul_(offered)

    def closeness(self, around: Tensor, trust: Tensor) -> Tensor:
        """`(S, n)`: `-|z|^2 / 2 h^2` over the neighbors (Equation 8), up to a site's constant.

        `around` is `(S, C, side^2)`, and `trust` `(S, side^2)` is `1 - t`, or 0 off the neighbors.
        """
        weights = trust.square()[:, None]
        return (
            torch.cat([around * weights, weights], 1).flatten(1) @ self._windows.T / -self._spread
        )

    def density(self, closeness: Tensor) -> Tensor:
        """`(S, L)`: Equations 5 and 6. The softmax keeps the kernels' sums from underflowing."""
        sums = closeness.softmax(1) @ self._kernel
        return sums / sums.sum(1, keepdim=True).clamp(min=1e-30)


class Sites(NamedTuple):
    """The output at one level: colours `(C, H, W)`, temperatures, origins and `-log P`."""

    colours: Tensor
    temperature: Tensor
    source: Tensor
    place: Tensor
    surprise: Tensor


def relax(
    sheets: Sequence[FeatureMap],
    table: Tensor,
    side: int,
    gibbs: bool,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """Figure 1, for weights `(M, H, W)`; the energy is the mean -log P of sites' last updates."""
    colours = torch.cat([sheet.features[:, sheet.usable] for sheet in sheets], 1).T
    states = rng.sample(colours.unique(dim=0), _STATES)
    levels = [list(sheets)]
    while len(levels) < _LEVELS:
        coarser = [
            FeatureMap(s.features[:, ::2, ::2], s.usable[::2, ::2], s.wrap) for s in levels[-1]
        ]
        if not all(erode(s.usable, (side, side)).sum() >= 16 for s in coarser):
            break
        levels.append(coarser)
    sites = None
    for level in reversed(range(len(levels))):
        weights = table[:, :: 2**level, :: 2**level]
        sites = _refined(sites, weights.shape[1:], states, rng)
        samples = [ParzenDensity(sheet, side, states) for sheet in levels[level]]
        while sites.temperature.any():
            _sweep(sites, samples, levels[level], weights, side, gibbs, rng)
        progress(0.9 / 4**level)
    assert sites is not None
    energy = sites.surprise.mean()[None]
    return Solution(sites.source, sites.place, energy, torch.zeros_like(energy, dtype=torch.int64))


def _refined(
    coarse: Sites | None, shape: Sequence[int], states: Tensor, rng: RandomStream
) -> Sites:
    """Hot noise, but for the coarser level's sites, which stay as they are (Equation 4)."""
    colours = states[rng.integers(len(states), *shape)].permute(2, 0, 1).contiguous()
    place = states.new_zeros(2, *shape, dtype=torch.int64)
    hot = torch.ones_like(colours[0])
    sites = Sites(colours, hot, place[0].clone(), place, torch.zeros_like(hot))
    if coarse is not None:
        for fine, known in zip(sites, coarse._replace(place=2 * coarse.place), strict=True):
            fine[..., ::2, ::2] = known
    return sites


def _sweep(
    sites: Sites,
    samples: Sequence[ParzenDensity],
    sheets: Sequence[FeatureMap],
    weights: Tensor,
    side: int,
    gibbs: bool,
    rng: RandomStream,
) -> None:
    """Update every hot site once; those over a radius apart are independent, and go together."""
    radius, near = side // 2, neighbors(side, weights.device)
    step = chunk_length(sum(len(each.places) for each in samples) // 8, weights.device)
    for phase in rng.uniform((radius + 1) ** 2).argsort().tolist():
        top, left = divmod(phase, radius + 1)
        hot = sites.temperature[top :: radius + 1, left :: radius + 1].nonzero() * (radius + 1)
        planes = torch.cat([sites.colours, sites.temperature[None], torch.ones_like(weights[:1])])
        windows = F.pad(planes, [radius] * 4).unfold(1, side, 1).unfold(2, side, 1)
        for part in hot.split(step) if len(hot) else ():
            rows, columns = part[:, 0] + top, part[:, 1] + left
            around = windows[:, rows, columns].flatten(2).transpose(0, 1)
            heat, present = around[:, -2] * near, around[:, -1] * near
            closeness = [each.closeness(around[:, :-2], present - heat) for each in samples]
            # Equation 10, before its sum over the sources.
            joint = torch.stack(
                [each.density(c) for each, c in zip(samples, closeness, strict=True)]
            )
            joint *= weights[:, rows, columns, None]
            state = _pick(joint.sum(0), gibbs, rng)
            shares = joint.gather(2, state[None, :, None].expand(len(joint), -1, 1))[..., 0].T
            source = _pick(shares, gibbs, rng)
            for number, (sample, sheet) in enumerate(zip(samples, sheets, strict=True)):
                best = (
                    closeness[number]
                    .masked_fill_(sample.state_of != state[:, None], -torch.inf)
                    .argmax(1)
                )
                place, mine = sample.places[best].T, source == number
                for grid, new in (
                    (sites.place, place),
                    (sites.colours, sheet.features[:, place[0], place[1]]),
                ):
                    grid[:, rows, columns] = new.where(mine, grid[:, rows, columns])
            sites.source[rows, columns] = source
            sites.surprise[rows, columns] = -shares.sum(1).log()
            # Equation 9.
            sites.temperature[rows, columns] = (
                (heat.sum(1) - 1) / present.sum(1).clamp(min=1)
            ).clamp(min=0)


def _pick(chances: Tensor, gibbs: bool, rng: RandomStream) -> Tensor:
    """A column of each row: drawn in proportion by Gibbs, or the likeliest by ICM."""
    if gibbs:
        chances = chances / rng.uniform(*chances.shape).clamp(min=1e-20).log().neg()
    return chances.argmax(1)
