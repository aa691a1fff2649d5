"""Augmentations for `torchvision.transforms.v2`."""

from torchtex.transforms._mix import RandomTextureMix
from torchtex.transforms._replace import RandomTextureReplace
from torchtex.transforms._resynthesis import RandomResynthesis

__all__ = ["RandomResynthesis", "RandomTextureMix", "RandomTextureReplace"]
