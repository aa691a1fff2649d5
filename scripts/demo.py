"""Compact a photograph, rebuild it, and synthesize a new texture under a new control map."""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor

import torchtex as tt
from torchtex._cli.sheet import write_sheet
from torchtex.io._atomic import check_destination

SAMPLE = Path(__file__).parents[1] / "samples" / "grass_to_rock.jpg"


def winding_path(control: Tensor, height: int, width: int) -> Tensor:
    """A control map with high values along a winding path, in the range that `control` has."""
    rows, columns = torch.linspace(-1, 1, height)[:, None], torch.linspace(-1, 1, width)
    nearness = torch.sigmoid(9 * (0.42 - (rows - 0.4 * torch.sin(3.5 * columns)).abs()))
    low, high = control[:, ::4, ::4].quantile(torch.tensor([0.2, 0.8]))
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
        z = tt.InverseSynthesis(size=128)(texture, control, generator=generator)
        rebuilt = tt.TextureOptimization()(z, target_control=control, generator=generator)
        path = winding_path(control, *texture.shape[1:])
        new = tt.TextureOptimization()(z, target_control=path, generator=generator)
        rows = [
            {"original": texture, "compaction": z.texture, "rebuilt from it": rebuilt.texture},
            {"new control map": path, "its control": z.control, "new texture from it": new.texture},
        ]
        write_sheet(rows, arguments.output)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    print(f"wrote {arguments.output} in {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    main()
