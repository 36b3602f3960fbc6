"""A single server's log, in SQLite: every entry since the older of its two snapshots."""

import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from fyke_server.config.settings import MIB
from fyke_server.errors import DamageError
from fyke_server.storage.database import Database
from fyke_server.storage.folder import creation_time_ns
from fyke_server.storage.ledger import Ledger
from fyke_server.storage.protocols import Entry, Mark

_PAGE_BYTES = 8 * MIB  # What is read, or trimmed, in one go: a few milliseconds.
_PAGE_ENTRIES = 2000
ENTRY_BYTES = 64  # About what an entry takes beside its content.

START: Mark = 0, 0  # The mark before the first entry.


class Logged(NamedTuple):
    position: int
    time: float  # When it was appended, in Unix seconds.
    entry: Entry


class CommitMarker:
    """A small file beside the log, with the position of the last entry that was committed.

    SQLite takes a damaged or missing -wal file for the end of its commits, and says nothing. The
    marker is written after each commit and is never synced, so it may lag but is never ahead.

    The marker also holds the time at which its own file was created, which no copy can reproduce.
    """

    def __init__(self, log: Path) -> None:
        self.path = log.with_suffix(".reached")
        self._descriptor: int | None = None
        self._created_ns = 0

    def read(self) -> int:
        return self._fields()[0]

    def is_original(self) -> bool:
        """Say no if the folder is a backup or another copy, whose original may have gone on."""
        if not self.path.exists():
            return False
        noted, actual = self._fields()[1], creation_time_ns(self.path)
        return noted == actual or 0 in (noted, actual)

    def write(self, position: int) -> None:
        with suppress(OSError):
            if self._descriptor is None:
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600)
                self._created_ns = creation_time_ns(self.path)
            os.pwrite(self._descriptor, b"%020d\n%020d\n" % (position, self._created_ns), 0)

    def _fields(self) -> list[int]:
        """Return the position and the creation time. Log format 2 has only the position."""
        try:
            return [*map(int, self.path.read_bytes().split()), 0, 0]
        except (OSError, ValueError):
            return [0, 0]

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


class SqliteLog:
    """The second number of a `Mark` is the entry's checksum, which tells it from another log's."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.db = Database(path, read_only=read_only)
        self.ledger, self.marker = Ledger(self.db), CommitMarker(path)
        self.volume = self._appended = 0

    def close(self) -> None:
        self.db.close()
        self.marker.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._appended = 0
        with self.db.transaction():
            yield
        if self._appended:
            self.marker.write(self._appended)

    def append(self, entry: Entry) -> None:
        command, events = (entry, None) if isinstance(entry, str) else (None, entry)
        content = entry.encode() if isinstance(entry, str) else entry
        saved = self.db.execute(
            "INSERT INTO entries VALUES (NULL, ?, ?, ?, ?)",
            [command, events, zlib.crc32(content), time.time()],
        )
        self._appended = saved.lastrowid or 0
        self.volume += len(content) + ENTRY_BYTES

    def checkpoint(self) -> tuple[Mark, bytes]:
        with self.transaction():  # Deferred effects must be on disk before their entry is trimmed.
            return self.mark(self.last_position()) or START, b""

    def last_position(self, *, of_events: bool = False) -> int:
        """The position of the last entry, or of the last batch of events. Zero if there is none."""
        query = "SELECT position FROM entries WHERE query IS NULL OR ? ORDER BY 1 DESC LIMIT 1"
        with self.db.reading():
            row = self.db.execute(query, [not of_events]).fetchone()
        return int(row[0]) if row else 0

    def check_reach(self, reached: int) -> None:
        """Raise `DamageError` if the log ends before an entry that it is known to have had."""
        if (last := self.last_position()) < reached:
            raise DamageError(
                f"the log {self.db.path} had reached entry {reached} and now ends at {last}, so "
                "it or its -wal file is damaged or missing"
            )

    def mark(self, position: int) -> Mark | None:
        """None if there is no such entry, or at zero, if the first one has been trimmed."""
        with self.db.reading():
            if position == 0:
                first = self.db.execute("SELECT min(position) FROM entries").fetchone()[0]
                return START if first in (None, 1) else None
            row = self.db.execute(
                "SELECT coalesce(events, CAST(query AS BLOB)) FROM entries WHERE position = ?",
                [position],
            ).fetchone()
            return (position, zlib.crc32(row[0])) if row else None

    def read(self, after: int = 0) -> Iterator[Logged]:
        """The entries that follow a position now. Raises `DamageError` at a gap or a flaw."""
        last = self.last_position()
        while after < last:
            with self.db.reading():
                page = self._page(after, last)
            yield from page
            after = page[-1].position

    def _page(self, after: int, last: int) -> list[Logged]:
        rows = self.db.execute(
            "SELECT position, query, events, checksum, time FROM entries"
            " WHERE position > ? AND position <= ? ORDER BY position",
            [after, last],
        )
        page: list[Logged] = []
        full = self.volume + _PAGE_BYTES
        for position, command, events, checksum, appended_at in rows:
            if position != after + len(page) + 1 or self.volume > full:
                break
            content = events if command is None else command.encode()
            if checksum != zlib.crc32(content):
                raise ValueError(f"entry {position} does not match its checksum")
            page.append(Logged(position, appended_at, command or events))
            self.volume += len(content) + ENTRY_BYTES
        rows.close()
        if not page:
            raise ValueError(f"entry {after + 1} is missing")
        return page

    def commands(self, after: int = 0) -> dict[int, str]:
        """By position, the entries that are not events. An index keeps this from reading those."""
        with self.db.reading():
            rows = self.db.execute(
                "SELECT position, query FROM entries INDEXED BY query_entries"
                " WHERE query IS NOT NULL AND position > ? ORDER BY position",
                [after],
            )
            return dict(rows)

    def trim(self, before: int) -> bool:
        """Delete some of the entries before a position, and say whether there were any."""
        sizes = self.db.execute(
            "SELECT position, length(events) FROM entries WHERE position < ?"
            " ORDER BY position LIMIT ?",
            [before, _PAGE_ENTRIES],
        ).fetchall()
        through = total = 0
        for position, size in sizes:
            if total < _PAGE_BYTES:
                through, total = position, total + (size or 0)
        if through:
            with self.transaction():
                self.db.execute("DELETE FROM entries WHERE position <= ?", [through])
        return bool(through)
