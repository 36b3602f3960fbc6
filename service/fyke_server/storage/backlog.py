"""Read the records that wait for sinks in the log's file, and delete those that were delivered.

The table `parcels` has the batches, and the table `sinks` has each sink's totals. A sink has a row
in `checkpoints` only once its target has refused a record. Unless that checkpoint holds a query
back, the sink's place is at the first batch that is left.
"""

import json
import zlib
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from fyke_server.config.settings import MIB
from fyke_server.storage.checkpoints import Batch, Checkpoint, Place
from fyke_server.storage.database import Database

_READ_BYTES = 2 * MIB
_READ_BATCHES = 1000


class Waiting(NamedTuple):
    """What a sink has yet to deliver, and why it is given no more if it has failed."""

    records: int
    bytes: int
    failure: str | None = None


class Backlog:
    """One sink's part of the outbox."""

    def __init__(self, db: Database, sink: str) -> None:
        self._db, self._sink = db, sink

    def sender(self) -> str:
        """Return the id that tells this outbox from any other, such as its copy in a backup."""
        return str(self._db.execute("SELECT id FROM sender").fetchone()[0])

    def waiting(self) -> Waiting:
        query = "SELECT records - sent, bytes, failure FROM sinks WHERE name = ?"
        return Waiting(*self._db.execute(query, [self._sink]).fetchone())

    def has(self, end: Place, batch_id: str) -> bool:
        query = "SELECT 1 FROM parcels WHERE position = ? AND id = ?"
        return self._db.execute(query, [end.position - 1, batch_id]).fetchone() is not None

    def read(self, first: int) -> list[Batch]:
        """Return the next few batches, from a position on."""
        batches: list[Batch] = []
        size = 0
        with self._db.reading():
            rows = self._db.execute(
                "SELECT position, id, key, lines, checksum FROM parcels"
                " WHERE sink = ? AND position >= ? ORDER BY position LIMIT ?",
                [self._sink, first, _READ_BATCHES],
            )
            while size < _READ_BYTES and (row := rows.fetchone()):
                position, batch_id, key, lines, checksum = row
                if zlib.crc32(lines) != checksum:
                    raise ValueError(f"batch {position} does not match its checksum")
                batches.append(Batch(Place(position), Place(position + 1), batch_id, key, lines))
                size += len(lines)
            rows.close()
        return batches

    def load(self) -> Checkpoint:
        with self._db.reading():
            query = "SELECT content FROM checkpoints WHERE sink = ?"
            row = self._db.execute(query, [self._sink]).fetchone()
            stored = msgspec.msgpack.decode(row[0], type=Checkpoint) if row else Checkpoint()
            first = self._db.execute(
                "SELECT position, sent FROM parcels JOIN sinks ON sink = name"
                " WHERE sink = ? ORDER BY position LIMIT 1",
                [self._sink],
            ).fetchone()
        return stored if stored.holds else replace(stored, place=Place(*first or [0]))

    def save(self, saved: Checkpoint, checkpoint: Checkpoint) -> None:
        """Commit a checkpoint, and delete the batches that it has passed since the `saved` one."""
        held = json.dumps([query.name for query in checkpoint.holds])
        sent = checkpoint.place.sent + sum(hold.place.sent for hold in checkpoint.holds.values())
        with self._db.transaction():
            is_not_held = "key NOT IN (SELECT value FROM json_each(?))"
            self._delete(saved.place, checkpoint.place, is_not_held, held)
            for query in saved.holds | checkpoint.holds:
                start, stop = saved.place_of(query), checkpoint.place_of(query)
                self._delete(start, stop, "key = ?", query.name)
            self._db.execute("UPDATE sinks SET sent = ? WHERE name = ?", [sent, self._sink])
            if checkpoint.must_be_stored(saved):
                row = [self._sink, msgspec.msgpack.encode(checkpoint)]
                self._db.execute("REPLACE INTO checkpoints VALUES (?, ?)", row)

    def _delete(self, start: Place, stop: Place, condition: str, value: str) -> None:
        batches = f"FROM parcels WHERE sink = ? AND position >= ? AND position < ? AND {condition}"
        values = [self._sink, start.position, stop.position, value]
        totals = f"SELECT total(records), total(length(lines)) {batches}"
        records, size = self._db.execute(totals, values).fetchone()
        self._db.execute(f"DELETE {batches}", values)
        self._db.execute(
            "UPDATE sinks SET records = records - ?, bytes = bytes - ? WHERE name = ?",
            [int(records), int(size), self._sink],
        )


def check_backlogs(db: Database) -> None:
    """Raise `DamageError` unless every batch of every sink can be read."""
    with db.reading():
        for (sink,) in db.execute("SELECT name FROM sinks").fetchall():
            first = 0
            while batches := Backlog(db, sink).read(first):
                first = batches[-1].end.position
