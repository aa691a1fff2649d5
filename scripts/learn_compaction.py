"""Learn a compaction as a parameter: Adam on Equation 1, from a shrunken copy."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F

import torchtex as tt

ROOT = Path(__file__).parents[1]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
steps = parser.parse_args().steps

torch.manual_seed(0)
photograph = tt.io.read_image(ROOT / "samples" / "tissue_ihc.png") / 255
texture = F.avg_pool2d(photograph[:, 64:448, 128:], 2)
compaction = torch.nn.Parameter(F.interpolate(texture[None], 96, mode="area")[0])
criterion = tt.BidirectionalLoss(neighborhood=6, alpha=1, max_patches=2048, tileable=True)
optimizer = torch.optim.Adam([compaction], lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

for step in range(steps):
    loss = criterion(compaction, texture)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    if step % 20 == 0 or step == steps - 1:
        print(f"step {step}: loss {loss.item():.5f}")

Path("out").mkdir(exist_ok=True)
tiled = compaction.detach().repeat(1, 2, 2)
tt.io.write_image(torch.cat([texture, tiled], 2), "out/learn_compaction.png")
print("out/learn_compaction.png: the texture, and its compaction tiled")
