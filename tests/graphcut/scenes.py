"""Drawn textures whose lattice or elements are known."""

import torch

from tests.helpers import noise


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
    centres = []
    for point in noise(600, 2) * (side + 2 * radius) - radius:
        if all((point - other).norm() > 1.9 * radius for other in centres):
            centres.append(point)
    places = torch.stack(_grid(side, side), -1).float()
    distance, nearest = (places[:, :, None] - torch.stack(centres)).norm(dim=3).min(2)
    distance /= radius
    shade = (1 - distance**2).clamp(min=0) ** 0.25
    return (shade * (0.7 + 0.2 * noise(len(centres))[nearest]))[None], distance
