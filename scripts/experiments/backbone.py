"""The frozen network that both experiments stand on."""

from collections.abc import Iterable
from itertools import islice

import timm
import torch
from torch import Tensor

_AT_ONCE = 8


class Backbone:
    """The `stages` of a timm model. A `name` without a tag after a dot gets random weights."""

    def __init__(self, name: str, stages: tuple[int, ...], device: str) -> None:
        net = timm.create_model(name, "." in name, features_only=True, out_indices=stages)
        self.net, self.device = net.eval().to(device, memory_format=torch.channels_last), device
        self.mean, self.std = (
            torch.tensor(net.pretrained_cfg[key], device=device).view(3, 1, 1)
            for key in ("mean", "std")
        )

    @torch.no_grad()
    def __call__(self, images: Iterable[Tensor]) -> list[Tensor]:
        """`(N, F, h, w)` for each stage, from grey or RGB images of one size, in [0, 1]."""
        images, found = iter(images), []
        while some := [each.expand(3, -1, -1) for each in islice(images, _AT_ONCE)]:
            batch = (torch.stack(some).to(self.device) - self.mean) / self.std
            found.append(self.net(batch.contiguous(memory_format=torch.channels_last)))
        return [torch.cat(stage) for stage in zip(*found, strict=True)]
