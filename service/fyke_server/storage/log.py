"""The log: every entry since the older snapshot, in the order in which it is applied."""

import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from fyke import EventBatch
from fyke_server.config.settings import MIB
from fyke_server.errors import DamageError
from fyke_server.storage.database import Database
from fyke_server.storage.entries import Command, Entry
from fyke_server.storage.ledger import Ledger
from fyke_server.storage.watermark import Watermark

_PAGE_BYTES = 8 * MIB  # What is read, or trimmed, in one go: a few milliseconds.
_PAGE_ENTRIES = 2000
ENTRY_BYTES = 64  # About what an entry takes beside its content.

_decode_command = msgspec.json.Decoder[Command](Command).decode


class Logged(NamedTuple):
    """An entry as it is stored: a command, or the bytes of a batch."""

    position: int
    time: float
    content: Command | bytes


class Mark(NamedTuple):
    """An entry's position, with a checksum that tells it from that of another log."""

    position: int
    checksum: int


START = Mark(0, 0)


class Log(Ledger):
    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        super().__init__(Database(path, read_only=read_only))
        self.watermark, self._appended = Watermark(path), 0
        self.volume = 0  # The bytes of the entries that have been appended or read.

    def close(self) -> None:
        self.db.close()
        self.watermark.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._appended = 0
        with self.db.transaction():
            yield
        if self._appended:
            self.watermark.write(self._appended)

    def append(self, entry: Entry) -> None:
        is_batch = isinstance(entry, EventBatch)
        data = entry.to_bytes() if isinstance(entry, EventBatch) else msgspec.json.encode(entry)
        content = (None, data) if is_batch else (data.decode(), None)
        saved = self.db.execute(
            "INSERT INTO entries VALUES (NULL, ?, ?, ?, ?)",
            [*content, zlib.crc32(data), time.time()],
        )
        self._appended = saved.lastrowid or 0
        self.volume += len(data) + ENTRY_BYTES

    def last_position(self) -> int:
        with self.db.reading():
            return self.db.execute("SELECT max(position) FROM entries").fetchone()[0] or 0

    def check_reach(self, reached: int) -> None:
        """Raise `DamageError` if it ends before an entry that it is known to have had."""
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
            return row and Mark(position, zlib.crc32(row[0]))

    def read(self, after: int = 0) -> Iterator[Logged]:
        """The entries that follow a position now. Raises `DamageError` at a gap or a flaw."""
        last = self.last_position()
        while after < last:
            with self.db.reading():
                page = self._page(after, last)
            yield from page
            after = page[-1].position

    def _page(self, after: int, last: int) -> list[Logged]:
        # Entries of the first format have no checksum and no time.
        extras = "checksum, time" if self.db.version > 1 else "NULL, NULL"
        rows = self.db.execute(
            f"SELECT position, query, events, {extras} FROM entries"
            " WHERE position > ? AND position <= ? ORDER BY position",
            [after, last],
        )
        page: list[Logged] = []
        full = self.volume + _PAGE_BYTES
        for position, query, events, checksum, written in rows:
            if position != after + len(page) + 1 or self.volume > full:
                break
            data = events if query is None else query.encode()
            if checksum not in (None, zlib.crc32(data)):
                raise ValueError(f"entry {position} does not match its checksum")
            content = data if query is None else _decode_command(data)
            page.append(Logged(position, written or time.time(), content))
            self.volume += len(data) + ENTRY_BYTES
        rows.close()
        if not page:
            raise ValueError(f"entry {after + 1} is missing")
        return page

    def commands(self, after: int = 0) -> list[Command]:
        """The entries that are not events. The index keeps this from reading those that are."""
        with self.db.reading():
            rows = self.db.execute(
                "SELECT query FROM entries INDEXED BY query_entries"
                " WHERE query IS NOT NULL AND position > ? ORDER BY position",
                [after],
            )
            return [_decode_command(query) for (query,) in rows]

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
