"""Keeps pickles loadable: new ones name public paths, and old ones find what has moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import TypeVar

Class = TypeVar("Class", bound=type)

# The private modules that released pickles name, and where their classes are now; "" if retired.
_PUBLIC = "torchtex"
_MOVED = {
    "_inverse": {"InverseSynthesis": _PUBLIC},
    "_optimization": {"TextureOptimization": _PUBLIC},
    "_parallel": {"ParallelSynthesis": _PUBLIC},
    "_ops.search": {"PatchSearch": _PUBLIC, "Matches": _PUBLIC},
    "_ops.blend": {"Blend": "torchtex._ops.results.blend"},
    "_ops.expansion": {"AlphaExpansion": _PUBLIC},
    "_ops.features": dict.fromkeys(["Features", "Weights", "_AmountCode", "_LabelCode"], ""),
    "_ops.inputs": {"Inputs": "", "Source": ""},
    "_ops.lookup": {"Lookup": "torchtex._ops.results.sampling:SamplingMap"},
    "_ops.neighborhoods": {"Neighborhoods": _PUBLIC},
    "_ops.result": {"Synthesis": _PUBLIC},
    "_ops.ssd": {"SSD": _PUBLIC},
    "_parallel.tables": dict.fromkeys(["Detail", "Level", "Pool", "Tables"], ""),
}
_PACKAGES = ("_inverse", "_optimization", "_parallel", "_ops.search")  # they still exist


class Retired:
    """Takes the place of a class whose objects are now rebuilt after loading."""

    def __init__(self) -> None:
        """With an `__init__` of its own, a class ignores a named tuple's pickled fields."""


def public(cls: Class) -> Class:
    """Make a class pickle, and print, under the path that users import it from."""
    cls.__module__ = cls.__module__.partition("._")[0]
    return cls


def moved_from(module: str) -> Callable[[str], type]:
    """A `__getattr__` for a module of the table."""

    def find(name: str) -> type:
        place = _MOVED[module.removeprefix("torchtex.")].get(name)
        if place is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, new_name = place.partition(":")
        return getattr(import_module(home), new_name or name) if home else Retired

    return find


for _name in (f"torchtex.{each}" for each in _MOVED if each not in _PACKAGES):
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name])["__getattr__"] = moved_from(_name)
