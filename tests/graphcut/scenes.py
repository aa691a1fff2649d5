"""Drawn textures whose lattice or elements are known, and canvases to cut them on."""

import torch

from tests.helpers import PARTS, noise
from torchtex._ops.cuts.canvas import PatchCanvas
from torchtex._ops.cuts.transformed import TransformedSources
from torchtex._ops.images.atlas import FeatureMap


def _grid(height, width):
    return torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")


def wall(height=128, width=128, course=10, brick=24):
    """Bricks of random tones in running bond. The mortar is 1."""
    rows, columns = _grid(height, width)
    columns = columns + rows // course % 2 * (brick // 2)
    tones = noise(height, width)[rows // course, columns // brick]
    bricks = 0.3 + 0.15 * tones + 0.03 * noise(height, width, seed=1)
    return bricks.masked_fill((rows % course < 2) | (columns % brick < 2), 1)[None]


def pebbles(side=128, radius=11):
    """Shaded discs of nearly one colour, and each pixel's distance from its disc's centre."""
    points, chosen = noise(600, 2) * (side + 2 * radius) - radius, []
    for number, apart in enumerate((torch.cdist(points, points) > 1.9 * radius).tolist()):
        if all(apart[other] for other in chosen):
            chosen.append(number)
    centres = points[chosen]
    places = torch.stack(_grid(side, side), -1).float()
    distance, nearest = (places[:, :, None] - centres).norm(dim=3).min(2)
    distance /= radius
    shade = (1 - distance**2).clamp(min=0) ** 0.25
    return (shade * (0.7 + 0.2 * noise(len(centres))[nearest]))[None], distance


def canvas_of(source, shape, wrap=(), seam_cost="difference"):
    """An empty canvas whose patches come from one source `(C, *grid)`."""
    return PatchCanvas(table_of(source, seam_cost), shape, PARTS, wrap)


def table_of(source, seam_cost="difference"):
    usable = torch.ones_like(source[0], dtype=torch.bool)
    return TransformedSources([FeatureMap(source, usable, (False,) * usable.ndim)], (), seam_cost)
