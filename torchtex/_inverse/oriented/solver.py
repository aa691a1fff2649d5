"""The outer loop of Table 1: compact along the field, then refine the field."""

from collections.abc import Sequence

from torch import Tensor

from torchtex._inverse import discrete
from torchtex._inverse.analysis import Settings
from torchtex._inverse.oriented.charts import Charts, chart
from torchtex._inverse.oriented.initial import SMOOTHNESS, initial_field
from torchtex._inverse.oriented.refine import w_e_step
from torchtex._ops.checks.sources import Source
from torchtex._ops.images.pyramid import colour_maps
from torchtex._ops.random import RandomStream

Fields = Sequence[Tensor]  # one `(H, W)` for each source; empty if none is given


def straighten(
    sources: Sequence[Source],
    fields: Fields,
    refinements: int,
    settings: Settings,
    rng: RandomStream,
) -> tuple[Charts, Fields]:
    """The sources resampled along their fields, and those fields after that many w E-steps."""
    colours, size = colour_maps(sources), settings.neighborhood
    fields = fields or [initial_field(each, SMOOTHNESS) for each in colours]
    charts = chart(sources, colours, fields, size, rng)
    # A rough compaction is enough to refine a field against.
    draft = settings._replace(iterations=min(settings.iterations, 2))
    for _ in range(refinements):
        rows, columns = discrete.compact_one(charts.straight, draft, rng, lambda _: None).coords
        tile = charts.straight.image[:, rows, columns]
        fields = [
            w_e_step(*pair, tile, size, settings.parts, rng)
            for pair in zip(colours, fields, strict=True)
        ]
        charts = chart(sources, colours, fields, size, rng)
    return charts, fields
