"""Validation of video clips as a synthesizer's input."""

from collections.abc import Sequence

from torch import Tensor

from torchtex._ops.checks.inputs import Inputs, Maps, Sources, own_controls
from torchtex._ops.checks.limits import check_clip
from torchtex._ops.checks.maps import as_list, fit_clip
from torchtex._ops.checks.sources import Source
from torchtex._ops.checks.tensors import check_tensor
from torchtex._ops.images.atlas import FeatureMap
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.results.synthesis import Synthesis
from torchtex.io import Clip


class Clips(Inputs):
    """A call's clips `(T, C, H, W)`, checked as `Inputs` checks pictures.

    For that, each clip becomes one tall picture, with its frames one below another.

    Attributes:
        shapes: Each clip's `(T, H, W)`.
    """

    def __init__(self, source: Sources, control: Maps | None, source_mask: Maps | None) -> None:
        if isinstance(source, Clip):
            raise TypeError("source is what read_video returns; pass its .frames")
        given = list(source) if isinstance(source, list | tuple) else [source]
        layouts = {4: "(T, C, H, W)", 5: "(B, T, C, H, W)"}
        self._clips = [
            check_tensor("source", each.texture if isinstance(each, Synthesis) else each, layouts)
            for each in given
        ]
        self.shapes = tuple((clip.shape[-4], *clip.shape[-2:]) for clip in self._clips)
        for shape in self.shapes:
            check_clip("source", *shape)
        self._controls = own_controls(given) if control is None else as_list(control)
        masks = None if source_mask is None else as_list(source_mask)
        super().__init__(
            self._tall("source", self._clips) or [],
            self._tall("control", self._controls),
            self._tall("source_mask", masks),
        )

    @staticmethod
    def images_of(source: Sources) -> list[Tensor]:
        # This skips the limit on a picture's side, which a column of frames may exceed.
        tall = source if isinstance(source, list) else []
        return [each for each in tall if isinstance(each, Tensor)] or Inputs.images_of(source)

    def colour_maps(self, sources: Sequence[Source]) -> list[FeatureMap]:
        """The colours `(C, T, H, W)` of one item's clips, with a total variance of 1."""
        return [
            FeatureMap(tall.features.view(-1, *shape), tall.usable.reshape(shape), (False,) * 3)
            for tall, shape in zip(colour_maps(sources), self.shapes, strict=True)
        ]

    def _originals(self) -> tuple[list[Tensor], list[Tensor] | None, tuple[tuple[int, ...], ...]]:
        return self._clips, self._controls, self.shapes

    def _tall(self, name: str, maps: list[Tensor] | None) -> list[Tensor] | None:
        """Each clip's map as a tall picture. One still mask may stand for all frames."""
        if maps is None or len(maps) != len(self.shapes):
            return maps  # Inputs reports the count
        tall = []
        for each, shape in zip(maps, self.shapes, strict=True):
            still = name == "source_mask" and isinstance(each, Tensor) and each.ndim == 2
            frames = each.expand(shape[0], -1, -1) if still else each
            stacked = fit_clip(name, frames, shape, "its source").detach().flatten(2, 3)
            tall.append(stacked if each.ndim == 5 else stacked[0])
        return tall
