"""The `torchtex` command. Nothing here imports torch until the arguments are known to be good."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchtex._cli.arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    arguments = parse(argv)
    module, function = arguments.job.split(":")
    try:
        command = getattr(import_module(f"torchtex._cli.{module}"), function)
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning, module="torchtex")
            warnings.showwarning = _note
            command(arguments)
    except KeyboardInterrupt:
        print("torchtex: interrupted", file=sys.stderr)
        return 130
    except (OSError, TypeError, ValueError) as error:
        return _fail(error)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        return _fail("out of memory; use a smaller input or output")
    return 0


def _note(message: object, *_: object, **__: object) -> None:
    # The carriage return leaves a progress bar's line.
    start = "\r" if sys.stderr.isatty() else ""
    print(f"{start}torchtex: note: {one_line(message)}", file=sys.stderr)


def _fail(error: object) -> int:
    if isinstance(error, OSError) and error.filename is not None:
        error = f"{error.filename}: {error.strerror}"
    print(f"torchtex: error: {one_line(error)}", file=sys.stderr)
    return 1


def one_line(text: object) -> str:
    """A file's name may hold line breaks or terminal escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
