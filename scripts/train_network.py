"""Train a network in Lightning with InverseSynthesis inside its step. Run it again to resume.

The network restores faded, noisy crops. It is judged only by their compactions, which should be
made of the clean texture's patches.
"""

import argparse
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchtex as tt

ROOT = Path(__file__).parents[1]
CHECKPOINT = Path("checkpoints", "restorer", "last.ckpt")


def faded(image: Tensor) -> Tensor:
    return 0.3 + 0.5 * image + 0.03 * torch.randn_like(image)


class Restorer(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(3, 16, 3, padding="same", padding_mode="reflect"),
            nn.GELU(),
            nn.Conv2d(16, 3, 1),
        )
        self.compact = tt.InverseSynthesis(24, iterations=1)
        self.criterion = tt.BidirectionalLoss(neighborhood=5, alpha=1)

    def forward(self, image: Tensor) -> Tensor:
        return image + self.net(4 * image - 2)

    def training_step(self, clean: Tensor) -> Tensor:
        loss = self.criterion(self.compact(self(faded(clean))).texture, clean)
        if self.global_step % 20 == 0:
            print(f"step {self.global_step}: loss {loss.item():.5f}")
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.003)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="in all, earlier runs included")
    steps = parser.parse_args().steps
    L.seed_everything(0)
    texture = tt.io.read_image(ROOT / "samples" / "tissue_ihc.png") / 255
    crops = texture.unfold(1, 48, 48).unfold(2, 48, 48).flatten(1, 2).transpose(0, 1)
    saver = ModelCheckpoint(
        CHECKPOINT.parent, "last", every_n_train_steps=min(steps, 10), enable_version_counter=False
    )
    trainer = L.Trainer(
        max_steps=steps, devices=1, logger=False, callbacks=[saver], enable_progress_bar=False
    )
    model, resumed = Restorer(), CHECKPOINT if CHECKPOINT.exists() else None
    trainer.fit(model, DataLoader(crops, shuffle=True), ckpt_path=resumed, weights_only=True)

    Path("out").mkdir(exist_ok=True)
    clean = texture[:, :256, :256]
    given = faded(clean)
    tt.io.write_image(torch.cat([given, model.cpu()(given), clean], 2), "out/train_network.png")
    print("out/train_network.png: faded, restored, and clean")


if __name__ == "__main__":
    main()
