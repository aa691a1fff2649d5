"""Image files to and from (C, H, W) tensors, keeping bit depth and channels."""

from torchtex.io._read import read_image
from torchtex.io._write import write_image

__all__ = ["read_image", "write_image"]
