"""Which synthetic defects help a detector that has few real ones, or none?

Each recipe of the config trains the same head on a frozen network, once for each seed and each
number of real defects. Choose settings on the validation part, and score the test part once.
"""

import argparse
import logging
import sys
import warnings
from collections import Counter, defaultdict
from functools import cache
from itertools import product
from pathlib import Path

import yaml

from experiments.records import recorded
from experiments.study import Settings, Study, can_train
from experiments.surfaces import split
from experiments.tables import table

CONFIG = Path(__file__).parents[1] / "configs" / "inspection.yaml"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a dataset in MVTec's layout")
    parser.add_argument("--config", type=Path, default=CONFIG)
    parser.add_argument("--part", choices=("validation", "test"), default="validation")
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of the config's")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument(
        "--records",
        type=Path,
        default=Path("out", "inspection"),
        help="where finished runs are kept; empty it if the pictures or the code change",
    )
    return parser.parse_args()


def main() -> None:
    options = arguments()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    config = yaml.safe_load(options.config.read_text(encoding="utf-8-sig"))
    settings, recipes = Settings(**config["settings"]), config["baselines"] | config["recipes"]
    shared = config["settings"] | {"folder": str(options.folder.resolve()), "part": options.part}
    parts = split(options.folder, settings.specimen)
    study = cache(lambda: Study(parts["train"], parts[options.part], settings, options.device))
    for part, photos in parts.items():
        kinds = Counter(kind for kind, _ in {(each.kind, each.specimen) for each in photos})
        print(f"{part}: {len(photos)} pictures; specimens: {dict(sorted(kinds.items()))}")
    results = defaultdict(lambda: defaultdict(list))
    for seed, shots, name in product(options.seeds or config["seeds"], config["shots"], recipes):
        if can_train(recipes[name], shots):
            run = {"sources": recipes[name], "shots": shots, "seed": seed}
            scores = recorded(options.records, shared | run, lambda run=run: study().run(**run))
            results[shots][name].append(scores)
            print(f"seed {seed}, {shots} of each kind, {name}: done", file=sys.stderr)
    for shots, runs in results.items():
        print(f"\nReal defects of each kind: {shots}\n\n{table(runs, list(config['baselines']))}")


if __name__ == "__main__":
    main()
