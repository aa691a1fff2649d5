"""Make the manual's pictures from the shipped samples: all, or those named."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont

import torchtex as tt
from experiments.transfer import RandomDefectTransfer
from torchtex._cli import main
from torchtex._cli.sheet import write_sheet
from torchtex._surface.render import render

ROOT = Path(__file__).parents[1]


def graphcut() -> list[dict]:
    stones = tt.io.read_image(ROOT / "samples" / "ballast.png")
    larger = tt.GraphcutSynthesis((320, 400), mirror=True)(stones)
    receding = torch.linspace(0.5, 1.3, 320)[:, None].expand(320, 320)
    perspective = tt.GraphcutSynthesis()(stones, scale_map=receding).texture
    grown = {"grown": larger.texture, "its seams": larger.draw_seams()}
    return [{"source": stones, **grown, "in perspective": perspective}]


def lighting() -> list[dict]:
    gravel = tt.io.read_image(ROOT / "samples" / "gravel.png") / 255
    ramp = torch.linspace(0.55, 1.25, 512)
    lit = (gravel * (ramp + ramp[:, None]) / 2).clamp(max=1)
    kept, evened = (tt.TileSynthesis(even_lighting=x)(lit).texture for x in (False, True))
    repeated = {"lighting kept, 2 x 2": kept.tile(2, 2), "evened out, 2 x 2": evened.tile(2, 2)}
    return [{caption: F.avg_pool2d(x, 2) for caption, x in {"source": lit, **repeated}.items()}]


def wang() -> list[dict]:
    gravel = tt.io.read_image(ROOT / "samples" / "gravel.png")
    tiles = tt.WangTiles(128)(gravel)
    return [
        {"the sheet of 16 tiles": tiles.texture, "a field of 4 x 6": tiles.arrange(4, 6).texture}
    ]


def surface() -> list[dict]:
    statue, cow = (tt.io.read_mesh(ROOT / "samples" / f"{x}.glb") for x in ("statue", "cow"))
    own, wanted = (tt.surface_control(each, ["facing", "height"]) for each in (statue, cow))
    z = tt.InverseSynthesis(256)(statue, own)
    cow = cow.with_texture(tt.SurfaceSynthesis(1024)(z, cow, target_control=wanted))
    shown = render(statue, (0.3, 0.3, -0.9), 448), render(cow, (0.9, 0.35, -0.6), 448)
    return [{"a scanned statue": shown[0], "its compaction": z.texture, "another model": shown[1]}]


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


def orientation() -> list[dict]:
    tissue = tt.io.read_image(ROOT / "samples" / "tissue_ihc.png")[:, :256, :256]
    control = tt.estimate_control(tissue, smoothness=8)
    z = tt.InverseSynthesis(64, oriented=True)(tissue, control)
    steps = torch.linspace(-1, 1, 256)
    rings = torch.atan2(steps, steps[:, None])
    made = [tt.TextureOptimization()(z, None, control, target_orientation=f) for f in (None, rings)]
    found = {"its field": tt.draw_orientation(z.orientation), "compaction": z.texture}
    return [{"source": tissue, **found, "rebuilt": made[0].texture, "in rings": made[1].texture}]


def parallel() -> list[dict]:
    z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
    swells = F.interpolate(torch.rand(1, 1, 5, 5), 256, mode="bicubic")[0]
    controls = [(swells - 0.7 + step / 20).clamp(0.05, 0.75) for step in range(16)]
    frames = list(tt.ParallelSynthesis().prepare(z).frames(controls))
    return [{f"frame {number}": frames[number].texture for number in (0, 5, 10, 15)}]


def augmentation() -> list[dict]:
    names = ("ballast.png", "stone_wall.png")
    both = torch.stack([tt.io.read_image(ROOT / "samples" / name)[..., :256] for name in names])
    return [
        {
            "source": both[0],
            "RandomResynthesis": tt.transforms.RandomResynthesis(256)(both[0]),
            "RandomTextureMix": tt.transforms.RandomTextureMix(alpha=5)(both)[0],
            "RandomTextureReplace": tt.transforms.RandomTextureReplace(both[0])(both[1])[0],
        }
    ]


def defects() -> list[dict]:
    cliff = tt.io.read_image(ROOT / "samples" / "cliff.jpg")
    vein = tt.io.read_image(ROOT / "docs" / "gallery" / "vein.png")
    transfer = RandomDefectTransfer([(cliff, vein)], count=(2, 2), degrees=180)
    rock, region = transfer(cliff[:, 256:, 200:456])
    example = {"a vein of rust": cliff[:, 200:456, :256], "its mask": vein[:, 200:456, :256]}
    return [example | {"moved to other rock": rock, "the new mask": region[None].float()}]


def video() -> list[dict]:
    stones = tt.io.read_image(ROOT / "samples" / "ballast.png")[:, :160, :240] / 255
    ripples = F.interpolate(torch.randn(1, 2, 16, 8, 12), (60, 160, 240), mode="trilinear")[0]
    grid = F.affine_grid(0.9 * torch.eye(2, 3)[None], [1, *stones.shape], align_corners=False)
    grids = grid + 0.03 * ripples.permute(1, 2, 3, 0)
    clip = F.grid_sample(stones.expand(60, -1, -1, -1), grids, align_corners=False)
    y = tt.VideoLoop()(clip)
    seams, busiest = y.draw_seams(), int(y.seams.sum((1, 2)).argmax())
    shown = [(busiest + step) % len(seams) for step in (-3, 0, 3)]
    return [
        {"stones under rippling water": clip[0], **{f"loop, frame {n}": seams[n] for n in shown}}
    ]


def batch() -> list[dict]:
    names = ("ballast.png", "stone_wall.png", "tissue_ihc.png")
    with tempfile.TemporaryDirectory() as folder:
        job = ["--config", ROOT / "configs" / "augment.yaml", "-i", ROOT / "samples", "-o", folder]
        main(["batch", "-q", "--samples", "1", *map(str, job)])
        made = {f"{name}.png": tt.io.read_image(Path(folder, f"{name}.png")) for name in names}
    return [
        {name: tt.io.read_image(ROOT / "samples" / name)[:, :224, :224] for name in names},
        made,
    ]


def failures() -> list[dict]:
    rock, bricks = (
        tt.io.read_image(ROOT / "samples" / name) for name in ("grass_to_rock.jpg", "brick.png")
    )
    z = tt.load_compaction(ROOT / "checkpoints" / "grass_to_rock.safetensors")
    rebuilt = tt.TextureOptimization()(z, target_control=tt.estimate_control(rock)).texture
    hole = torch.zeros(512, 512, dtype=torch.bool)
    hole[40:216, 40:216] = True
    corner = (..., slice(-256, None), slice(-256, None))
    return [
        {
            "rock": rock[corner],
            "a compaction": z.texture,
            "bricks in perspective": bricks[:, 128:384, 128:384],
            "a large hole": (bricks * ~hole)[:, :256, :256],
        },
        {
            "1. rebuilt": rebuilt[corner],
            "2. under a flat control": tt.ParallelSynthesis(256)(z, None, torch.ones(1, 1)).texture,
            "3. as a tile": tt.GraphcutSynthesis(256, tileable=True)(bricks).texture,
            "4. filled": tt.TextureReplacement()(bricks, hole).texture[:, :256, :256],
        },
    ]


PICTURES = (
    graphcut,
    lighting,
    wang,
    surface,
    constrained_settings,
    brick_zoom,
    mixture,
    orientation,
    parallel,
    augmentation,
    defects,
    video,
    batch,
    failures,
)

if __name__ == "__main__":
    for picture in (each for each in PICTURES if each.__name__ in sys.argv or not sys.argv[1:]):
        torch.manual_seed(0)
        write_sheet(picture(), ROOT / "docs" / "pictures" / f"{picture.__name__}.jpg")
