"""The several sources of a subcommand, and what is written beside its result."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchtex._cli.job import Job
from torchtex._cli.sheet import write_sheet
from torchtex._ops.checks.maps import fit_map
from torchtex._ops.checks.tensors import split_alpha
from torchtex._ops.results.sampling import check_normals
from torchtex._ops.results.synthesis import Synthesis
from torchtex.io import write_image
from torchtex.io._convert import to_common_format


class Carried:
    """Source images with their masks and aligned maps.

    Attributes:
        images: In one depth and one set of channels.
        had_alpha: Whether each one's file had an alpha channel.
        masks: Each one's usable pixels, or `None` if no image has a mask.
        maps: By name, one for each image.
    """

    def __init__(self, job: Job, paths: Sequence[str]) -> None:
        self._job, arguments = job, job.arguments
        images = [job.read(path) for path in paths]
        self.images, self.had_alpha = (
            to_common_format(images),
            [len(each) in (2, 4) for each in images],
        )
        masks = job.read_masks("--source-mask", arguments.source_mask, len(paths))
        self.masks: list[Tensor] | None = None
        if any(mask is not None for mask in masks):
            whole = [torch.ones_like(image[0], dtype=torch.bool) for image in self.images]
            masks_or_whole = [a if a is not None else b for a, b in zip(masks, whole, strict=True)]
            self.masks = self._fitted("--source-mask", masks_or_whole)
        plain = job.read_map_lists(arguments.maps, len(paths))
        self._normals = job.read_map_lists(arguments.normal_maps, len(paths))
        for name, maps in self._normals.items():
            check_normals(arguments.normals, maps[0][None])
            if name in plain:
                raise ValueError(f"a map and a normal map are both named {name!r}; use NAME=IMAGE")
        self.maps = {k: self._fitted(f"map {k}", v) for k, v in (plain | self._normals).items()}

    def convention(self, name: str) -> str | None:
        """That map's, if it holds normals."""
        return self._job.arguments.normals if name in self._normals else None

    def claim(self) -> None:
        """Check the outputs; call it when every input has been read."""
        job, arguments = self._job, self._job.arguments
        job.claim(arguments.output, self.images[0])
        self._paths = job.claim_maps({name: maps[0] for name, maps in self.maps.items()})
        job.claim_comparison()
        if arguments.seams is not None:
            alpha = len(split_alpha(self.images[0])[1])
            job.claim(arguments.seams, self.images[0].new_empty(3 + alpha, 1, 1))

    def write(self, y: Synthesis, guides: Mapping[str, Tensor | None] | None = None) -> None:
        arguments = self._job.arguments
        write_image(y.texture, arguments.output)
        for name, path in self._paths.items():
            write_image(y.apply(self.maps[name], normals=self.convention(name)), path)
        if arguments.seams is not None:
            write_image(y.draw_seams(), arguments.seams)
        if arguments.compare is not None:
            names = [f"source {n + 1}" for n in range(len(self.images))]
            row = dict(zip(names if len(names) > 1 else ["source"], self.images, strict=True))
            write_sheet([row | {"result": y.texture}, guides or {}], arguments.compare)

    def _fitted(self, name: str, maps: Sequence[Tensor]) -> list[Tensor]:
        pairs = zip(maps, self.images, strict=True)
        return [fit_map(name, each, image.shape[1:], "its image") for each, image in pairs]
