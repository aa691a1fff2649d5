"""Other programs as entrants. Each is `None` where it is not installed."""

import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchtex as tt

from .data import load
from .harness import Entrant, Run, peak_gigabytes


def ebsynth(source: Tensor, control: Tensor, target: Tensor) -> Entrant | None:
    arguments = ["-style", "s.png", "-guide", "c.png", "t.png", "-output", "out.png"]
    images = {"s.png": source, "c.png": control, "t.png": target}
    program = shutil.which("ebsynth")
    return program and partial(_picture_by, [Path(program).resolve(), *arguments], images)


def gmic(source: Tensor, side: int) -> Entrant | None:
    program = shutil.which("gmic")
    return program and partial(_gmic, Path(program).resolve(), source, side)


def _gmic(program: Path, source: Tensor, side: int) -> Run:
    """Without the time in which it starts, and reads and writes a picture."""
    idle, run = (
        _picture_by([program, "x.png", *job, "output", "out.png"], {"x.png": source})
        for job in ([], ["syntexturize_matchpatch", f"{side},{side}"])
    )
    return run._replace(seconds=max(run.seconds - idle.seconds, 1e-3))


def _picture_by(command: Sequence[str | Path], images: Mapping[str, Tensor]) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        for name, image in images.items():
            tt.io.write_image(image, Path(folder, name))
        return run_program(command, folder)._replace(result=load(Path(folder, "out.png")))


def run_program(command: Sequence[str | Path], folder: str, status: int = 0) -> Run:
    started, peak = time.perf_counter(), math.nan
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **quiet) as process:
        while process.poll() is None:
            latest = peak_gigabytes(process.pid)
            peak = peak if math.isnan(latest) else latest
            time.sleep(0.01)
    if process.returncode != status:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Run(None, time.perf_counter() - started, peak)


def if_installed(package: str, function: Callable, *inputs: object) -> Any:
    return _Importing(package, partial(function, *inputs)) if find_spec(package) else None


class _Importing(NamedTuple):
    """An entrant whose package loads as it is unpickled, before the clock starts."""

    package: str
    entrant: Entrant

    def __reduce__(self) -> tuple:
        return _imported, tuple(self)


def _imported(package: str, entrant: Entrant) -> Entrant:
    import_module(package)
    return entrant


def resynthesizer(image: Tensor, hole: Tensor) -> Tensor:
    from resynthesizer import resynthesize

    return _from_bytes(resynthesize(*(Image.fromarray(_bytes(x)) for x in (image, hole[None]))))


def pypatchmatch(image: Tensor, hole: Tensor) -> Tensor:
    from patchmatch.patch_match import inpaint

    return _from_bytes(inpaint(_bytes(image), _bytes(hole[None])))


def opencv_seam(pair: Sequence[Tensor], shift: int) -> Tensor:
    import cv2

    images = [_bytes(each).astype(np.float32) for each in pair]
    masks = [cv2.UMat(np.full(x.shape[:2], 255, np.uint8)) for x in images]
    finder = cv2.detail_GraphCutSeamFinder("COST_COLOR_GRAD")
    first = torch.from_numpy(finder.find(images, [(0, 0), (shift, 0)], masks)[0].get() > 0)
    merged = torch.cat([pair[0][..., :shift], pair[1]], 2)
    merged[..., : first.shape[1]] = pair[0].where(first, merged[..., : first.shape[1]])
    return merged


def faiss_search(queries: Tensor, keys: Tensor) -> Tensor:
    import faiss

    index = faiss.IndexFlatL2(keys.shape[1])
    index.add(keys.numpy())
    return torch.from_numpy(index.search(queries.numpy(), 1)[0])


def _bytes(x: Tensor) -> np.ndarray:
    return (x * 255.0).round().byte().permute(1, 2, 0).squeeze(2).contiguous().numpy()


def _from_bytes(picture: object) -> Tensor:
    return torch.from_numpy(np.array(picture))[..., :3].permute(2, 0, 1) / 255
