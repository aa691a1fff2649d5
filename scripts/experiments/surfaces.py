"""Reads a folder in MVTec's layout, and splits it so that no specimen is in two parts."""

import random
import re
from collections import defaultdict
from itertools import chain, cycle, islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import torchtex as tt
from benchmarks.data import IMAGES, load

SOUND = "good"
PARTS = ("train", "validation", "test")


class Photo(NamedTuple):
    """A file, its kind of defect or `SOUND`, and the physical thing that it shows."""

    path: Path
    kind: str
    specimen: str

    def read(self, size: int) -> tuple[Tensor, Tensor]:
        """The image `(1 or 3, size, size)` in [0, 1], and its bool mask `(size, size)`."""
        image = load(self.path)
        image = image[:1] if (image == image[0]).all() else image  # Grey must get grey defects.
        mask = torch.zeros_like(image[:1])
        if self.kind != SOUND:
            name = Path("ground_truth", self.kind, f"{self.path.stem}_mask.png")
            mask = (tt.io.read_image(self.path.parents[2] / name)[:1] != 0).float()
        both = F.interpolate(torch.cat([image, mask])[None], size, mode="bilinear", antialias=True)
        return both[0, :-1].clamp(0, 1), both[0, -1] >= 0.5


def split(folder: Path, specimen: str) -> dict[str, list[Photo]]:
    """The photographs of each of the `PARTS`.

    The pattern `specimen` matches a specimen's name at the start of a file's name; any other file
    is a specimen of its own. Specimens in `train/` are for training. Those in `test/` are dealt out
    in turn, kind by kind.
    """
    photos = [
        Photo(path, path.parent.name, _specimen_of(path.relative_to(folder), specimen))
        for path in sorted(chain(folder.glob(f"train/{SOUND}/*"), folder.glob("test/*/*")))
        if path.suffix.lower() in IMAGES
    ]
    part_of = {x.specimen: "train" for x in photos if x.path.parents[1].name == "train"}
    parts = cycle(PARTS)
    # Defects come first, since a defective specimen may look sound in some of its photographs.
    for kind in [*sorted({x.kind for x in photos} - {SOUND}), SOUND]:
        names = sorted({x.specimen for x in photos if x.kind == kind} - part_of.keys())
        random.Random(0).shuffle(names)
        part_of |= zip(names, parts, strict=False)
    dealt = {part: [x for x in photos if part_of[x.specimen] == part] for part in PARTS}
    for part, some in dealt.items():
        if {x.kind == SOUND for x in some} != {False, True}:
            raise ValueError(
                f"{folder} has too few specimens to give the {part} part good and defective "
                f"ones; it needs train/{SOUND}, test/{SOUND}, test/KIND and ground_truth/KIND"
            )
    return dealt


def few_defects(photos: list[Photo], shots: int, seed: int) -> list[Photo]:
    """`shots` photographs of each kind of defect, of as many different specimens as there are."""
    kinds: dict[str, dict[str, list[Photo]]] = defaultdict(lambda: defaultdict(list))
    for photo in random.Random(seed).sample(photos, len(photos)):
        if photo.kind != SOUND:
            kinds[photo.kind][photo.specimen].append(photo)
    in_turn = (filter(None, chain(*zip_longest(*each.values()))) for each in kinds.values())
    return [photo for each in in_turn for photo in islice(each, shots)]


def _specimen_of(path: Path, pattern: str) -> str:
    found = re.match(pattern, path.stem)
    return found[0] if found else path.as_posix()
