"""How the solvers call a method's parts, which may be a user's own modules."""

from collections.abc import Mapping, Sequence
from inspect import Parameter, signature
from itertools import repeat

import torch
from torch import Tensor, nn

from torchtex._ops.cuts.expansion import EdgeCosts
from torchtex._ops.images.atlas import Atlas
from torchtex._ops.search.nearest import Penalty, with_penalty_folded_in
from torchtex._ops.search.offset_costs import PreparedImage


class Parts:
    """A method's child modules by name. Each call here goes through one, so its hooks fire."""

    def __init__(self, modules: Mapping[str, nn.Module]) -> None:
        self.modules = dict(modules)
        self._plain_search = "search" in modules and not _takes_options(modules["search"])

    def search(
        self,
        queries: Tensor,
        keys: Tensor,
        k: int = 1,
        penalty: Penalty | None = None,
        **options: int,
    ) -> tuple[Tensor, Tensor]:
        """The costs and indices `(N, k)` of the best keys `(M, D)` for the queries `(N, D)`.

        Every tensor may have a leading `B`. A search that takes no options gets one item at a time.
        """
        search = self.modules["search"]
        if not self._plain_search:
            return search(queries, keys, k=k, penalty=penalty, check=False, **options)
        if queries.ndim == 3:
            penalties = [None] * len(keys) if penalty is None else map(Penalty, *penalty)
            items = map(self.search, queries, keys, repeat(k), penalties)
            costs, indices = map(torch.stack, zip(*items, strict=True))
            return costs, indices
        found = search(*with_penalty_folded_in(queries, keys, penalty))
        costs, indices = (each.reshape(len(queries), -1) for each in found)
        # It chooses how many matches it gives, so they are repeated or cut to length.
        columns = torch.arange(k, device=keys.device) % indices.shape[1]
        return costs[:, columns], indices[:, columns]

    def nearest(
        self, queries: Tensor, keys: Tensor, k: int = 1, penalty: Penalty | None = None
    ) -> Tensor:
        """The indices `(N, k)` alone."""
        return self.search(queries, keys, k, penalty)[1]

    def nearest_both_ways(self, first: Tensor, second: Tensor) -> Sequence[Tensor]:
        """For the rows of each matrix, the indices of the nearest rows of the other."""
        if self._plain_search:
            return self.nearest(first, second)[..., 0], self.nearest(second, first)[..., 0]
        found = self.search(first, second, both_ways=True)[1][..., 0]
        return found.split([first.shape[-2], second.shape[-2]], -1)

    def windows(self, atlas: Atlas, corners: Tensor, size: int) -> Tensor:
        """The features `(..., size * size * F)` of the atlas's windows at `corners` `(...)`."""
        pixels, corners = atlas.pixels.flatten(0, -3), atlas.joint(corners)
        windows = self.modules["neighborhoods"](pixels, corners=corners.flatten(), size=size)
        return windows.view(*corners.shape, -1)

    def ssd(self, image: PreparedImage, template: Tensor, mask: Tensor) -> Tensor:
        return self.modules["ssd"](image, template, mask)

    def expand(
        self,
        change: Tensor,
        edges: Sequence[EdgeCosts],
        wrap: Sequence[bool],
        band: int | None = None,
    ) -> Tensor:
        """Which pixels `(*grid)` take a proposal, given the `change` in data cost if they do.

        To the module, the picture as it is has label 0, and the proposal has label 1. `edges` and
        `wrap` are for the last axes, and any axes before those are a batch.
        """
        labels = change.new_zeros((), dtype=torch.int64).expand(change.shape)
        data_cost = torch.stack([-change, change]).clamp_(min=0)
        options = {"seam_costs": edges, "wrap": tuple(wrap), "band": band}
        switch = self.modules["expansion"](labels, 1, None, data_cost, **options) == 1
        # Whatever a user's module answers, no pixel is left empty or copies from outside a source.
        return switch.where(change.abs() < torch.inf, change < 0)


def _takes_options(search: nn.Module) -> bool:
    parameters = signature(search.forward).parameters
    takes_any = any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values())
    return takes_any or {"k", "penalty", "group_size", "both_ways", "check"} <= parameters.keys()
