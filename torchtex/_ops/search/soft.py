"""A soft choice among the best few matches, through which gradients reach the control maps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtex._ops.checks.inputs import Solution, Source
from torchtex._ops.checks.tensors import is_label, to_amount, working_dtype
from torchtex._ops.execution import solving
from torchtex._ops.images.atlas import Atlas, FeatureMap
from torchtex._ops.images.features import CONTROL_WEIGHT, fit_control
from torchtex._ops.images.windows import corner_grid, sum_by_index
from torchtex._ops.parts import Parts
from torchtex._ops.random import RandomStream
from torchtex._ops.results.blend import Blend
from torchtex._ops.results.sampling import SamplingMap
from torchtex._ops.search.lattice import Lattice
from torchtex._ops.search.projection import Projection

_WINDOW = 8
_SEARCHED = 2**11
_FOUND = 8
_RIVALS = 3


def softened(
    found: Solution,
    sources: Sequence[Source],
    target: Tensor | None,
    control_weight: float,
    temperature: float,
    parts: Parts,
) -> Solution:
    """The solution, with each window's runners-up blended in by `softmax(-distance / temperature)`.

    A window of the hard result, with the target `(K, H, W)` as its control, is compared with itself
    and with source windows. Only those that lose to it take part, so the limit is the hard result.
    """
    with torch.autocast(found.coords.device.type, enabled=False):
        atlas, goal = _features(sources, target, CONTROL_WEIGHT * control_weight)
        shape, size = found.source_index.shape, _WINDOW
        while size > min(shape) or (size > 1 and not atlas.fits((size, size)).any()):
            size //= 2
        if size < 2:
            return found
        lattice = Lattice(shape, size, (False, False), found.coords.device)
        own = atlas.read(atlas.index(found.source_index, found.coords.movedim(0, -1)))
        wanted = own if goal is None else torch.cat([own[..., : -goal.shape[2]], goal], 2)
        places = corner_grid(lattice.starts[0], lattice.starts[1], shape[1])
        steps = torch.arange(size, device=places.device)
        pixels = places[:, None] + corner_grid(steps, steps, shape[1])
        queries = wanted.flatten(0, 1)[pixels].flatten(1)
        least = (own.flatten(0, 1)[pixels].flatten(1) - queries).square().sum(1, keepdim=True)

        def gaps_to(corners: Tensor) -> Tensor:
            windows = atlas.windows(corners.flatten(), size).view(*corners.shape, -1)
            return ((windows - queries[:, None]).square().sum(2) - least) / size**2

        with solving(places.device):
            rivals = _similar(atlas, queries, size, parts)
            gaps = gaps_to(rivals)
            gaps = gaps.where(gaps > 1e-6, torch.inf)
            gaps, order = gaps.topk(min(_RIVALS, gaps.shape[1]), largest=False)
            rivals, lose = rivals.gather(1, order), gaps.isfinite()
        logits = (-gaps_to(rivals) / temperature).where(lose, -torch.inf)
        shares = torch.cat([torch.zeros_like(least), logits], 1).softmax(1)[:, 1:]
        taps = rivals[:, :, None] + corner_grid(steps, steps, atlas.width)
        source_index, place = atlas.locate(taps.flatten())
        blend = Blend(
            pixels[:, None].expand_as(taps).flatten(),
            SamplingMap(source_index, place.T.contiguous()),
            (shares[:, :, None] * _tents(pixels, size, shape.numel())[:, None]).view(1, -1),
            (),
            tuple(each.usable() for each in sources),
        )
    return found._replace(blend=blend)


def _similar(atlas: Atlas, queries: Tensor, size: int, parts: Parts) -> Tensor:
    rng = RandomStream.fixed(queries.device)
    corners = rng.sample(atlas.corners((size, size)), _SEARCHED)
    keys = atlas.windows(corners, size).float()
    project = Projection.fit(keys, 32, rng)
    return corners[parts.nearest(project(queries.float()), project(keys), min(_FOUND, len(keys)))]


def _tents(pixels: Tensor, size: int, count: int) -> Tensor:
    """`(N, size * size)`: each window's part in its pixels, greatest at its centre."""
    ramp = size / 2 - (torch.arange(size, device=pixels.device).float() - (size - 1) / 2).abs()
    tents = (ramp[:, None] * ramp).flatten().expand_as(pixels)
    return tents / sum_by_index(tents.flatten(), pixels.flatten(), count)[pixels]


def _features(
    sources: Sequence[Source], target: Tensor | None, weight: float
) -> tuple[Atlas, Tensor | None]:
    """Colour and control in units of their spread, and the target `(H, W, G)`; with gradients."""
    masks = [each.usable() for each in sources]
    planes, goal = _scaled([each.image for each in sources], masks)[0], None
    if target is not None:
        controls = [each.control for each in sources if each.control is not None]
        if is_label(target):
            encode = fit_control(controls, list(masks), RandomStream.fixed(target.device))
            controls, target = list(map(encode, controls)), encode(target)
        controls, spread = _scaled(controls, masks)
        dtype = working_dtype(planes[0], controls[0], target)
        planes = [
            torch.cat([p, c * weight**0.5]).to(dtype) for p, c in zip(planes, controls, strict=True)
        ]
        goal = (to_amount(target) / spread * weight**0.5).to(dtype).permute(1, 2, 0)
    wraps = (each.wrap for each in sources)
    return Atlas(list(map(FeatureMap, planes, masks, wraps)), _WINDOW), goal


def _scaled(maps: Sequence[Tensor], masks: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    known = [to_amount(each).where(mask, 0) for each, mask in zip(maps, masks, strict=True)]
    values = torch.cat([each[:, mask] for each, mask in zip(known, masks, strict=True)], 1)
    # Dividing by the peak first keeps the squares of any range finite.
    peak = values.detach().abs().max()
    peak = peak.where(peak > 0, 1)
    spread = peak * ((values / peak).var(1, correction=0).sum() + 1e-10).sqrt()
    return [each / spread for each in known], spread
