"""`api.txt` pins the public names, signatures and flags.

A release may add to it, and never takes away. `python -m tests.test_api` prints the present one.
"""

import dataclasses
import inspect
from argparse import _SubParsersAction

import torchtex as tt
from tests.helpers import ROOT
from torchtex._cli.arguments import build_parser

# Users get these from the library, and do not construct them.
RETURNED = (tt.Synthesis, tt.PreparedSynthesis, tt.Painter, tt.batch.Record)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """The public attributes that torchtex defines, and no hook of a base class but `forward`."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchtex")]
    foreign = {name for base in cls.__mro__ if base not in ours for name in vars(base)}
    hooks = set() if issubclass(cls, tt.Synthesis) else foreign - {"forward"}
    names = {name for base in ours for name in vars(base)} - hooks
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def library():
    for module in (tt, tt.io, tt.transforms, tt.batch):
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            called = callable(value) and not (is_class and issubclass(value, RETURNED))
            yield path + (signature(value) if called else "")
            for member in members(value) if is_class else ():
                found = getattr(value, member, None)
                yield f"    .{member}{signature(found) if inspect.isfunction(found) else ''}"


def command_line():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, _SubParsersAction))
    for name, parser in sorted(commands.choices.items()):
        inputs = [
            f"{a.metavar or a.dest}{a.nargs or ''}" for a in parser._actions if not a.option_strings
        ]
        yield " ".join(["torchtex", name, *inputs])
        yield "    " + " ".join(sorted(flag for a in parser._actions for flag in a.option_strings))


def test_the_interface_is_the_pinned_one():
    pinned = (ROOT / "tests" / "api.txt").read_text(encoding="utf-8").splitlines()
    assert [*library(), *command_line()] == pinned


def test_the_subpackages_show_nothing_else():
    for module in (tt.io, tt.transforms, tt.batch):
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


if __name__ == "__main__":
    print(*library(), *command_line(), sep="\n")
