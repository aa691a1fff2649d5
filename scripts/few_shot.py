"""Does RandomResynthesis help a classifier that sees one small patch of each texture?

Each image of a folder is a class. Its training patch lies in its left half, and the test crops in
its right half. Everything is grey and normalised, so colour and brightness give nothing away.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

from benchmarks.data import IMAGES, load
from torchtex.transforms import RandomResynthesis

PATCH, CROP, TESTS = 48, 32, 100


def network(classes: int) -> nn.Module:
    layers: list[nn.Module] = [nn.InstanceNorm2d(1)]
    for before, after, stride in ((1, 16, 1), (16, 32, 2), (32, 64, 2), (64, 64, 2)):
        layers += [nn.Conv2d(before, after, 3, stride, 1), nn.BatchNorm2d(after), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, classes))


def accuracy(images: list[Tensor], resynthesized: bool, seed: int, steps: int) -> float:
    """Both arms of a seed get the same patches, test crops and starting weights."""
    torch.manual_seed(seed)
    halves = [image.chunk(2, -1) for image in images]
    patches = [v2.RandomCrop(PATCH)(left) for left, _ in halves]
    tests = torch.stack([v2.RandomCrop(CROP)(right) for _, right in halves for _ in range(TESTS)])
    model, labels = network(len(images)), torch.arange(len(images))
    ours = [RandomResynthesis(PATCH, p=0.5, cache=16)] if resynthesized else []
    standard = [
        v2.RandomResizedCrop(CROP, scale=(0.3, 0.65)),
        v2.RandomHorizontalFlip(),
        v2.RandomVerticalFlip(),
    ]
    augment = v2.Compose([*ours, *standard])
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.stack([augment(patch) for patch in patches * 2])
        optimizer.zero_grad()
        F.cross_entropy(model(batch), labels.repeat(2)).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return (
            (model.eval()(tests).argmax(1) == labels.repeat_interleave(TESTS)).float().mean().item()
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders", nargs="*", type=Path, default=[Path(__file__).parents[1] / "samples"]
    )
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    files = [p for folder in options.folders for p in sorted(folder.iterdir())]
    images = [load(path).mean(0, keepdim=True) for path in files if path.suffix.lower() in IMAGES]
    rows = []
    for seed in range(options.seeds):
        rows.append([100 * accuracy(images, ours, seed, options.steps) for ours in (False, True)])
        print(f"seed {seed}: standard {rows[-1][0]:.1f}%, with resynthesis {rows[-1][1]:.1f}%")
    standard, ours = torch.tensor(rows).T
    gain = ours - standard
    print(
        f"{len(images)} classes: {standard.mean():.1f}% and {ours.mean():.1f}%; the difference is "
        f"{gain.mean():+.1f} points, with a standard error of {gain.std() / len(gain) ** 0.5:.1f}"
    )


if __name__ == "__main__":
    main()
