import errno
import os
import stat
import tempfile

import pytest

from torchtex.io._atomic import atomic_path, check_destination

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def test_file_is_replaced_only_at_the_end(tmp_path):
    path = tmp_path / ("n" * 250 + ".png")
    path.write_text("old")
    with atomic_path(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".png")
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("before", [{}, {"a.png": "old"}])
def test_failure_leaves_the_folder_as_it_was(tmp_path, error, before):
    def write():
        with atomic_path(tmp_path / "a.png") as temporary:
            temporary.write_text("half")
            raise error

    for name, text in before.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(error):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_data_is_synced_before_the_rename(tmp_path, monkeypatch):
    path, seen = tmp_path / "a", []
    monkeypatch.setattr(os, "fsync", lambda fd: seen.append((os.fstat(fd).st_size, path.exists())))
    with atomic_path(path) as temporary:
        temporary.write_text("new")
    assert seen == [(3, False)]


@posix
def test_permissions_follow_the_umask_whatever_the_writer_does(tmp_path):
    previous = os.umask(0o027)
    try:
        with atomic_path(tmp_path / "a") as temporary:
            temporary.chmod(0o600)
    finally:
        os.umask(previous)
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == 0o640


def test_good_destinations_pass_and_leave_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").touch()
    (tmp_path / "input").touch()
    check_destination("new", ["input"])
    check_destination("old", ["input", "missing"])
    assert {path.name for path in tmp_path.iterdir()} == {"old", "input"}


def test_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent$"):
        check_destination(tmp_path / "absent" / "a.png")


@pytest.mark.parametrize("tail", ["", "/new/"])
def test_folder_as_destination(tmp_path, tail):
    with pytest.raises(IsADirectoryError, match="names a folder"):
        check_destination(f"{tmp_path}{tail}")


def test_unwritable_folder(tmp_path, monkeypatch):
    def refuse(**_):  # chmod would not stop the superuser
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(PermissionError, match=r"not writable \(Read-only"):
        check_destination(tmp_path / "a.png")


@posix
@pytest.mark.parametrize("name", ["input", "soft", "hard", "folder/input"])
def test_input_is_recognised_under_any_name(tmp_path, name):
    source = tmp_path / "input"
    source.touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    (tmp_path / "folder").symlink_to(tmp_path)
    for output, given in [(tmp_path / name, source), (source, tmp_path / name)]:
        with pytest.raises(ValueError, match="same file as the input"):
            check_destination(output, [given])


@posix
def test_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        check_destination(tmp_path / "pipe")
