"""A user's `features` module, which gives the space that neighborhoods are compared in."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops.checks.tensors import check_finite, check_tensor, to_amount
from torchtex._ops.execution import solving
from torchtex._ops.images.windows import wrap_around
from torchtex._ops.random import RandomStream
from torchtex._ops.search.projection import Projection

MOST_CHANNELS = 8  # principal components kept; more tell more apart, and slow every search
_CONTEXT = 32  # pixels of periodic padding; more hides a tile's border from deeper networks


def extract(features: nn.Module, images: Tensor) -> Tensor:
    """The module's checked output `(B, F, h, w)` in floats, for `(B, C, H, W)` of any dtype."""
    images = to_amount(images)
    dtype = next((p.dtype for p in features.parameters() if p.is_floating_point()), images.dtype)
    # A copy, since a network may begin with an operation in place.
    maps = features(images.to(dtype, copy=True))
    check_tensor("the output of features", maps, {4: "(B, F, h, w)"})
    check_finite("the output of features", maps, "check that module's parameters")
    if len(maps) != len(images):
        raise ValueError(f"features gave {len(maps)} maps for {len(images)} images; keep the batch")
    return to_amount(maps)


def in_feature_space(
    features: nn.Module, images: Sequence[Tensor], wraps: Sequence[Sequence[bool]]
) -> list[Tensor]:
    """The features `(F, H, W)` of one item's images `(C, H, W)`, at each one's own resolution."""
    margins = [[_CONTEXT * wraps_here for wraps_here in wrap] for wrap in wraps]
    padded = [
        wrap_around(wrap_around(image, 1, rows, rows), 2, columns, columns)
        for image, (rows, columns) in zip(images, margins, strict=True)
    ]
    with torch.autocast(images[0].device.type, enabled=False):
        maps = _reduced([extract(features, each[None])[0] for each in padded])
        resized = []
        for each, image, (rows, columns) in zip(maps, padded, margins, strict=True):
            height, width = image.shape[1:]
            if each.shape[1:] != image.shape[1:]:
                each = F.interpolate(each[None], (height, width), mode="bilinear")[0]
            resized.append(each[:, rows : height - rows, columns : width - columns])
    return resized


def _reduced(maps: list[Tensor]) -> list[Tensor]:
    """The maps' principal components. Reducing before upsampling bounds the memory."""
    if len(maps[0]) <= MOST_CHANNELS:
        return maps
    rng = RandomStream.fixed(maps[0].device)
    with solving(maps[0].device):
        sample = torch.cat([rng.sample(each.flatten(1).T, 2**14) for each in maps])
        basis = Projection.fit(sample.float(), MOST_CHANNELS, rng).basis
    return [torch.tensordot(basis.T.to(each.dtype), each, 1) for each in maps]
