"""The settings that every step of the solver reads."""

from typing import NamedTuple

from torchtex._ops.parts import Parts


class Settings(NamedTuple):
    """The arguments of `TextureOptimization`."""

    neighborhood: int
    iterations: int
    control_weight: float
    variety: float
    tileable: tuple[bool, ...]
    element_size: int | None
    parts: Parts
