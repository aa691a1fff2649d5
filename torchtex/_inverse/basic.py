"""The basic solver (Section 4.1): least squares and exhaustive search. Slow, and it blurs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtex._inverse.discrete import Settings
from torchtex._inverse.objective import Objective, Votes, mean_vote
from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.checks.tensors import from_amount, to_amount
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import Features
from torchtex._ops.images.pyramid import coarse_to_fine, source_pyramid
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.window_index import window_distances

_CHUNK = 2**14  # windows unfolded at a time


class Average(NamedTuple):
    """The last E-step, so that it can be repeated on the source's own values."""

    votes: Votes
    lattice: Lattice
    sources: Sequence[Source]

    def of(self, maps: Sequence[Tensor], copied: Tensor) -> Tensor:
        """The mean vote `(C, H, W)` of one map per source; `copied` stands where none votes."""
        feature_maps = [
            FeatureMap(to_amount(each), torch.ones_like(each[0], dtype=torch.bool), source.wrap)
            for each, source in zip(maps, self.sources, strict=True)
        ]
        mean, weight = mean_vote(
            self.votes, Atlas(feature_maps, 4 * self.lattice.size), self.lattice
        )
        mean = mean.permute(2, 0, 1).where(weight[..., 0] > 0, to_amount(copied))
        return from_amount(mean, copied.dtype)


def compact(
    sources: Sequence[Source], settings: Settings, rng: RandomStream, progress: Progress
) -> tuple[Solution, Average | None]:
    """Table 1, from a random start. After a step, the coordinates are the forward matches'."""
    features = Features(sources, settings.weights(of_roughness=0), rng)
    atlases = source_pyramid(sources, features, settings.neighborhood, settings.levels())
    average: Average | None = None

    def refine(level: int, index: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        nonlocal average
        atlas, average = atlases[level], None
        lattice = settings.lattice(level, atlas.pixels.device)
        size, parts = lattice.size, settings.parts
        windows = atlas.corners((size, size))
        samples = rng.sample(windows, max(len(windows) // 16, 4096))
        shares = atlas.pixels.new_full(samples.shape, 1 / len(samples))
        objective = Objective(atlas, lattice, samples, shares, settings.alpha)
        if index is None:
            count = len(lattice.starts[0]) * len(lattice.starts[1])
            index = _centres(windows[rng.integers(len(windows), count)], lattice, atlas)
        pixels, matching = atlas.read(index), None
        while True:
            picture = lattice.atlas_of(pixels)
            inverse = exhaustive(
                atlas, samples, picture, picture.corners((size, size)), size, parts
            )
            forward = exhaustive(picture, lattice.corners(picture), atlas, windows, size, parts)
            matching = objective.rematch(picture, inverse, forward, matching)
            yield index, matching.energy
            votes = objective.votes(matching, picture)
            mean, weight = mean_vote(votes, atlas, lattice)
            pixels = mean.where(weight > 0, pixels)
            average = Average(votes, lattice, sources)
            index = _centres(matching.forward, lattice, atlas)

    steps = [1 + settings.iterations] * len(atlases)
    solution = coarse_to_fine(atlases, settings.shape, steps, refine, progress)
    return solution, average


def exhaustive(
    picture: Atlas, corners: Tensor, source: Atlas, keys: Tensor, size: int, parts: Parts
) -> Tensor:
    """`(N, 1)`: the nearest of the source's windows `keys` to each window at `corners`."""
    found = []
    for part in corners.split(_CHUNK):
        queries = parts.windows(picture, part, size)
        winners = [
            some[parts.nearest(queries, parts.windows(source, some, size))]
            for some in keys.split(_CHUNK)
        ]
        candidates = torch.cat(winners, 1)
        best = window_distances(picture, part, source, candidates, size).argmin(1, keepdim=True)
        found.append(candidates.gather(1, best))
    return torch.cat(found)


def _centres(matches: Tensor, lattice: Lattice, atlas: Atlas) -> Tensor:
    """Indices `(H, W)` in which each pixel copies from the window that it is most central to."""
    windows, insides = [], []
    for starts, side in zip(lattice.starts, lattice.shape, strict=True):
        place = (torch.arange(side, device=matches.device) - lattice.size // 4) % side
        windows.append(torch.bucketize(place, starts, right=True) - 1)
        insides.append(place - starts[windows[-1]] + lattice.size // 4)
    corners = matches.view(len(lattice.starts[0]), -1)[windows[0][:, None], windows[1]]
    return corners + insides[0][:, None] * atlas.width + insides[1]
