"""The paper's Markov random field (Section 4): Parzen densities, relaxed from coarse to fine.

A *site* is an output pixel, and its *state* is its colour. A site's temperature runs from 1, when
its colour is noise that its neighbors ignore, to 0, when it is final.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtex._ops.checks.sources import Progress, Solution
from torchtex._ops.checks.tensors import chunk_length
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.morphology import erode
from torchtex._ops.random import RandomStream
from torchtex._ops.search.nearest import nearest
from torchtex._parts.neighborhoods import Neighborhoods

MOST_PAIRS = 2**30  # output pixels times source pixels; the time grows in proportion
_STATES = 256  # colours that a site can take; more is slower, and quantizes less
_LEVELS = 5  # at most; more levels capture larger structures, from fewer samples


def neighbors(side: int, device: torch.device) -> Tensor:
    """Bool `(side * side,)`: the neighbors of a square's centre (Equation 3, `d = r^2 + 1`)."""
    steps = torch.arange(side, device=device) - side // 2
    squares = (steps[:, None] ** 2 + steps**2).flatten()
    return (squares > 0) & (squares <= (side // 2) ** 2 + 1)


class ParzenDensity:
    """The density of a site's `states` `(L, C)` given its neighbors, estimated from one source.

    Attributes:
        places: `(n, 2)`: the pixels whose whole neighborhood is usable.
        state_of: `(n,)`: the state nearest to each one's colour.
    """

    def __init__(self, source: FeatureMap, side: int, states: Tensor) -> None:
        height, width = source.usable.shape
        fits = erode(source.usable, (side, side))[: height - side + 1, : width - side + 1]
        windows = Neighborhoods(side)(source.features)[fits.flatten()].unflatten(1, (-1, side**2))
        self._colours, self.places = source.features, fits.nonzero() + side // 2
        centres, near = windows[..., side**2 // 2], neighbors(side, states.device)
        self.state_of = nearest(centres, states)[:, 0]
        # Equation 7, as h = sigma (4 / (n (2 d + 1)))^(1 / (d + 4)).
        d, pixels = int(near.sum()) + 1, source.features[:, source.usable]
        shrink = (4 / (pixels.shape[1] * (2 * d + 1))) ** (1 / (d + 4))
        self._spread = 2 * pixels.var(1, correction=0).sum().clamp(min=1e-6) * shrink**2
        squares = windows.square().sum(1, keepdim=True)
        self._windows = torch.cat([-2 * windows, squares], 1).flatten(1)
        # Pixels are copied, so a source offers only the states that it has.
        offered = torch.zeros_like(states[:, 0]).index_fill_(0, self.state_of, 1)
        self._kernel = (-torch.cdist(centres, states).square() / self._spread).exp()
        self._kernel.clamp_(min=1e-20).mul_(offered)

    def closeness(self, around: Tensor, trust: Tensor) -> Tensor:
        """`(S, n)`: `-|z|^2 / 2 h^2` (Equation 8) by site and sample, up to a site's constant.

        `around` `(S, C, side^2)` has the colours around the sites. `trust` `(S, side^2)` is 1 less
        each neighbor's temperature, and 0 at pixels that are no neighbors.
        """
        weights = trust.square()[:, None]
        queries = torch.cat([around * weights, weights], 1).flatten(1)
        return queries @ self._windows.T / -self._spread

    def density(self, closeness: Tensor) -> Tensor:
        """`(S, L)`: Equations 5 and 6. The softmax keeps the kernels' sums from underflowing."""
        sums = closeness.softmax(1) @ self._kernel
        return sums / sums.sum(1, keepdim=True).clamp(min=1e-30)

    def best_pixels(self, closeness: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The places `(2, S)` and colours `(C, S)` of the closest samples with these states."""
        best = closeness.masked_fill_(self.state_of != state[:, None], -torch.inf).argmax(1)
        place = self.places[best].T
        return place, self._colours[:, place[0], place[1]]


class Sites(NamedTuple):
    """The output at one level: each site's colour, temperature, source, place and `-log P`."""

    colours: Tensor
    temperature: Tensor
    source: Tensor
    place: Tensor
    energy: Tensor


def relax(
    sources: Sequence[FeatureMap],
    full_weights: Tensor,
    side: int,
    gibbs: bool,
    rng: RandomStream,
    progress: Progress,
) -> Solution:
    """The algorithm of Figure 1, under weights `(M, H, W)`. The energy is the mean `-log P`."""
    colours = torch.cat([source.features[:, source.usable] for source in sources], 1).T
    states = rng.sample(colours.unique(dim=0), _STATES)
    levels = [list(sources)]
    while len(levels) < _LEVELS:
        coarser = [FeatureMap(x[:, ::2, ::2], at[::2, ::2], wrap) for x, at, wrap in levels[-1]]
        if not all(erode(s.usable, (side, side)).sum() >= 16 for s in coarser):
            break
        levels.append(coarser)
    sites = None
    for level in reversed(range(len(levels))):
        weights = full_weights[:, :: 2**level, :: 2**level]
        sites = _start_level(sites, weights.shape[1:], states, rng)
        densities = [ParzenDensity(source, side, states) for source in levels[level]]
        while sites.temperature.any():
            _sweep(sites, densities, weights, side, gibbs, rng)
        progress(0.9 / 4**level)
    assert sites is not None
    energy = sites.energy.mean()[None]
    return Solution(sites.source, sites.place, energy, torch.zeros_like(energy, dtype=torch.int64))


def _start_level(
    coarse: Sites | None, shape: Sequence[int], states: Tensor, rng: RandomStream
) -> Sites:
    """A level's start: noise of temperature 1 between the coarser level's sites (Equation 4)."""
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
    densities: Sequence[ParzenDensity],
    weights: Tensor,
    side: int,
    gibbs: bool,
    rng: RandomStream,
) -> None:
    """Update each site that is not yet final. Sites over a radius apart are updated together."""
    radius, near = side // 2, neighbors(side, weights.device)
    step = chunk_length(sum(len(each.places) for each in densities) // 8, weights.device)
    for phase in rng.uniform((radius + 1) ** 2).argsort().tolist():
        top, left = divmod(phase, radius + 1)
        hot = sites.temperature[top :: radius + 1, left :: radius + 1].nonzero() * (radius + 1)
        planes = torch.cat([sites.colours, sites.temperature[None], torch.ones_like(weights[:1])])
        windows = F.pad(planes, [radius] * 4).unfold(1, side, 1).unfold(2, side, 1)
        for part in hot.split(step) if len(hot) else ():
            rows, columns = part[:, 0] + top, part[:, 1] + left
            around = windows[:, rows, columns].flatten(2).transpose(0, 1)
            heat, present = around[:, -2] * near, around[:, -1] * near
            closeness = [each.closeness(around[:, :-2], present - heat) for each in densities]
            # Equation 10: a state is picked from the mixture, and then a source that has it.
            joint = torch.stack(list(map(ParzenDensity.density, densities, closeness)))
            joint *= weights[:, rows, columns, None]
            state = _pick(joint.sum(0), gibbs, rng)
            shares = joint.take_along_dim(state[None, :, None], 2)[..., 0].T
            source = _pick(shares, gibbs, rng)
            found = [x.best_pixels(c, state) for x, c in zip(densities, closeness, strict=True)]
            for grid, new in zip(
                (sites.place, sites.colours), zip(*found, strict=True), strict=True
            ):
                grid[:, rows, columns] = torch.stack(new).take_along_dim(source[None, None], 0)[0]
            sites.source[rows, columns], sites.energy[rows, columns] = source, -shares.sum(1).log()
            cooled = (heat.sum(1) - 1) / present.sum(1).clamp(min=1)  # Equation 9
            sites.temperature[rows, columns] = cooled.clamp(min=0)


def _pick(probabilities: Tensor, gibbs: bool, rng: RandomStream) -> Tensor:
    """A column of each row: drawn in proportion by Gibbs, or the likeliest by ICM."""
    if gibbs:
        probabilities = (
            probabilities / rng.uniform(*probabilities.shape).clamp(min=1e-20).log().neg()
        )
    return probabilities.argmax(1)
