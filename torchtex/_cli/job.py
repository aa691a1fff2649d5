"""What every subcommand does around its module: read, check the outputs, show progress, write."""

import os
import re
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchtex._inverse.compaction import check_map_name
from torchtex._ops.checks.inputs import Progress
from torchtex._ops.checks.masks import painted_mask
from torchtex.io import read_image
from torchtex.io._atomic import check_destination
from torchtex.io._convert import to_common_format
from torchtex.io._write import check_writable, lossless_suffix


class Job:
    """One run. Read the inputs, then `claim` the outputs, and only then start the work."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.device = usable_device(arguments.device)
        check_destination(arguments.output)  # before even the reading, which may estimate a map
        self.inputs: list[str] = []
        self._outputs: set[str] = set()

    def read(self, path: str) -> Tensor:
        self.inputs.append(path)
        return read_image(path).to(self.device)

    def read_mask(self, path: str | None) -> Tensor | None:
        return None if path is None else painted_mask(self.read(path))

    def read_map_lists(self, texts: Sequence[str], sources: int) -> dict[str, list[Tensor]]:
        """For each name, one map for each source."""
        maps: dict[str, list[Tensor]] = {}
        for text in texts:
            name, _, path = text.partition("=")
            if not path or Path(text).exists():
                name, path = re.sub(r"[^\w-]", "_", Path(text).stem), text
            check_map_name(name)
            maps.setdefault(name, []).append(self.read(path))
        for name, each in maps.items():
            if len(each) != sources:
                raise ValueError(
                    f"{len(each)} maps are named {name!r}, for {sources} images; use NAME=IMAGE, "
                    "with each name once for each image"
                )
        return {name: to_common_format(each) for name, each in maps.items()}

    def read_masks(self, flag: str, paths: Sequence[str] | None, count: int) -> list[Tensor | None]:
        """A mask for each of `count` images, or `None` where there is none."""
        if paths is not None and len(paths) != count:
            raise ValueError(
                f"{flag} is given {len(paths)} times for {count} images; give it once for each, "
                "with 'none' for an image that has no mask"
            )
        return [self.read_mask(None if p == "none" else p) for p in paths or ["none"] * count]

    def settings(self, *names: str) -> dict[str, Any]:
        """The flags that were given, so that the defaults live in the modules alone."""
        values = {name: getattr(self.arguments, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.arguments.seed)

    def claim(self, path: str | Path, like: Tensor | None = None) -> None:
        """Fail now if `path` could not be written later; as an image of that kind, if `like`."""
        check_destination(path, self.inputs)
        if like is not None:
            check_writable(path, dtype=like.dtype, channels=len(like) if like.ndim > 2 else 1)
        resolved = os.path.normcase(Path(path).resolve())
        if resolved in self._outputs:
            raise ValueError(f"two outputs would be written to {path}; give them different names")
        self._outputs.add(resolved)

    def claim_maps(self, maps: Mapping[str, Tensor]) -> dict[str, Path]:
        """The path of each map, beside the output and in a format that keeps its values."""
        output = Path(self.arguments.output)
        paths = {}
        for name, each in maps.items():
            paths[name] = output.with_name(f"{output.stem}_{name}{lossless_suffix(each)}")
            self.claim(paths[name], each)
        return paths

    def claim_comparison(self) -> None:
        if self.arguments.compare is not None:
            self.claim(self.arguments.compare, torch.zeros(3, 1, 1, dtype=torch.uint8))

    @contextmanager
    def progress(self, label: str) -> Iterator[Progress]:
        """A bar that appears with the first step, so an error in the input stays one line."""
        bars: list[Any] = []

        def show(done: float) -> None:
            if not bars:
                layout = "{l_bar}{bar}| {elapsed}"
                bars.append(
                    tqdm(desc=label, total=100, bar_format=layout, disable=self.arguments.quiet)
                )
            bars[0].update(round(100 * done) - bars[0].n)

        try:
            yield show
        finally:
            for bar in bars:
                bar.close()


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {name} is not available here; use --device cpu") from error
    return device
