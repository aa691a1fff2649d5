"""Inverse synthesis beside ebsynth, and the search beside faiss."""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchtex as tt

from . import measures
from .harness import (
    isolated,
    load,
    peak_gigabytes,
    print_table,
    run_peer,
    seeded,
    timed,
    with_means,
)


def inverse(files: list[Path], options: argparse.Namespace) -> None:
    """Compactions and their rebuilt originals, from the starting point alone and in full."""
    starts, finals, peers = {}, {}, {}
    for path in files:
        x = load(path)
        control = measures.standard_control(x)
        crop = measures.coverage(x, measures.best_crop(x, 128))
        for table, settings in ((starts, {"iterations": 0}), (finals, {})):
            inputs = x.to(options.device), control.to(options.device)
            compact = partial(tt.InverseSynthesis(128, **settings), generator=seeded(options.seed))
            z, compacting = timed(partial(compact, *inputs))
            rebuild = partial(tt.TextureOptimization(), generator=seeded(options.seed))
            y, rebuilding = timed(partial(rebuild, z, None, inputs[1]))
            z = z.to("cpu")
            table[path.name] = {
                "coverage": measures.coverage(x, z.texture) / crop,
                "sharpness": measures.sharpness(z.texture, x),
                "wrap seam": measures.wrap_seam(z.texture),
                **likeness(y.texture.cpu(), x),
            }
        peers[path.name] = {"compact s": compacting, "rebuild s": rebuilding}
        command = ["ebsynth", "-style", "z.png", "-guide", "c.png", "t.png", "-output", "out.png"]
        if peer := run_peer(command, {"z.png": z.texture, "c.png": z.control, "t.png": control}):
            ratios = {"over rebuild": peer[1] / rebuilding, "over compact": peer[1] / compacting}
            peers[path.name] |= {"ebsynth s": peer[1], **ratios, **likeness(peer[0], x)}
    print_table("The starting point", with_means(starts, ["coverage"]))
    print_table("After the iterations", with_means(finals, ["coverage"]))
    title = "Time, and ebsynth's rebuilding" if peer else "Time (ebsynth is not installed)"
    print_table(title, with_means(peers))


def likeness(rebuilt: Tensor, original: Tensor) -> dict[str, float]:
    return {
        "rebuilt style": measures.style_distance(rebuilt, original),
        "rebuilt sharpness": measures.sharpness(rebuilt, original),
        "rebuilt layout": measures.layout_error(rebuilt, original),
    }


def search(_: list[Path], options: argparse.Namespace) -> None:
    try:
        import faiss
    except ImportError:
        faiss = None
    rows = {}
    for dimensions in (32, 192):
        queries, keys = torch.randn(2, 16384, dimensions, generator=seeded(options.seed))
        jobs = [partial(tt.PatchSearch(), queries.to(options.device), keys.to(options.device))]
        if faiss:
            index = faiss.IndexFlatL2(dimensions)
            index.add(keys.numpy())
            jobs.append(partial(index.search, queries.numpy(), 1))
        rounds = [[timed(job) for job in jobs] for _ in range(5)]
        ours, *theirs = (min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True))
        row = rows[f"{dimensions} dimensions"] = {"PatchSearch s": ours[1]}
        for (distances, _), seconds in theirs:
            gap = (ours[0].distances.cpu() / torch.from_numpy(distances) - 1).abs().max().item()
            row |= {"faiss s": seconds, "ratio": seconds / ours[1], "largest relative gap": gap}
    print_table("Search, 16,384 x 16,384" + ("" if faiss else " (faiss is not installed)"), rows)


def scaling(files: list[Path], options: argparse.Namespace) -> None:
    rows = {
        f"{n} x {n}": isolated(compact_large, files[0], n, options.device) for n in (1024, 4096)
    }
    print_table("Compacting large textures", rows)


def compact_large(path: Path, side: int, device: str) -> dict[str, float]:
    sample = load(path)
    rows, columns = (torch.arange(side) % n for n in sample.shape[1:])
    x = sample[:, rows][:, :, columns].to(device)
    control = measures.standard_control(x)
    before = peak_gigabytes()
    _, seconds = timed(partial(tt.InverseSynthesis(128), x, control))
    return {"s": seconds, "GB of host memory beyond the input": peak_gigabytes() - before}
