"""The data folder, which one server uses at a time."""

import ctypes
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fyke_server.errors import ServeError

LOG_NAME = "log.sqlite"
MEMBER_NAME = "member"  # The folder of a cluster's member, which has no log of its own.

_HOLDER_NAME = "lock"
# From statx(2). Python has no call for it, and `os.stat` lacks the creation time on Linux.
_AT_FDCWD, _STATX_BTIME, _STATX = -100, 0x800, struct.Struct("I76xqI164x")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and lock it. The kernel frees the lock however the process ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise ServeError(f"cannot use {folder} as the data folder: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ServeError(
                f"the data folder {folder} is in use by {_holder(folder)}; "
                "stop it, or choose another folder with --data"
            ) from None
        yield
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Make a graph's folder inside the data folder, so that a power cut does not undo that."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    sync(folder.parent)
    sync(folder.parent.parent)


def sign(folder: Path) -> None:
    """Name this process for one that finds the folder locked. It is only for that message."""
    with suppress(OSError):
        (folder / _HOLDER_NAME).write_text(f"{os.getpid()}\n")


def _holder(folder: Path) -> str:
    try:
        number = int((folder / _HOLDER_NAME).read_text())
        os.getpgid(number)  # The name may be that of an earlier holder.
    except (OSError, ValueError, OverflowError):
        return "another process"
    return f"process {number}"


def put_in_place(draft: Path, path: Path) -> None:
    """Give a finished file or folder its name, so that a power cut leaves all of it or none."""
    sync(draft)
    draft.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def creation_time_ns(path: Path) -> int:
    """Return when a file was created, or zero if the system or the file system does not say."""
    if (statx := getattr(ctypes.CDLL(None), "statx", None)) is None:
        return int(getattr(path.stat(), "st_birthtime", 0) * 1e9)
    result = ctypes.create_string_buffer(_STATX.size)
    statx(_AT_FDCWD, bytes(path), 0, _STATX_BTIME, result)
    mask, seconds, nanoseconds = _STATX.unpack(result)
    return int(seconds * 10**9 + nanoseconds) if mask & _STATX_BTIME else 0
