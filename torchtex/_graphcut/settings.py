"""The settings that both solvers of `GraphcutSynthesis` read."""

from typing import NamedTuple

from torchtex._graphcut.patch_size import TextureScale
from torchtex._ops.cuts.transformed import Transform, all_transforms
from torchtex._ops.images.periods import Periods
from torchtex._ops.parts import Parts

SCALES_PER_OCTAVE = 6  # more follow a scale map more smoothly, but each is a copy of the sources


class Settings(NamedTuple):
    """The like-named arguments of `GraphcutSynthesis`, and its parts."""

    tileable: tuple[bool, ...]
    placement: str
    patch_size: int | None
    randomness: float
    iterations: int
    seam_cost: str
    mirror: bool
    rotations: tuple[float, ...]
    scales: tuple[float, ...]
    blend: str | None
    blend_width: int | None
    parts: Parts

    def tile_periods(self, texture: TextureScale) -> Periods:
        """The periods that a tile's sides must fit; none unless all patches share them."""
        upright = all(angle % 180 == 0 for angle in self.rotations) and set(self.scales) == {1}
        if not (upright and any(self.tileable)) or len(set(texture.periods)) > 1:
            return None, None
        down, across = texture.periods[0]
        return down if self.tileable[0] else None, across if self.tileable[1] else None

    def transforms(self, sources: int, level: float) -> list[Transform]:
        """The transforms to use where the scale map asks for `2^(level / 6)`."""
        scales = [scale * 2 ** (level / SCALES_PER_OCTAVE) for scale in self.scales]
        return all_transforms(sources, self.mirror, [x % 360 for x in self.rotations], scales)
