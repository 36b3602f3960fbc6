"""The log: one SQLite file that holds every entry, in the order in which it is applied.

Offsets, rejected records and receipts are written in the transaction of the events that they
describe. That is what makes a Kafka record or a retried request count exactly once.
One thread at a time may use a `Log`.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from fyke import EventBatch
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.storage.entries import (
    Command,
    Entry,
    Idempotency,
    Partition,
    Receipt,
    Rejected,
)

FORMAT_VERSION = 1  # Of the tables and of the commands. Events have a version of their own.
KEPT_RECEIPTS = 1_000_000  # A retry comes within minutes. This is 15 of them at 1,000 a second.

_SCHEMA = f"""
BEGIN;
CREATE TABLE format (log INTEGER NOT NULL, events INTEGER NOT NULL);
INSERT INTO format VALUES ({FORMAT_VERSION}, {EventBatch.FORMAT_VERSION});
CREATE TABLE entries (
    position INTEGER PRIMARY KEY, query TEXT, events BLOB,
    CHECK ((query IS NULL) != (events IS NULL))
);
CREATE INDEX query_entries ON entries (position) WHERE query IS NOT NULL;
CREATE TABLE offsets (
    topic TEXT NOT NULL, partition INTEGER NOT NULL, next INTEGER NOT NULL,
    PRIMARY KEY (topic, partition)
) WITHOUT ROWID;
CREATE TABLE rejected (
    id INTEGER PRIMARY KEY, topic TEXT NOT NULL, partition INTEGER NOT NULL,
    offset INTEGER NOT NULL, field TEXT, cause TEXT NOT NULL, value BLOB
);
CREATE TABLE receipts (
    id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, digest BLOB NOT NULL,
    accepted INTEGER NOT NULL, seq INTEGER NOT NULL
);
COMMIT;
"""

_decode_command = msgspec.json.Decoder[Command](Command).decode


class Log:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            is_new = self._db.execute("SELECT 1 FROM sqlite_master").fetchone() is None
            if not is_new:
                self._check_format()
            self._db.execute("PRAGMA journal_mode = WAL")
            # Below FULL, a commit in WAL mode is not synced, and a power cut can undo it.
            self._db.execute("PRAGMA synchronous = FULL")
            if is_new:
                self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the writes of the block durable together, or raise and keep none of them."""
        try:
            self._db.execute("BEGIN IMMEDIATE")
            with self._db:
                yield
        except sqlite3.OperationalError as error:
            raise RequestError(Code.STORAGE_FAILED, f"cannot write to the log: {error}") from error

    def append(self, entry: Entry) -> None:
        if isinstance(entry, EventBatch):
            self._db.execute("INSERT INTO entries (events) VALUES (?)", [entry.to_bytes()])
        else:
            text = msgspec.json.encode(entry).decode()
            self._db.execute("INSERT INTO entries (query) VALUES (?)", [text])

    def entries(self) -> Iterator[Entry]:
        with self._reading():
            for query, events in self._db.execute(
                "SELECT query, events FROM entries ORDER BY position"
            ):
                yield _decode_command(query) if query else EventBatch.from_bytes(events)

    def commands(self) -> list[Command]:
        """The entries that are not events. The index keeps this from reading those that are."""
        with self._reading():
            rows = self._db.execute(
                "SELECT query FROM entries WHERE query IS NOT NULL ORDER BY position"
            )
            return [_decode_command(query) for (query,) in rows]

    def save_offsets(self, offsets: dict[Partition, int]) -> None:
        rows = [(*partition, offset) for partition, offset in offsets.items()]
        self._db.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)", rows)

    def offsets(self) -> dict[Partition, int]:
        rows = self._db.execute("SELECT topic, partition, next FROM offsets")
        return {Partition(topic, number): offset for topic, number, offset in rows}

    def save_rejected(self, records: list[Rejected]) -> None:
        self._db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?, ?, ?, ?)", records)

    def rejected(self, after: int, limit: int, value_bytes: int) -> dict[int, Rejected]:
        """The rejected records by id, each with no more than the start of its value."""
        rows = self._db.execute(
            "SELECT id, topic, partition, offset, field, cause,"
            " coalesce(substr(value, 1, ?), value)"  # The start of an empty blob is NULL.
            " FROM rejected WHERE id > ? ORDER BY id LIMIT ?",
            [value_bytes, after, limit],
        )
        return {row[0]: Rejected(*row[1:]) for row in rows}

    def count_rejected(self) -> int:
        """Ids count from 1 and no record is deleted, so the last id is the count."""
        return self._db.execute("SELECT max(id) FROM rejected").fetchone()[0] or 0

    def save_receipt(self, idempotency: Idempotency, receipt: Receipt) -> None:
        saved = self._db.execute(
            "INSERT INTO receipts VALUES (NULL, ?, ?, ?, ?)", [*idempotency, *receipt]
        )
        self._db.execute("DELETE FROM receipts WHERE id <= ? - ?", [saved.lastrowid, KEPT_RECEIPTS])

    def receipt(self, idempotency: Idempotency) -> Receipt | None:
        """The receipt of an earlier request with this key, which must have had the same body."""
        row = self._db.execute(
            "SELECT digest, accepted, seq FROM receipts WHERE key = ?", [idempotency.key]
        ).fetchone()
        if row is None:
            return None
        if row[0] != idempotency.digest:
            raise RequestError(
                Code.IDEMPOTENCY_KEY_REUSED,
                f"the Idempotency-Key {idempotency.key!r} was already used with another body",
            )
        return Receipt(*row[1:])

    def _check_format(self) -> None:
        found = self._db.execute("SELECT log, events FROM format").fetchone()
        if found != (FORMAT_VERSION, EventBatch.FORMAT_VERSION):
            raise ServeError(
                f"{self.path} has format {found[0]}.{found[1]}, and this fyke reads "
                f"{FORMAT_VERSION}.{EventBatch.FORMAT_VERSION}; "
                "run the version that wrote it, or choose another folder with --data"
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.DatabaseError, ValueError) as error:
            raise ServeError(f"cannot read the log {self.path}: {error}") from error
