"""A transform that mixes pairs of textures and their labels."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from PIL.Image import Image
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten
from torchvision import tv_tensors

from torchtex._ops.checks import settings
from torchtex._ops.checks.tensors import check_finite, indexable
from torchtex._ops.random import RandomStream
from torchtex._released import public
from torchtex.transforms._base import (
    Picture,
    TextureTransform,
    changed,
    colours_of,
    is_mask,
    values_of,
)
from torchtex.transforms._regions import along_edges, random_region


@public
class RandomTextureMix(TextureTransform):
    """Mixes each image of a batch with the one before it, and their labels, as `CutMix` does.

    The two interleave along a random map, whose outline a cut moves onto their own edges. Each item
    has its own map, and its label is weighted by the share of the pixels that each image has.

    The batch is one `(B, C, H, W)` image, or two or more images of one size; masks likewise.

    Args:
        alpha: Shares are drawn from `Beta(alpha, alpha)`.
        num_classes: Needed if the labels are class numbers `(B,)` rather than `(B, num_classes)`.
        p: The chance that a batch is mixed. Its labels become `(B, num_classes)` in any case.
        labels_getter: Finds the labels in the sample. By default they are the entry whose key has
            "label" in it, or else the first tensor of one or two axes; `None` says that there are
            none.

    >>> mix = RandomTextureMix(num_classes=5)
    >>> images, labels = mix(torch.rand(2, 3, 32, 32), torch.tensor([4, 0]))
    >>> labels.shape
    torch.Size([2, 5])
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        num_classes: int | None = None,
        p: float = 1.0,
        labels_getter: Callable[[Any], Any] | str | None = "default",
    ) -> None:
        super().__init__(p)
        self.alpha = settings.amount("alpha", alpha)
        if not self.alpha:
            raise ValueError("alpha must be above 0, got 0")
        self.num_classes = (
            None if num_classes is None else settings.whole("num_classes", num_classes)
        )
        if not (labels_getter is None or labels_getter == "default" or callable(labels_getter)):
            raise TypeError(
                f"labels_getter must be 'default', a function or None, got {labels_getter!r}"
            )
        self.labels_getter = labels_getter

    def forward(self, *inputs: Any) -> Any:
        """The sample in `inputs`, in the same structure, with its images and labels mixed."""
        # As in CutMix, the labels need a forward of their own: `transform` never sees them.
        sample = inputs if len(inputs) > 1 else inputs[0]
        flat, spec = tree_flatten(sample)
        self.check_inputs(flat)
        labels = self._labels(sample)
        explicit = any(
            isinstance(each, Image | tv_tensors.Image | tv_tensors.Video) for each in flat
        )
        moved = [n for n, each in enumerate(flat) if each is not labels and _moves(each, explicit)]
        plain = any(type(each) is Tensor and each.ndim < 3 for each in flat)
        if labels is None and plain and self.labels_getter is not None:
            raise ValueError(
                "the sample's labels were not found, and would stay unmixed; name their entry "
                "'labels', or pass labels_getter (None if there are none)"
            )
        self._warn_of_plain_masks(flat, [n in moved for n in range(len(flat))])
        params = self.make_params([flat[n] for n in moved])
        outputs = list(flat)
        for masks in (False, True):
            group = [n for n in moved if is_mask(flat[n]) == masks]
            for number, n in enumerate(group):
                place = {"number": number, "previous": flat[group[number - 1]], "count": len(group)}
                outputs[n] = self.transform(flat[n], params | place)
        if labels is not None:
            mixed = self._mixed(labels, params["items"], params["regions"])
            outputs = [mixed if each is labels else each for each in outputs]
        return tree_unflatten(outputs, spec)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        pictures = self._images(flat_inputs)
        kinds = {(x.mode, bytes(x.getpalette() or ())) for x in pictures if isinstance(x, Image)}
        if len(kinds) > 1:
            raise ValueError("the images to mix differ in mode or palette; convert them to RGB")
        images = [colours_of(each) for each in pictures]
        batched = images[0].ndim == 4
        items = list(images[0]) if batched else images
        alike = len({each.shape for each in items}) == 1 and items[0].ndim == 3
        if not alike or not (batched or len(items) > 1):
            raise ValueError(
                "RandomTextureMix needs a batch (B, C, H, W), or two or more images (C, H, W) of "
                f"one shape; got {[tuple(each.shape) for each in images]}"
            )
        regions = None
        if self._applies():
            regions = torch.stack(
                [self._region(each, items[n - 1]) for n, each in enumerate(items)]
            )
        return {"regions": regions, "batched": batched, "items": len(items)}

    def transform(self, inpt: Picture, params: dict[str, Any]) -> Picture:
        regions = params["regions"]
        if regions is None:
            return inpt
        batched = params["batched"]
        if (len(values_of(inpt)) if batched else params["count"]) != len(regions):
            raise ValueError(f"there are {len(regions)} images to mix; give each of them one mask")

        def mix(values: Tensor) -> Tensor:
            if batched:
                where = regions.view(len(regions), *[1] * (values.ndim - 3), *regions.shape[1:])
                return values.roll(1, 0).where(where.to(values.device), values)
            other = indexable(values_of(params["previous"]))
            if other.dtype != values.dtype:
                raise TypeError(
                    f"the images to mix are {values.dtype} and {other.dtype}; make them one"
                )
            return other.where(regions[params["number"]].to(values.device), values)

        return changed(inpt, mix)

    def _region(self, own: Tensor, other: Tensor) -> Tensor:
        check_finite("an image", own)
        concentration = torch.tensor(self.alpha, device="cpu")
        share = float(torch.distributions.Beta(concentration, concentration).sample())
        rng = RandomStream(None, own.device)
        return along_edges(random_region(own.shape[1:], share, None, rng, blobs=True), own, other)

    def _labels(self, sample: Any) -> Tensor | None:
        if not callable(self.labels_getter):
            return None if self.labels_getter is None else _default_labels(sample)
        labels = self.labels_getter(sample)
        if not isinstance(labels, Tensor):
            raise TypeError(f"labels_getter must return a tensor, got {type(labels).__name__}")
        return labels

    def _mixed(self, labels: Tensor, count: int, regions: Tensor | None) -> Tensor:
        if labels.ndim == 1:
            if self.num_classes is None:
                raise ValueError("num_classes is needed, since the labels are class numbers")
            if labels.is_floating_point() or ((labels < 0) | (labels >= self.num_classes)).any():
                raise ValueError(f"labels must be whole numbers from 0 to {self.num_classes - 1}")
            labels = F.one_hot(labels.long(), self.num_classes)
        if labels.ndim != 2 or labels.shape != (count, self.num_classes or labels.shape[1]):
            raise ValueError(
                f"labels must be ({count},) or ({count}, num_classes), got {tuple(labels.shape)}"
            )
        labels = labels if labels.is_floating_point() else labels.float()
        if regions is None:
            return labels
        return labels.lerp(labels.roll(1, 0), regions.float().mean((1, 2))[:, None].to(labels))


def _moves(value: object, explicit: bool) -> bool:
    """As in torchvision, plain tensors are pictures only if the sample has no others."""
    if isinstance(value, Image | tv_tensors.TVTensor):
        return True
    return isinstance(value, Tensor) and value.ndim >= 3 and not explicit


def _default_labels(sample: Any) -> Tensor | None:
    if isinstance(sample, Mapping):
        named = [key for key in sample if "label" in str(key).lower()]
        found = [sample[key] for key in sorted(named, key=lambda key: str(key).lower() != "labels")]
    elif isinstance(sample, tuple | list) and isinstance(sample[-1], Mapping):
        return _default_labels(sample[-1])
    else:
        found = list(sample) if isinstance(sample, tuple | list) else []
    for each in found:
        if type(each) is Tensor and each.ndim < 3:
            return each
        if isinstance(each, int) or (
            isinstance(each, list | tuple) and each and isinstance(each[0], int)
        ):
            raise TypeError(f"the labels must be one tensor (B,) or (B, num_classes), got {each!r}")
    return None
