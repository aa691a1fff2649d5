"""Recover the control map that a picture was made under, by descent through re-synthesis."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F

import torchtex as tt

ROOT = Path(__file__).parents[1]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=120)
steps = parser.parse_args().steps

torch.manual_seed(0)
z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
grid = torch.linspace(-1, 1, 12)
hidden = (0.9 - torch.hypot(grid[:, None], grid)).clamp(0.1, 0.7)
synthesize = tt.ParallelSynthesis(192, temperature=0.3).prepare(z.texture / 255, z.control)
picture = synthesize(hidden).texture

control = torch.nn.Parameter(torch.full_like(hidden, 0.4))
optimizer = torch.optim.Adam([control], lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

for step in range(steps):
    # A new sample at each step, so the loss compares what samples share: their local means.
    made = synthesize(control, generator=torch.default_generator).texture
    loss = F.avg_pool2d(made - picture, 8).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    if step % 20 == 0 or step == steps - 1:
        error = (control - hidden).abs().mean()
        print(f"step {step}: loss {loss.item():.5f}, control off by {error.item():.3f}")

Path("out").mkdir(exist_ok=True)
maps = F.interpolate(torch.stack([hidden, control])[:, None], 192).expand(2, 3, -1, -1)
tt.io.write_image(torch.cat([maps[0], picture, maps[1], made], 2), "out/recover_control.png")
print("out/recover_control.png: the hidden control and its picture; the recovered one and its")
