"""Run the commands of docs/gallery.md and the painting tutorial, and make their pictures."""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import torchtex as tt
from torchtex._cli import main
from torchtex._cli.sheet import write_sheet

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "gallery"
WIDEST = 1000  # pixels, which keeps the files small


def draw_inputs() -> None:
    """Write the maps and the clip that the commands read beside the samples."""
    rows, columns = torch.linspace(-1, 1, 384)[:, None], torch.linspace(-1, 1, 512)
    nearness = torch.sigmoid(12 * (0.35 - (rows - 0.4 * torch.sin(3.5 * columns)).abs()))
    letter = Image.new("L", (384, 384), 30)
    font = ImageFont.load_default(400)
    ImageDraw.Draw(letter).text((192, 192), "K", 200, font, "mm", stroke_width=16)
    hole = torch.zeros(256, 256)
    hole[80:176, 64:192] = 1
    vein = Image.new("L", (512, 512))  # It marks the streak of rust in cliff.jpg.
    course = [(33, 240), (44, 270), (55, 305), (66, 345), (80, 385), (92, 416)]
    ImageDraw.Draw(vein).line(course, 255, 15, joint="curve")
    stones = tt.io.read_image(ROOT / "samples" / "ballast.png") / 255
    inputs = {
        "path": 0.05 + 0.75 * nearness,
        "young": torch.full_like(nearness, 0.05),
        "arch": (0.5 - 0.1 * columns).expand(384, -1),  # white is a full turn
        "letter": torch.from_numpy(np.array(letter)),
        "ramp": torch.linspace(0, 1, 512).expand(256, -1),
        "hole": hole,
        "vein": torch.from_numpy(np.array(vein)),
        "sample": stones[:, :, :128],
        "small": F.avg_pool2d(stones[:, :, 128:], 4),
    }
    for name, image in inputs.items():
        tt.io.write_image(image, FOLDER / f"{name}.png")
    slide = torch.stack([stones[:, :64, :128].roll(2 * frame, 2) for frame in range(96)])
    tt.io.write_video(slide, FOLDER / "slide.mp4", frame_rate=24)


def panels(path: Path) -> dict[str, Tensor]:
    """What to show of a file, by caption."""
    if path.suffix == ".safetensors":
        return {path.name: tt.load_compaction(path).texture}
    if path.suffix == ".mp4":
        frames = tt.io.read_video(path).frames
        if path.stem in ("slide", "loop"):
            row_over_time = frames[:, :, 32].transpose(0, 1)
            return {f"{path.name}, played twice": row_over_time.tile(2, 1)}
        return {f"{path.name}, first frame": frames[0], f"{path.name}, last frame": frames[-1]}
    image = tt.io.read_image(path)
    return {"tile.png, four times": image.tile(2, 2)} if path.stem == "tile" else {path.name: image}


def save(rows: list[dict[str, Tensor]], name: str) -> None:
    write_sheet(rows, "sheet.png")
    with Image.open("sheet.png") as sheet:
        sheet.thumbnail((WIDEST, WIDEST))
        sheet.save(FOLDER / f"{name}.jpg", quality=80, optimize=True)


def gallery() -> None:
    """Run each command, and show every file that it names."""
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    for name, command in re.findall(r"\(gallery/(\w+)\.jpg\)\s+```sh\n(.*?)```", page, re.DOTALL):
        words = shlex.split(command)[1:]
        if main([*words, "--quiet"]):
            sys.exit(f"failed: {command}")
        files = [Path(word) for word in words if Path(word).is_file()]
        save([{caption: x for path in files for caption, x in panels(path).items()}], name)


def tutorial() -> None:
    page, names = (ROOT / "docs" / "tutorial-painting.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    rows = [
        {"1. photo": "photo", "2. control": "control", "3. z, the compaction": "z"},
        {"4. path": "path", "5. y, the result": "y"},
    ]
    save([{caption: names[name] for caption, name in row.items()} for row in rows], "tutorial")


if __name__ == "__main__":
    draw_inputs()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in ("samples", "docs"):
            Path(name).symlink_to(ROOT / name)
        gallery()
        tutorial()
