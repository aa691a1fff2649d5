"""Trains and scores a detector for one recipe of synthetic defects."""

import json
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from benchmarks.data import IMAGES, SAMPLES, load
from torchtex.transforms import RandomTextureReplace

from .backbone import Backbone
from .baselines import CopyPaste, CutPaste, PerlinBlend, UnblendedTransfer
from .detector import STAGES, Detector
from .scores import inspection_scores
from .surfaces import SOUND, Photo, few_defects
from .transfer import RandomDefectTransfer

Source = dict[str, Any]  # a transform's name under "transform", and its settings
Marked = tuple[Tensor, Tensor]  # an image and its mask

NEED_DEFECTS = {x.__name__: x for x in (CopyPaste, RandomDefectTransfer, UnblendedTransfer)}
NEED_TEXTURES = {x.__name__: x for x in (PerlinBlend, RandomTextureReplace)}
NEED_NOTHING = {CutPaste.__name__: CutPaste}


@dataclass(frozen=True)
class Settings:
    """What all recipes share. `configs/inspection.yaml` explains each."""

    specimen: str
    size: int
    backbone: str
    images: int
    steps: int
    batch_size: int
    learning_rate: float


class Encoded(NamedTuple):
    """The backbone's features `(N, F, h, w)` at each stage, and the masks `(N, H, W)`."""

    features: list[Tensor]
    masks: Tensor


class Study:
    """One dataset. The backbone is frozen, so each image's features are found once and shared."""

    def __init__(
        self, training: list[Photo], held_out: list[Photo], settings: Settings, device: str
    ) -> None:
        self.settings, self.device = settings, device
        self.training, self.held_out = training, held_out
        self.sound = [each for each in self.training if each.kind == SOUND]
        self.backbone = Backbone(settings.backbone, STAGES, device)
        self.read = cache(self._read)
        self.encoded = lru_cache(maxsize=10)(self._encoded)
        some = self.backbone(self.read(x)[0] for x in self.sound[:: len(self.sound) // 32 + 1])
        self.statistics = [torch.std_mean(each, (0, 2, 3), keepdim=True) for each in some]
        self.exam = self._encode([self.read(each) for each in self.held_out])

    def run(self, sources: list[Source], shots: int, seed: int) -> dict[str, float]:
        """The held-out scores, after training with `shots` real defects of each kind."""
        real = [self.encoded("sound", 0, seed)]
        real += [self.encoded("real", shots, seed)] if shots else []
        made = [
            self.encoded(json.dumps(each), shots * (each["transform"] in NEED_DEFECTS), seed)
            for each in sources
        ]
        torch.manual_seed(seed)
        channels = [each.shape[1] for each in self.exam.features]
        detector = Detector(channels, self.settings.steps, self.settings.learning_rate)
        trainer = L.Trainer(
            accelerator=self.device, devices=1, max_steps=self.settings.steps, barebones=True
        )
        trainer.fit(detector, self._batches(real, made))
        with torch.no_grad():
            batches = zip(*(each.split(16) for each in self.exam.features), strict=True)
            logits = torch.cat([detector.to(self.device)(each).cpu() for each in batches])
        return inspection_scores(logits, self.exam.masks, [each.kind for each in self.held_out])

    def _batches(self, real: list[Encoded], made: list[Encoded]) -> Iterator[tuple]:
        """Half of the images are real and half synthetic, in equal parts from each source."""
        sources = real * max(len(made), 1) + made * len(real)
        for _ in range(self.settings.steps):
            drawn = torch.randint(len(sources) * self.settings.images, (self.settings.batch_size,))
            picks = [(sources[n % len(sources)], n // len(sources)) for n in drawn.tolist()]
            stages = zip(*([x[n : n + 1] for x in s.features] for s, n in picks), strict=True)
            yield [torch.cat(each) for each in stages], torch.stack([s.masks[n] for s, n in picks])

    def _read(self, photo: Photo) -> Marked:
        return photo.read(self.settings.size)

    def _encoded(self, source: str, shots: int, seed: int) -> Encoded:
        """Training images: "sound" ones, "real" defects, or those of a `Source` in JSON."""
        torch.manual_seed(seed)
        defects = few_defects(self.training, shots, seed)
        draw = random.Random(f"{seed} {source in ('sound', 'real')}")
        photos = draw.choices(defects if source == "real" else self.sound, k=self.settings.images)
        marked = [self.read(each) for each in photos]
        if source not in ("sound", "real"):
            transform = _transform(json.loads(source), [self.read(each) for each in defects])
            marked = [transform(image) for image, _ in marked]
        vary = v2.Compose(
            [
                v2.RandomResizedCrop(self.settings.size, scale=(0.6, 1)),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.ColorJitter(0.3, 0.3),
            ]
        )
        return self._encode([vary(tv_tensors.Image(x), tv_tensors.Mask(m)) for x, m in marked])

    def _encode(self, marked: list[Marked]) -> Encoded:
        features = self.backbone(image for image, _ in marked)
        for each, (std, mean) in zip(features, self.statistics, strict=True):
            each.sub_(mean).div_(std + 0.1 * std.mean())
        return Encoded(features, torch.stack([mask for _, mask in marked]))


def can_train(sources: list[Source], shots: int) -> bool:
    """Whether the recipe shows a detector any defect, and has the real ones that it needs."""
    return bool(shots or (sources and not any(x["transform"] in NEED_DEFECTS for x in sources)))


def _transform(source: Source, defects: list[Marked]) -> Callable[[Tensor], Marked]:
    name = source.pop("transform")
    if name in NEED_DEFECTS:
        return NEED_DEFECTS[name](defects, **source)
    if name in NEED_TEXTURES:
        files = sorted(Path(source.pop("textures", SAMPLES)).iterdir())
        textures = [load(each) for each in files if each.suffix.lower() in IMAGES]
        return NEED_TEXTURES[name](textures, **source)
    return NEED_NOTHING[name](**source)
