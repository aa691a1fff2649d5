"""A small head that finds defects in a frozen network's features."""

import lightning as L
import torch
import torch.nn.functional as F
from torch import Tensor, nn

STAGES = (1, 2, 3)  # of the backbone; their cells are 4, 8 and 16 pixels wide
_CELL, _WIDTH = 4, 32


class Detector(L.LightningModule):
    """A feature pyramid that gives each pixel a logit. Batches are `(features, masks)`."""

    def __init__(self, channels: list[int], steps: int, learning_rate: float) -> None:
        super().__init__()
        self.steps, self.learning_rate = steps, learning_rate
        self.lateral = nn.ModuleList(nn.Conv2d(each, _WIDTH, 1) for each in channels)
        self.context = nn.Sequential(nn.ReLU(), nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1))
        self.pixels = nn.Sequential(nn.ReLU(), nn.Conv2d(_WIDTH, _CELL**2, 1))
        nn.init.constant_(self.pixels[1].bias, -3)  # Defects are rare.

    def forward(self, features: list[Tensor]) -> Tensor:
        """`(B, H, W)`."""
        *finer, merged = (layer(x) for layer, x in zip(self.lateral, features, strict=True))
        merged = merged + self.context(merged)
        for level in reversed(finer):
            merged = level + F.interpolate(merged, level.shape[2:], mode="bilinear")
        return F.pixel_shuffle(self.pixels(merged), _CELL)[:, 0]

    def training_step(self, batch: tuple[list[Tensor], Tensor]) -> Tensor:
        logits, masks = self(batch[0]), batch[1].float()
        chances = logits.sigmoid()
        # Dice's loss for each image makes a small defect count as much as a large one.
        dice = 2 * (chances * masks).sum((1, 2)) / (chances + masks).sum((1, 2)).clamp(min=1)
        return F.binary_cross_entropy_with_logits(logits, masks) - dice.mean()

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}
