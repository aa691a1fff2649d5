"""Small textures and seeds for the tests."""

import math
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

import torchtex as tt
from torchtex._ops.parts import Parts

ROOT = Path(__file__).parents[1]
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def noise(*shape, seed=0, dtype=torch.float32):
    return torch.rand(shape, generator=seeded(seed), dtype=dtype)


def ramp(height, width):
    return torch.linspace(0, 1, width).expand(1, height, width).clone()


def blotches(channels=3, height=32, width=40, seed=0):
    """Smooth noise that brightens from left to right, in [0, 1]."""
    coarse = noise(1, channels, height // 3 + 2, width // 3 + 2, seed=seed)
    return (F.interpolate(coarse, (height, width), mode="bilinear")[0] + ramp(height, width)) / 2


def stripes(height, width, angle):
    """Stripes that run at `angle`, counter-clockwise from a row."""
    across = torch.arange(height)[:, None] * math.cos(angle) + torch.arange(width) * math.sin(angle)
    return (0.5 + 0.4 * across.sin())[None]


def photograph(name="grass_to_rock.jpg", shrink=2):
    return F.avg_pool2d(tt.io.read_image(ROOT / "samples" / name) / 255, shrink)


def sharpness(image):
    return image.diff(dim=1).abs().mean() + image.diff(dim=2).abs().mean()


def border_step(image, axis):
    """The step across the wrapped border, over the mean step inside."""
    steps = (image - image.roll(1, axis)).abs().movedim(axis, 0).flatten(1).mean(1)
    return steps[0] / steps[1:].mean()


def discs():
    """Bright discs of 24 pixels on a dark grain, ever denser from left to right."""
    return (0.8 * (_disc_numbers() > 0) + 0.1 * noise(256, 256))[None]


def whole_discs(tile):
    """The share of a tile's bright pixels that lie within a bright circle of 21 pixels."""
    steps = torch.arange(-10.0, 11)
    circle = (steps[:, None].hypot(steps) < 10.5).float()[None, None]

    def around(mask):
        return F.conv2d(F.pad(mask.float(), (10,) * 4, mode="circular"), circle)

    bright = tile > 0.5
    return (around(around(bright) > circle.sum() - 0.5) > 0.5).sum() / bright.sum()


def _disc_numbers():
    cells = torch.cartesian_prod(torch.arange(7), torch.arange(7))
    centres = (cells + 0.5) * 36 + 10 * (noise(49, 2) - 0.5)
    centres = centres[noise(49, seed=1) < 0.1 + cells[:, 1] / 7]
    pixels = torch.cartesian_prod(torch.arange(256), torch.arange(256)).float()
    distances, numbers = torch.cdist(pixels, centres).min(1)
    return ((numbers + 1) * (distances < 12)).view(256, 256)


PARTS = Parts(tt.InverseSynthesis()._default_parts())
