"""Augmentations for `torchvision.transforms.v2`."""

from torchtex.transforms._mix import RandomTextureMix
from torchtex.transforms._replace import RandomTextureReplace
from torchtex.transforms._resynthesis import RandomResynthesis
from torchtex.transforms._transfer import RandomDefectTransfer

__all__ = ["RandomDefectTransfer", "RandomResynthesis", "RandomTextureMix", "RandomTextureReplace"]
