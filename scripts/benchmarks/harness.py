"""Timing, memory, tables and peers for the benchmark."""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchtex as tt

IMAGES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp", ".tga", ".gif"}


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def load(path: Path) -> Tensor:
    """Float RGB in [0, 1]."""
    image = tt.io.read_image(path)
    image = image if image.is_floating_point() else image.float() / torch.iinfo(image.dtype).max
    return (image[:3] if len(image) >= 3 else image[:1].expand(3, -1, -1)).float()


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    result = job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - started


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh process, whose peak memory is then that job's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would start from the parent's peak
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_table(title: str, rows: Mapping[str, Mapping[str, float]]) -> None:
    """Markdown, with a dash for a figure that could not be measured."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    print(f"\n### {title}\n\n| | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for name, row in rows.items():
        values = (row.get(column, float("nan")) for column in columns)
        cells = " | ".join(f"{value:.3g}" if value == value else "-" for value in values)
        label = "".join(c if c.isalnum() or c in " .,-_" else "?" for c in name)
        print(f"| {label} | {cells} |", flush=True)


def with_means(rows: dict[str, dict[str, float]], geometric: Sequence[str] = ()) -> dict:
    means = {}
    for column in next(iter(rows.values())):
        values = torch.tensor([row[column] for row in rows.values()])
        means[column] = (values.log().mean().exp() if column in geometric else values.mean()).item()
    return rows | {"mean": means}


def run_peer(command: Sequence[str], images: Mapping[str, Tensor]) -> tuple[Tensor, float] | None:
    """Run a program on the named images, and read its out.png; `None` if it is not installed."""
    program = shutil.which(command[0])
    if program is None:
        return None
    arguments = [str(Path(program).resolve()), *command[1:]]
    with tempfile.TemporaryDirectory() as folder:
        for name, image in images.items():
            tt.io.write_image(image, Path(folder, name))
        _, seconds = timed(
            lambda: subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
        )
        return load(Path(folder, "out.png")), seconds
