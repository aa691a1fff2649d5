"""The benchmark's painted job, comparing colours or a pretrained network's features."""

import argparse
from collections import defaultdict
from pathlib import Path

import timm
import torch
from torch import nn
from torchvision.transforms import Normalize

import torchtex as tt
from benchmarks import measures
from benchmarks.data import Data
from torchtex._cli.sheet import write_sheet


def feature_spaces() -> dict[str, nn.Module | None]:
    net = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    normalize = Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    first = nn.Sequential(normalize, net.conv1, net.bn1, net.act1, net.maxpool, net.layer1)
    return {"colours": None, "layer1": first, "layer2": nn.Sequential(first, net.layer2)}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="default: the shipped samples")
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    spaces, figures = feature_spaces(), defaultdict(list)
    Path("out").mkdir(exist_ok=True)
    for name, x in Data(options.folder, 1, "cpu", 0).pictures("structured"):
        x = x[:, :400, :600]
        control = measures.painted_control(x)
        target, pictures = control.flip(1, 2), {"photograph": {}, "compaction": {}}
        for space, features in spaces.items():
            for seed in range(options.seeds):
                torch.manual_seed(seed)
                z = tt.InverseSynthesis(128, features=features)(x, control)
                for origin, source in (("photograph", (x, control)), ("compaction", (z, None))):
                    y = tt.TextureOptimization(features=features)(*source, target).texture
                    row = measures.style_distance(y, x), measures.trend_error(y, target, x)
                    figures[origin, space].append(row)
                    pictures[origin][f"from the {origin}, in {space}"] = y
                    print(f"{name}, {origin}, {space}, seed {seed}: {row[0]:.3f} {row[1]:.2f}")
        write_sheet(list(pictures.values()), f"out/features_{name}.png")
    for (origin, space), rows in sorted(figures.items()):
        style, trend = torch.tensor(rows).mean(0)
        print(f"From the {origin}, in {space}: style {style:.3f}, trend {trend:.2f}")


if __name__ == "__main__":
    main()
