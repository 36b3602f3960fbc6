"""Read the records that wait for sinks in the log's file, and delete those that were delivered."""

import zlib
from typing import NamedTuple

from fyke_server.config.settings import MIB
from fyke_server.storage.database import Database

_READ_BYTES = 2 * MIB
_READ_BATCHES = 1000


class Batch(NamedTuple):
    position: int
    id: str
    key: str  # Records of one key must stay in order.
    lines: bytes


class Place(NamedTuple):
    """A sink has all the parcels before `position`, and `sent` records of that one."""

    position: int
    sent: int = 0


class Backlog:
    def __init__(self, db: Database) -> None:
        self.db = db

    def sender(self) -> str:
        """Tells this outbox from any other, such as its copy in a backup."""
        return str(self.db.execute("SELECT id FROM sender").fetchone()[0])

    def place(self, sink: str) -> Place:
        row = self.db.execute(
            "SELECT position, sent FROM parcels JOIN sinks ON sink = name"
            " WHERE sink = ? ORDER BY position LIMIT 1",
            [sink],
        ).fetchone()
        return Place(*row) if row else Place(0)

    def has(self, position: int, batch_id: str) -> bool:
        query = "SELECT 1 FROM parcels WHERE position = ? AND id = ?"
        return self.db.execute(query, [position, batch_id]).fetchone() is not None

    def batches(self, sink: str, first: int) -> list[Batch]:
        """The next few, from a position on."""
        found: list[Batch] = []
        size = 0
        with self.db.reading():
            rows = self.db.execute(
                "SELECT position, id, key, lines, checksum FROM parcels"
                " WHERE sink = ? AND position >= ? ORDER BY position LIMIT ?",
                [sink, first, _READ_BATCHES],
            )
            while size < _READ_BYTES and (row := rows.fetchone()):
                found.append(batch := Batch(*row[:-1]))
                size += len(batch.lines)
                if zlib.crc32(batch.lines) != row[-1]:
                    raise ValueError(f"batch {batch.position} does not match its checksum")
            rows.close()
        return found

    def check(self) -> None:
        """Raise `DamageError` unless every batch can be read."""
        with self.db.reading():
            for (sink,) in self.db.execute("SELECT name FROM sinks").fetchall():
                first = 0
                while found := self.batches(sink, first):
                    first = found[-1].position + 1

    def acknowledge(self, sink: str, place: Place) -> None:
        taken = "FROM parcels WHERE sink = ? AND position < ?"
        with self.db.transaction():
            records, size = self.db.execute(
                f"SELECT total(records), total(length(lines)) {taken}", [sink, place.position]
            ).fetchone()
            self.db.execute(f"DELETE {taken}", [sink, place.position])
            self.db.execute(
                "UPDATE sinks SET records = records - ?, bytes = bytes - ?, sent = ?"
                " WHERE name = ?",
                [int(records), int(size), place.sent, sink],
            )
