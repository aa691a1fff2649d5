"""Compact a photograph, and synthesize a new texture from that under a painted control map."""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor

import torchtex as tt
from torchtex._cli.sheet import write_sheet
from torchtex.io._atomic import check_destination

SAMPLE = Path(__file__).parents[1] / "samples" / "cliff.jpg"


def winding_path(control: Tensor, height: int, width: int) -> Tensor:
    """A control map with high values along a winding path, in the range that `control` has."""
    rows, columns = torch.linspace(-1, 1, height)[:, None], torch.linspace(-1, 1, width)
    nearness = torch.sigmoid(9 * (0.42 - (rows - 0.4 * torch.sin(3.5 * columns)).abs()))
    low, high = control[:, ::4, ::4].quantile(torch.tensor([0.1, 0.9]))
    return (low + (high - low) * nearness)[None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", default=SAMPLE, help="default: a shipped sample")
    parser.add_argument("-o", "--output", type=Path, default=Path("out", "demo.png"))
    arguments = parser.parse_args()
    try:
        arguments.output.parent.mkdir(exist_ok=True)
        check_destination(arguments.output, [arguments.image])
        texture = tt.io.read_image(arguments.image)
        started, generator = time.perf_counter(), torch.Generator().manual_seed(0)
        control = tt.estimate_control(texture)
        z = tt.InverseSynthesis(size="auto")(texture, control, generator=generator)
        path = winding_path(control, *texture.shape[1:])
        new = tt.TextureOptimization()(z, target_control=path, generator=generator)
        rows = [
            {"original": texture, "its estimated control": control, "compaction": z.texture},
            {"new texture, from the compaction alone": new.texture, "painted control": path},
        ]
        write_sheet(rows, arguments.output)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    print(f"wrote {arguments.output} in {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main()
