"""Notice a recovery that dies at the same place at every start, so that it does not do so for ever.

A recovery notes each entry in a small file before it applies it. After a death it notes the queries
at work too. The file needs no sync: the kernel keeps it when a process dies.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec

from fyke_server.errors import ServeError

_NAME = "replaying"
# An impatient operator or a power cut can also end a start, but hardly this often at one place.
_DEATHS_TO_SUSPEND = 3
_DEATHS_TO_GIVE_UP = 6


class _Progress(msgspec.Struct):
    position: int = 0
    queries: list[str] = []
    deaths: int = 0  # With the one that is assumed until the replay is past this place.


class CrashLoopGuard:
    def __init__(self, folder: Path) -> None:
        self._path, self._last = folder / _NAME, _Progress()
        self._position, self._descriptor = 0, -1
        with suppress(OSError, ValueError):
            line = self._path.read_bytes().partition(b"\n")[0]
            self._last = msgspec.json.decode(line, type=_Progress)
        self.follows_a_death = self._last.deaths > 0
        self.culprits = set(self._last.queries if self._last.deaths >= _DEATHS_TO_SUSPEND else ())

    def __enter__(self) -> Self:
        if self._last.deaths >= _DEATHS_TO_GIVE_UP and not self.culprits:
            raise ServeError(
                f"the last {self._last.deaths} starts died at entry {self._last.position} of the "
                f"log, most likely for lack of memory; add some, and delete {self._path}"
            )
        with suppress(OSError):  # A full disk must not stop the start.
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        with suppress(OSError):
            os.close(self._descriptor)
        if failure is None:
            forget(self._path.parent)

    def reach(self, position: int) -> None:
        self._position = position
        self.note([])

    def note(self, queries: list[str]) -> None:
        is_again = (self._position, queries) == (self._last.position, self._last.queries)
        progress = _Progress(self._position, queries, self._last.deaths + 1 if is_again else 1)
        with suppress(OSError):
            os.pwrite(self._descriptor, msgspec.json.encode(progress) + b"\n", 0)


def forget(folder: Path) -> None:
    """Delete the notes of a start that has finished, or that was told to stop."""
    with suppress(OSError):
        (folder / _NAME).unlink()
