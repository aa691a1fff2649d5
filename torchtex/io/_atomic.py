"""Output files that appear whole or not at all."""

import os
import re
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_destination(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()
) -> None:
    """Raise now if `path` cannot be written later, or if writing it would destroy an input.

    Raises:
        OSError: The folder is missing or not writable, or `path` is itself a folder.
        ValueError: `path` is one of `inputs`, under any name, or is a device or pipe.
    """
    target = Path(path)
    # Path drops a trailing slash, which would turn "results/" into a file.
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {path}: it names a folder; add a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    for source in inputs:
        if target.exists() and Path(source).exists() and target.samefile(source):
            raise ValueError(
                f"cannot write {path}: it is the same file as the input {source}; use another name"
            )
    try:
        # Permission bits say too little about network shares, ACLs and the superuser.
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise PermissionError(
            f"cannot write {path}: the folder {target.parent} is not writable ({error.strerror})"
        ) from error


def is_leftover(name: str) -> bool:
    """Whether a file is the temporary one of a write that was killed."""
    return re.fullmatch(r"\.tmp-[0-9a-f]{12}(\.\w+)?", name) is not None


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path` that replaces it if the block ends without an exception."""
    check_destination(path)
    target = Path(path).absolute()
    # The target's name is not reused, since it may already be as long as a name can be.
    temporary = target.with_name(f".tmp-{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        mode = temporary.stat().st_mode
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        # Some writers replace the file with one that only its owner can read.
        if temporary.stat().st_mode != mode:
            temporary.chmod(stat.S_IMODE(mode))
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
