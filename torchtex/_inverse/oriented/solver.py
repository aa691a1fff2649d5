"""The outer loop of Table 1: compact along the field, then refine the field."""

from collections.abc import Sequence

from torch import Tensor

from torchtex._inverse import discrete
from torchtex._inverse.oriented.charts import Charts, chart
from torchtex._inverse.oriented.initial import SMOOTHNESS, field_of
from torchtex._inverse.oriented.refine import refine
from torchtex._ops.checks.inputs import Progress, Solution, Source
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream


def straighten(
    sources: Sequence[Source],
    fields: Sequence[Tensor] | None,
    refinements: int,
    settings: discrete.Settings,
    rng: RandomStream,
) -> tuple[Charts, Sequence[Tensor]]:
    """The sources straightened, and each one's field `(H, W)` after that many w E-steps."""
    colours, size = colour_maps(sources), settings.neighborhood
    fields = fields or [field_of(feature_map, SMOOTHNESS) for feature_map in colours]
    charts = chart(sources, colours, fields, size, rng)
    draft = settings._replace(iterations=min(settings.iterations, 2))
    for _ in range(refinements):
        rows, columns = discrete.compact([charts.straight], draft, rng, lambda _: None).coords
        tile = charts.straight.image[:, rows, columns]
        fields = [
            refine(*pair, tile, size, settings.parts, rng)
            for pair in zip(colours, fields, strict=True)
        ]
        charts = chart(sources, colours, fields, size, rng)
    return charts, fields


def compact(
    sources: Sequence[Source],
    fields: Sequence[Tensor] | None,
    refinements: int,
    settings: discrete.Settings,
    rng: RandomStream,
    progress: Progress,
) -> tuple[Solution, Sequence[Tensor]]:
    progress(0.0)
    charts, fields = straighten(sources, fields, refinements, settings, rng)
    found = discrete.compact(
        [charts.straight], settings, rng, lambda done: progress((1 + done) / 2)
    )
    return charts.traced(found), fields
