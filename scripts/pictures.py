"""Make the manual's pictures from the shipped samples."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont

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


def constrained_settings() -> list[dict]:
    stones = tt.io.read_image(ROOT / "samples" / "ballast.png")
    drawing = Image.new("L", (256, 200), 60)
    ImageDraw.Draw(drawing).text((8, -30), "Kn", 220, ImageFont.load_default(210), stroke_width=5)
    picture = torch.from_numpy(np.array(drawing))[None]
    rows = [{"source": stones[:, :200]}, {"target": picture}]
    for row, side in zip(rows, (1, 15), strict=True):
        for weight in (0.2, 1, 5):
            module = tt.ConstrainedSynthesis(control_weight=weight, neighborhood=side)
            row[f"weight {weight}, neighborhood {side}"] = module(stones, None, picture).texture
    return rows


def brick_zoom() -> list[dict]:
    bricks = tt.io.read_image(ROOT / "samples" / "brick.png") / 255
    sample, unseen = bricks[:, 100:400, 60:260], bricks[:, 150:350, 260:460]
    controls, targets = ({"photo": F.avg_pool2d(x, 10), "grout": x > 0.5} for x in (sample, unseen))
    zoomed = tt.ConstrainedSynthesis(control_weight={"photo": 0.5})(sample, controls, targets)
    shown = {
        "photo, 20 x 20": F.interpolate(targets["photo"][None], scale_factor=10),
        "grout": targets["grout"].float(),
    }
    return [{"sample": sample[:, :200], **shown, "zoomed": zoomed.texture}]


def mixture() -> list[dict]:
    stones, wall = (
        tt.io.read_image(ROOT / "samples" / name) for name in ("ballast.png", "stone_wall.png")
    )
    mixed = tt.TextureMixture()([wall, stones], torch.linspace(0, 1, 512).expand(256, 512))
    hole = torch.zeros(256, 256, dtype=torch.bool)
    hole[90:170, 70:190] = True
    filled = tt.TextureReplacement()(wall[..., :256], hole)
    return [
        {"along a ramp": mixed.texture, "a hole": wall[..., :256] * ~hole, "filled": filled.texture}
    ]


if __name__ == "__main__":
    for picture in (graphcut, constrained_settings, brick_zoom, mixture):
        torch.manual_seed(0)
        write_sheet(picture(), ROOT / "docs" / "pictures" / f"{picture.__name__}.jpg")
