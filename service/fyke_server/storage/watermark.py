"""How far the log had got, kept beside it.

SQLite takes a damaged or missing -wal file for the end of its commits, and says nothing. This file
is written after each commit and is never synced, so it may say too little but not too much.
"""

import os
from contextlib import suppress
from pathlib import Path


class Watermark:
    def __init__(self, log: Path) -> None:
        self.path = log.with_suffix(".reached")
        self._descriptor: int | None = None

    def read(self) -> int:
        try:
            return int(self.path.read_bytes())
        except (OSError, ValueError):
            return 0

    def write(self, position: int) -> None:
        with suppress(OSError):
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600)
            os.pwrite(self._descriptor, b"%020d\n" % position, 0)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
