"""The data folder, which one server uses at a time."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fyke_server.errors import ServeError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and lock it. The kernel frees the lock however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("a+")
    except OSError as error:
        raise ServeError(f"cannot use {folder} as the data folder: {error.strerror}") from None
    with lock:
        lock.seek(0)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ServeError(
                f"the data folder {folder} is in use by process {lock.read().strip()}; "
                "stop it, or choose another folder with --data"
            ) from None
        lock.truncate(0)
        print(os.getpid(), file=lock, flush=True)
        yield
