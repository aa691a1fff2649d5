"""The base of the synthesizers and the loss."""

from inspect import isfunction
from typing import Any, ClassVar, TypeVar

from torch import nn

from torchtex._ops.checks import settings
from torchtex._ops.execution import eager
from torchtex._ops.parts import Parts
from torchtex._parts.expansion import AlphaExpansion
from torchtex._parts.neighborhoods import Neighborhoods
from torchtex._parts.search import PatchSearch
from torchtex._parts.ssd import SSD

Settings = TypeVar("Settings")


class Method(nn.Module):
    """A module whose attributes are its settings, and whose children are its parts.

    A subclass names its parts in `_PARTS`, and calls `_add_parts` once its settings are stored.
    A setting that a release adds needs a default on the class, for modules pickled before it.
    """

    _PARTS: ClassVar[tuple[str, ...]]
    _DIMS: ClassVar[int] = 2  # the axes of its pictures; video has 3

    def __init_subclass__(cls) -> None:
        ours = cls.__module__.startswith("torchtex")  # A user's own subclass may be compiled.
        for name, member in list(vars(cls).items()):
            if ours and isfunction(member) and not name.startswith("_"):
                setattr(cls, name, eager(member))

    def extra_repr(self) -> str:
        return settings.describe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_parts(**self._modules)  # A released pickle has none.

    def _add_parts(self, **given: nn.Module | None) -> None:
        defaults = self._default_parts()
        for name in self._PARTS:
            part = given.get(name)
            if part is not None and not isinstance(part, nn.Module):
                raise TypeError(f"{name} must be an instance of torch.nn.Module, got {part!r}")
            self.add_module(name, defaults.get(name) if part is None else part)

    def _default_parts(self) -> dict[str, nn.Module]:
        size = getattr(self, "neighborhood", None) or 8
        return {
            "neighborhoods": Neighborhoods(size, channels_last=True),
            "search": PatchSearch(),
            "ssd": SSD(dims=self._DIMS),
            "expansion": AlphaExpansion(),
        }

    def _parts(self) -> Parts:
        return Parts({name: part for name, part in self._modules.items() if part is not None})

    def _settings(self, kind: type[Settings], **others: Any) -> Settings:
        """A solver's named tuple, filled from this module's parts and like-named settings."""
        given = {"parts": self._parts(), **others}
        names = kind._fields  # type: ignore[attr-defined]
        return kind(*(given[name] if name in given else getattr(self, name) for name in names))
