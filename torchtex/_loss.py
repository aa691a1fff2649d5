"""Equation 1 of Wei et al. 2008, as a loss."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchtex._ops.batches import take_each
from torchtex._ops.checks import settings
from torchtex._ops.checks.limits import check_pixels
from torchtex._ops.checks.maps import as_batch
from torchtex._ops.checks.settings import Wrap
from torchtex._ops.checks.tensors import (
    check_device,
    check_finite,
    check_tensor,
    is_label,
    to_amount,
    working_dtype,
)
from torchtex._ops.execution import solving
from torchtex._ops.images.feature_space import extract
from torchtex._ops.images.windows import corner_grid, wrap_pad
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream, draw_seed
from torchtex._parts.method import Method
from torchtex._released import public

_LAYOUTS = {3: "(C, H, W)", 4: "(B, C, H, W)"}
_BATCH_VALUES = 2**25  # in the patches of items that are compared together, which bounds the memory


@public
class BidirectionalLoss(Method):
    """How far two pictures are from being made of the same patches, wherever those lie.

    It is Equation 1 of Wei et al. 2008,

        mean_p |x_p - z_p|^2 + alpha * mean_q |x_q - z_q|^2

    where `z_p` is the prediction's nearest patch to the target's `x_p` (the inverse term, for
    what is missing), and `x_q` the target's nearest to the prediction's `z_q` (the forward term,
    for what is invented). As in `MSELoss`, `|.|^2` is the mean over a patch's values. The search
    is exact, and gradients reach both pictures. Memory is linear in the number of patches.

    Args:
        neighborhood: The side of the patches. 1 suits a network's features.
        alpha: The weight of the forward term in the sum; 1 makes the loss symmetric.
        terms: `"both"`, or `"inverse"` or `"forward"` for that term alone, without `alpha`.
        levels: The loss is the mean over this many resolutions, each half the one before.
        stride: The step between patches.
        max_patches: Each term is estimated from at most this many random patches, which are still
            matched against all of the other picture's.
        tileable: The prediction's patches wrap around its borders; or one flag for each axis.
        reduction: Over a batch: `"mean"`, `"sum"` or `"none"`.
        features: A module from images `(B, C, H, W)` to `(B, F, h, w)`, in whose output
            neighborhoods are compared. Gradients reach its parameters.
        search: A module that is called as `PatchSearch` is, to use in its place.

    >>> target = torch.rand(3, 24, 24)
    >>> BidirectionalLoss(terms="forward")(target[:, 4:16, 8:], target)
    tensor(0.)
    """

    _PARTS = ("features", "neighborhoods", "search")
    features: nn.Module | None
    neighborhoods: nn.Module

    def __init__(
        self,
        *,
        neighborhood: int = 8,
        alpha: float = 0.01,
        terms: str = "both",
        levels: int = 1,
        stride: int = 1,
        max_patches: int | None = None,
        tileable: Wrap = False,
        reduction: str = "mean",
        features: nn.Module | None = None,
        search: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.neighborhood = settings.whole("neighborhood", neighborhood)
        self.alpha = settings.amount("alpha", alpha)
        self.terms = settings.choice("terms", terms, ("both", "inverse", "forward"))
        self.levels = settings.whole("levels", levels)
        self.stride = settings.whole("stride", stride)
        self.max_patches = (
            None if max_patches is None else settings.whole("max_patches", max_patches)
        )
        self.tileable = settings.per_axis("tileable", tileable)
        self.reduction = settings.choice("reduction", reduction, ("mean", "sum", "none"))
        self._add_parts(features=features, search=search)

    def forward(
        self, prediction: Tensor, target: Tensor, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Compare two pictures of any sizes. uint8 and uint16 are scaled to [0, 1].

        Args:
            prediction: `(C, H, W)` or `(B, C, H, W)`.
            target: Likewise. If only one of the two is a batch, all its items share the other.
            generator: Draws the patches for `max_patches`; torch's default one if `None`.

        Returns:
            A scalar, or `(B,)` for a batch with `reduction="none"`: float32, or float64 if an
            input is.
        """
        _check(prediction, target)
        batches = [as_batch(prediction), as_batch(target)]
        if self.features is not None:
            batches = [extract(self.features, each) for each in batches]
        self._check_sizes(*batches)
        dtype, count = working_dtype(*batches), max(map(len, batches))
        batches = [to_amount(each).to(dtype).expand(count, -1, -1, -1) for each in batches]
        seeds = [draw_seed(generator) for _ in range(count if self.max_patches else 0)]
        values = sum(each[0].numel() for each in batches) * self.neighborhood**2 // self.stride**2
        step, parts, losses = max(_BATCH_VALUES // max(values, 1), 1), self._parts(), []
        with torch.autocast(target.device.type, enabled=False):
            for items in (slice(first, first + step) for first in range(0, count, step)):
                z, x = (each[items] for each in batches)
                rng = RandomStream.of_seeds(seeds[items], x.device) if seeds else None
                terms = [self._level(z, x, 2**level, parts, rng) for level in range(self.levels)]
                losses.append(torch.stack(terms).mean(0))
        each = torch.cat(losses)
        if self.reduction == "none" and 4 in (prediction.ndim, target.ndim):
            return each
        return each.sum() if self.reduction == "sum" else each.mean()

    def _level(
        self,
        prediction: Tensor,
        target: Tensor,
        shrink: int,
        parts: Parts,
        rng: RandomStream | None,
    ) -> Tensor:
        """The loss `(B,)` between batches that are `shrink` times smaller than these."""
        z = self._patches(prediction, shrink, self.tileable)
        x = self._patches(target, shrink, (False, False))
        weights = {"both": (1, self.alpha), "inverse": (1, 0), "forward": (0, 1)}[self.terms]
        with solving(x.device):
            # Far from the origin the norms would swamp the differences.
            centre = x.mean(1, keepdim=True)
            of_x, of_z = x - centre, z - centre
            both = parts.nearest_both_ways(of_x, of_z) if all(weights) and rng is None else None
        loss = x.new_zeros(())
        for term, (own, other, queries, keys) in enumerate(
            ((x, z, of_x, of_z), (z, x, of_z, of_x))
        ):
            if not weights[term]:
                continue
            if rng is not None and self.max_patches is not None:
                chosen = rng.places(own.shape[1], self.max_patches)
                own, queries = take_each(own, chosen), take_each(queries, chosen)
            matches = parts.nearest(queries, keys)[..., 0] if both is None else both[term]
            errors = F.mse_loss(own, take_each(other, matches), reduction="none")
            loss = loss + weights[term] * errors.mean((1, 2))
        return loss

    def _patches(self, image: Tensor, shrink: int, wrap: tuple[bool, ...]) -> Tensor:
        size = self.neighborhood
        image = F.avg_pool2d(image, shrink) if shrink > 1 else image
        pixels = wrap_pad(image.movedim(1, 3), [0, *((size - 1) * wraps for wraps in wrap)])
        rows, columns = (
            torch.arange(0, side - size + 1, self.stride, device=image.device)
            for side in pixels.shape[1:3]
        )
        corners = corner_grid(rows, columns, pixels.shape[2])
        return self.neighborhoods(pixels, corners=corners, size=size)

    def _check_sizes(self, prediction: Tensor, target: Tensor) -> None:
        for name, image in (("prediction", prediction), ("target", target)):
            if min(image.shape[-2:]) >> (self.levels - 1) < self.neighborhood:
                raise ValueError(
                    f"{name} is {image.shape[-2]} x {image.shape[-1]}"
                    f"{'' if self.features is None else ' after features'}, too small for a "
                    f"neighborhood of {self.neighborhood} at {self.levels} levels; "
                    "lower one of them"
                )


def _check(prediction: Tensor, target: Tensor) -> None:
    for name, image in (("prediction", prediction), ("target", target)):
        check_pixels(name, *check_tensor(name, image, _LAYOUTS).shape[-2:])
        check_finite(name, image)
        if is_label(image):
            raise TypeError(f"{name} must hold amounts (float, uint8, uint16), got {image.dtype}")
    check_device("prediction", prediction, "target", target)
    batches = {len(each) for each in (prediction, target) if each.ndim == 4}
    if prediction.shape[-3] != target.shape[-3] or len(batches - {1}) > 1:
        raise ValueError(
            f"prediction {tuple(prediction.shape)} and target {tuple(target.shape)} must agree "
            "in channels and in batch size"
        )
