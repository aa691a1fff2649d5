"""Do the transforms help a linear classifier on a frozen network, with a few pictures of a class?

Each subfolder is a class. Pictures are made grey, since colour alone tells most materials apart.
"Mixing" compares ways to mix pictures and their labels. "Enlarging" has only small samples, in
every part of the split, and compares ways to bring them to the network's size.
"""

import argparse
import random
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import v2

from benchmarks.data import IMAGES, load
from experiments.backbone import Backbone
from experiments.records import recorded
from experiments.tables import Scores, table
from torchtex.transforms import RandomResynthesis, RandomTextureMix

SIDE, SMALL = 96, 32  # of the network's input, and of a small sample
DECAYS = (0.001, 0.01, 0.1, 1.0)  # of the weights; each run takes the best on the validation part

Labelled = tuple[Tensor, Tensor]  # images or their features, and labels `(N, classes)`
Change = Callable[[Tensor], Tensor]


def repeated(images: Tensor, mirrored: bool) -> Tensor:
    places = torch.arange(SIDE) % (2 * SMALL)
    places = places.minimum(2 * SMALL - 1 - places) if mirrored else places % SMALL
    return images[..., places[:, None], places]


MIXING = {
    "Flips and crops alone": lambda *batch: batch,
    "CutMix": v2.CutMix(),
    "MixUp": v2.MixUp(),
    "RandomTextureMix": RandomTextureMix(),
}
ENLARGING: dict[str, Change] = {
    "As it is": lambda images: images,
    "Resized": v2.Resize(SIDE, v2.InterpolationMode.BICUBIC),
    "Tiled": partial(repeated, mirrored=False),
    "Reflected": partial(repeated, mirrored=True),
    "RandomResynthesis": RandomResynthesis(SIDE),
}


class Experiment:
    """A third of each class is for training, a third for validation, and a third for the test."""

    def __init__(self, folder: Path, backbone: str, shots: int, draws: int) -> None:
        self.backbone, self.shots, self.draws = Backbone(backbone, (3,), "cpu"), shots, draws
        self.classes = []
        for each in sorted(filter(Path.is_dir, folder.iterdir())):
            files = sorted(path for path in each.iterdir() if path.suffix.lower() in IMAGES)
            if len(files) < 3 * shots:
                raise ValueError(f"{each} has {len(files)} pictures, but needs {3 * shots}")
            random.Random(0).shuffle(files)
            self.classes.append([files[part::3] for part in range(3)])
        if len(self.classes) < 2:
            raise ValueError(f"{folder} needs a subfolder of pictures for each of several classes")
        self.exams = cache(self._exams)

    def mixing(self, name: str, seed: int) -> Scores:
        images, labels = self._shots(seed, SIDE)
        found = []
        for draw in range(self.draws):
            # Half of the pictures are mixed, in pairs, since CutMix draws one box for a batch.
            for pair in torch.randperm(len(images)).tensor_split(len(images) // 2):
                batch = torch.stack([_varied(each, SIDE) for each in images[pair]]), labels[pair]
                found.append(batch if draw % 2 else MIXING[name](*batch))
        images, labels = (torch.cat(each) for each in zip(*found, strict=True))
        return _accuracy((self._features(images), labels), *self.exams(SIDE, "As it is"))

    def enlarging(self, name: str, seed: int) -> Scores:
        images, labels = self._shots(seed, SMALL)
        varied = torch.stack([_varied(each, SMALL) for each in [*images] * self.draws])
        training = self._features(ENLARGING[name](varied)), labels.repeat(self.draws, 1)
        return _accuracy(training, *self.exams(SMALL, name))

    def _shots(self, seed: int, side: int) -> Labelled:
        """The training pictures, a quarter larger than `side`, so that they can be cropped."""
        torch.manual_seed(seed)
        draw = random.Random(seed)
        return _read([draw.sample(parts[0], self.shots) for parts in self.classes], side * 5 // 4)

    def _exams(self, side: int, enlarging: str) -> list[Labelled]:
        torch.manual_seed(0)
        exams = (_read([parts[n] for parts in self.classes], side) for n in (1, 2))
        return [(self._features(ENLARGING[enlarging](x)), labels) for x, labels in exams]

    def _features(self, images: Tensor) -> Tensor:
        return self.backbone(images)[0].mean((2, 3))


def _varied(image: Tensor, side: int) -> Tensor:
    flips = v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()
    return v2.Compose([v2.RandomCrop(side), *flips])(image)


def _read(classes: list[list[Path]], side: int) -> Labelled:
    middle = v2.CenterCrop(side)
    images = [middle(load(path)).mean(0, keepdim=True) for files in classes for path in files]
    labels = [number for number, files in enumerate(classes) for _ in files]
    return torch.stack(images), F.one_hot(torch.tensor(labels)).float()


def _accuracy(training: Labelled, validation: Labelled, test: Labelled) -> Scores:
    std, mean = torch.std_mean(training[0], 0)
    training, validation, test = (
        ((features - mean) / (std + 0.1 * std.mean()), labels)
        for features, labels in (training, validation, test)
    )

    def score(model: torch.nn.Module, exam: Labelled) -> float:
        return 100 * float((model(exam[0]).argmax(1) == exam[1].argmax(1)).float().mean())

    best = max((_fitted(*training, each) for each in DECAYS), key=lambda x: score(x, validation))
    return {"accuracy": score(best, test)}


def _fitted(features: Tensor, labels: Tensor, decay: float) -> torch.nn.Module:
    model = torch.nn.Linear(features.shape[1], labels.shape[1])
    for each in model.parameters():
        torch.nn.init.zeros_(each)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(model(features), labels) + decay * model.weight.square().sum()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--backbone", default="resnet18.a1_in1k", help="a name from timm")
    parser.add_argument("--shots", type=int, default=4, help="training pictures of each class")
    parser.add_argument("--draws", type=int, default=8, help="augmented copies of each picture")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--records", type=Path, default=Path("out", "classification"))
    options = parser.parse_args()
    settings = {name: getattr(options, name) for name in ("backbone", "shots", "draws")}
    experiment = Experiment(options.folder, **settings)
    settings["folder"] = str(options.folder.resolve())
    for job, recipes in ((experiment.mixing, MIXING), (experiment.enlarging, ENLARGING)):
        runs = {name: [] for name in recipes}
        for seed in options.seeds:
            for name, scores in runs.items():
                run = settings | {"recipe": name, "seed": seed}
                scores.append(recorded(options.records, run, partial(job, name, seed)))
        print(f"\n{job.__name__.capitalize()}\n\n{table(runs, list(recipes)[:-1])}")


if __name__ == "__main__":
    main()
