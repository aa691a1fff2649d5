"""The sources as the solver reads them: packed once, and turned or mirrored as they are read."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtex._ops.checks.tensors import in_chunks, take
from torchtex._ops.constants import constant, uploaded
from torchtex._ops.cuts.transformed import Transform
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import roughness
from torchtex._ops.images.pyramid import halve
from torchtex._ops.images.windows import corner_grid, wrap_pad
from torchtex._ops.results.sampling import SamplingMap

ROUGHNESS = 2.1  # its weight in searches; higher keeps the grain, and matches colours less well
_AROUND = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


class Labels(NamedTuple):
    """A label for each of `N` boxes. Each may have further axes, for several labels.

    Attributes:
        origins: `(N,)`: the index of the source pixel that the box's top left pixel copies.
        turns: `(N,)`: the number of the transform under which the rest of the box follows.
    """

    origins: Tensor
    turns: Tensor


class SourcePyramid:
    """All sources in one image, at several resolutions.

    A pixel's *index* is its flat place in a level. No transformed copy is stored: a *turn* says
    which way the index steps as the output goes down and across. The channels are the colours, the
    roughness, the mapped source, and a last one that is above 0 at unusable pixels.

    Attributes:
        levels: The atlases, finest first. Each has exactly half the sides of the one before.
        colours: `(C, P)`: the finest level's colours again, as cuts read them fastest.
        steps: For each level, `(2, T)`: each turn's steps in index, down and across.
        turn_costs, rotation_costs: Each turn's cost for a pixel, as numbers and as a tensor `(T,)`.
    """

    def __init__(
        self,
        looks: Sequence[FeatureMap],
        mapped: Sequence[Sequence[Tensor]],
        levels: int,
        transforms: Sequence[Transform] = (Transform(0),),
        rotation_cost: float = 0,
    ) -> None:
        """`looks` are from `with_roughness`. Each source has any number of `mapped` `(G, h, w)`."""
        device, self._border = looks[0].usable.device, 2 ** (levels - 1)
        self._transforms = transforms
        self._shapes = tuple(tuple(each.usable.shape) for each in looks)
        pixels, self._tops = _packed(looks, mapped, self._border)
        self.colours = torch.stack(pixels.flatten(0, 1).unbind(1)[: len(looks[0].features) - 1])
        self.levels = [_atlas(pixels)]
        while len(self.levels) < levels:
            self.levels.append(_atlas(halve_pixels(self.levels[-1].pixels[None])[0]))
        down, across = uploaded(tuple(map(_unit_steps, transforms)), torch.int64, device).permute(
            2, 1, 0
        )
        self.steps = [torch.add(across, down, alpha=each.width) for each in self.levels]
        self.turn_costs = tuple(rotation_cost * (each.degrees != 0) for each in transforms)
        self.rotation_costs = uploaded(self.turn_costs, torch.float32, device)
        down, across = uploaded(_AROUND, torch.int64, device).unbind(1)
        self._around = [torch.add(across, down, alpha=each.width) for each in self.levels]
        self._offsets: dict[tuple[int, int, int], Tensor] = {}

    def offsets(self, level: int, size: int, most: int) -> Tensor:
        """`(T, n * n)`: from a source window's corner to the pixels that an output window copies.

        They are for the window's `sample_points`, of which there are at most `most` a side.
        """
        if (level, size, most) not in self._offsets:
            steps = self.steps[level][..., None]
            along = steps * _ticks(size, most, steps.device) - steps.clamp(max=0) * (size - 1)
            self._offsets[level, size, most] = (along[0, :, :, None] + along[1, :, None]).flatten(1)
        return self._offsets[level, size, most]

    def best_neighbors(
        self, level: int, size: int, corners: Tensor, turns: Tensor, query: Tensor, roots: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best window `(N, K)` within a pixel of each of the `corners`, and its mean error.

        The `query` is the output's features `(N, n * n, F)` at its windows' `sample_points`, and
        `roots` are the square roots of their weights.
        """
        atlas, points = self.levels[level], query.shape[1]
        near = corners.unsqueeze(2) + self._around[level]
        near = near.where(take(atlas.fits((size, size)), near), corners.unsqueeze(2))
        offsets = take(self.offsets(level, size, round(points**0.5)), turns)
        values_each = 2 * near.shape[1:].numel() * query.shape[1:].numel()
        roots = roots.reshape(len(near), 1, 1, -1)
        query = query.reshape_as(roots) * -roots
        norms = in_chunks(partial(_norms, atlas), values_each, near, offsets, query, roots)
        norms, step = norms.min(2, keepdim=True)
        return near.gather(2, step).squeeze(2), norms.squeeze(2).square_().div_(points)

    def finer(self, level: int, corners: Tensor, levels: int = 1) -> Tensor:
        """The same corners, that many `levels` finer."""
        columns = corners % self.levels[level].width
        return ((corners - columns) * 2**levels + columns) * 2**levels

    def labels(self, corners: Tensor, turns: Tensor, size: int, margin: int = 0) -> Labels:
        """The labels that copy the finest level's windows of that `size` at `corners`.

        They are for boxes that start `margin` pixels above and left of the output's windows.
        """
        steps = self.steps[0]
        back = torch.add(steps * margin, steps.clamp(max=0), alpha=size - 1).sum(0)
        return Labels(corners - take(back, turns), turns)

    def sampling_map(self, index: Tensor, turns: Tensor) -> SamplingMap:
        """Where in the sources the finest level's pixels at `index` `(H, W)` lie."""
        width, device = self.levels[0].width, index.device
        tops = uploaded(self._tops, torch.int64, device)
        rows = index // width
        source = torch.bucketize(rows, tops[1:], right=True)
        coords = torch.stack([rows - take(tops, source), index - rows * width - self._border])
        coords %= take(uploaded(self._shapes, torch.int64, device), source).movedim(-1, 0)
        if all(each.is_identity for each in self._transforms):
            return SamplingMap(source, coords)
        _, mirrors, degrees, _ = zip(*self._transforms, strict=True)
        angle = take(uploaded(degrees, torch.float32, device).deg2rad(), turns)
        mirrored = take(uploaded(mirrors, torch.bool, device), turns)
        return SamplingMap(source, coords, None, None, angle, mirrored)


def with_roughness(colours: FeatureMap) -> FeatureMap:
    """A source's *look*: its colours, and one more channel for their roughness."""
    rough = roughness(colours.features, colours.usable).mean(0, keepdim=True)
    return colours._replace(features=torch.cat([colours.features, rough]))


def continued(values: Tensor, wrap: Sequence[bool]) -> Tensor:
    """`(H, W, ...)` continued by half its side where it tiles, so patches can cross its border."""
    return wrap_pad(values, [n // 2 * wraps for n, wraps in zip(values.shape, wrap, strict=False)])


def halve_pixels(pixels: Tensor) -> Tensor:
    """`halve` for `(N, H, W, F)`."""
    return halve(pixels.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def sample_points(windows: Tensor, most: int) -> Tensor:
    """`(N, n * n, F)`: an even grid of at most `most` pixels a side from `(N, size, size, F)`."""
    size, pixels = windows.shape[1], windows.flatten(1, 2)
    if size <= most:
        return pixels
    ticks = _ticks(size, most, windows.device)
    return pixels.index_select(1, corner_grid(ticks, ticks, size))


@constant
def _ticks(size: int, most: int, device: torch.device) -> Tensor:
    count = min(size, most)
    return torch.arange(size, 2 * count * size, 2 * size, device=device) // (2 * count)


def _norms(atlas: Atlas, near: Tensor, offsets: Tensor, query: Tensor, roots: Tensor) -> Tensor:
    """`(N, K, 9)`: the length of `query + roots * window` for the windows at `near`."""
    found = atlas.read(near.unsqueeze(3) + offsets.unsqueeze(2)).view(*near.shape, -1)
    return torch.linalg.vector_norm(torch.addcmul(query, found, roots, out=found), dim=3)


def _unit_steps(transform: Transform) -> tuple[tuple[int, ...], ...]:
    """The step in the source's row and column, for a step down and a step across its copy."""
    places = np.indices((2, 2)).transpose(1, 2, 0)
    copy = np.rot90(places[:, ::-1] if transform.mirrored else places, int(transform.degrees) // 90)
    return tuple(tuple((each - copy[0, 0]).tolist()) for each in (copy[1, 0], copy[0, 1]))


def _packed(
    looks: Sequence[FeatureMap], mapped: Sequence[Sequence[Tensor]], border: int
) -> tuple[Tensor, tuple[int, ...]]:
    """The finest level `(H, W, F)`, in whole cells of side `border`, and each source's top row."""
    masks = [continued(each.usable, each.wrap) for each in looks]
    heights, widths = zip(*([n + -n % border for n in each.shape] for each in masks), strict=True)
    *tops, height = accumulate((each + 2 * border for each in heights), initial=border)
    colours = len(looks[0].features) - 1
    channels = colours + 2 + sum(map(len, mapped[0]))
    pixels = looks[0].features.new_zeros(height - border, max(widths) + 2 * border, channels)
    pixels[..., -1] = 1
    for top, look, maps, usable in zip(tops, looks, mapped, masks, strict=True):
        rimmed = pixels[top - 1 : top + len(usable) + 1, border - 1 : border + usable.shape[1] + 1]
        own, parts = rimmed[1:-1, 1:-1], (look.features, *maps)
        for out, part in zip(own[..., :-1].split(list(map(len, parts)), 2), parts, strict=True):
            out.copy_(continued(part.permute(1, 2, 0), look.wrap))
        own[..., -1] = ~usable
        own[..., colours] *= ROUGHNESS
        # A seam's cost needs the colour beyond each pixel, so the border's is repeated once.
        for lines in (rimmed[:, 1:-1, :colours], rimmed[1:-1, :, :colours].transpose(0, 1)):
            lines[0], lines[-1] = lines[1], lines[-2]
    return pixels, tuple(tops)


def _atlas(pixels: Tensor) -> Atlas:
    """An atlas that holds these very `pixels`, whose last row and column are unusable."""
    inner = pixels[:-1, :-1].permute(2, 0, 1)
    return Atlas([FeatureMap(inner[:0], inner[-1] == 0, (False, False))], 0).with_pixels(pixels)
