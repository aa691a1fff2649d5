"""Make the manual's pictures from the shipped samples."""

from pathlib import Path

import torch

import torchtex as tt
from torchtex._cli.sheet import write_sheet

ROOT = Path(__file__).parents[1]


def graphcut() -> list[dict]:
    stones = tt.io.read_image(ROOT / "samples" / "ballast.png")
    larger = tt.GraphcutSynthesis((320, 400), mirror=True)(stones)
    receding = torch.linspace(0.5, 1.3, 320)[:, None].expand(320, 320)
    perspective = tt.GraphcutSynthesis()(stones, scale_map=receding).texture
    grown = {"grown": larger.texture, "its seams": larger.draw_seams()}
    return [{"source": stones, **grown, "in perspective": perspective}]


if __name__ == "__main__":
    for picture in (graphcut,):
        torch.manual_seed(0)
        write_sheet(picture(), ROOT / "docs" / "pictures" / f"{picture.__name__}.jpg")
