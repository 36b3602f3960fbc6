"""Where events came from: sources' offsets, their rejected records, and requests' receipts.

These are written in the transaction of the events that they describe. That is what makes a Kafka
record or a retried request count exactly once. They stay when the log's entries are trimmed, so a
single server's snapshot need not hold them.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from fyke import EventBatch
from fyke_server.errors import Code, RequestError
from fyke_server.storage.database import Database

KEPT_RECEIPTS = 1_000_000  # A retry comes within minutes. This is 15 of them at 1,000 a second.
KEPT_REJECTED = 10_000  # With the start of each value, at most 40 MiB.
KEPT_VALUE_BYTES = 4096


class Partition(NamedTuple):
    topic: str
    number: int


class Rejected(NamedTuple):
    """A source's record that is not a valid event."""

    topic: str
    partition: int
    offset: int
    field: str | None
    cause: str
    value: bytes | None


class Idempotency(NamedTuple):
    """A client's key, and the SHA-256 of the body followed by that of how the body is read."""

    key: str
    digest: bytes

    @classmethod
    def of(cls, key: str, body: bytes, reading: str) -> Self:
        return cls(key, hashlib.sha256(body).digest() + hashlib.sha256(reading.encode()).digest())


class Receipt(NamedTuple):
    """The answer to a delivery: how many steps it had, and the `seq` of the last."""

    accepted: int
    seq: int
    too_old: int = 0  # Its edges that were past the retention when they came.


@dataclass(frozen=True)
class Delivery:
    """The command that applies events. It has all that must be stored together with them."""

    events: EventBatch
    idempotency: Idempotency | None = None
    offsets: dict[Partition, int] = field(default_factory=dict)  # The next record to read in each.
    rejected: list[Rejected] = field(default_factory=list)
    # What else the source must know of those partitions, in the form of `sources/bookmarks.py`.
    bookmarks: dict[Partition, bytes] = field(default_factory=dict)


class Ledger:
    """Its writes go into the caller's transaction."""

    def __init__(self, db: Database) -> None:
        self.db = db

    def save(self, delivery: Delivery, receipt: Receipt) -> None:
        if delivery.idempotency:
            self._save_receipt(delivery.idempotency, receipt)
        for table, values in (("offsets", delivery.offsets), ("bookmarks", delivery.bookmarks)):
            if values:
                rows = [(*partition, value) for partition, value in values.items()]
                self.db.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", rows)
        if delivery.rejected:
            self._save_rejected(delivery.rejected)

    def offsets(self) -> dict[Partition, int]:
        rows = self.db.execute("SELECT topic, partition, next FROM offsets")
        return {Partition(topic, number): offset for topic, number, offset in rows}

    def bookmarks(self) -> dict[Partition, bytes]:
        """A partition's bookmark outlasts its offset, if its topic is made anew."""
        rows = self.db.execute("SELECT topic, partition, content FROM bookmarks")
        return {Partition(topic, number): content for topic, number, content in rows}

    def topic_ids(self) -> dict[str, bytes]:
        """Which topic of each name the offsets belong to."""
        return dict(self.db.execute("SELECT name, id FROM topics"))

    def adopt_topics(self, ids: Mapping[str, bytes]) -> None:
        """Note topics' ids, and forget the offsets of each topic that has been made anew."""
        known = self.topic_ids()
        for name, topic_id in ids.items():
            if known.get(name, topic_id) != topic_id:
                self.db.execute("DELETE FROM offsets WHERE topic = ?", [name])
            self.db.execute("INSERT OR REPLACE INTO topics VALUES (?, ?)", [name, topic_id])

    def _save_rejected(self, records: list[Rejected]) -> None:
        rows = [(*each[:-1], each.value and each.value[:KEPT_VALUE_BYTES]) for each in records]
        self.db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)
        oldest = self.count_rejected() - KEPT_REJECTED
        self.db.execute("DELETE FROM rejected WHERE id <= ?", [oldest])

    def rejected(self, after: int, limit: int) -> dict[int, Rejected]:
        """The rejected records by id, each with no more than the start of its value."""
        rows = self.db.execute(
            "SELECT id, topic, partition, offset, field, cause,"
            " coalesce(substr(value, 1, ?), value)"  # The start of an empty blob is NULL.
            " FROM rejected WHERE id > ? ORDER BY id LIMIT ?",
            [KEPT_VALUE_BYTES, after, limit],
        )
        return {row[0]: Rejected(*row[1:]) for row in rows}

    def count_rejected(self) -> int:
        """Ids count from 1 and the latest is never deleted, so the last id is the count."""
        return self.db.execute("SELECT max(id) FROM rejected").fetchone()[0] or 0

    def _save_receipt(self, idempotency: Idempotency, receipt: Receipt) -> None:
        saved = self.db.execute(
            "INSERT INTO receipts VALUES (NULL, ?, ?, ?, ?, ?)", [*idempotency, *receipt]
        )
        self.db.execute("DELETE FROM receipts WHERE id <= ? - ?", [saved.lastrowid, KEPT_RECEIPTS])

    def receipt(self, idempotency: Idempotency) -> Receipt | None:
        """The receipt of an earlier request with this key, which must have been the same."""
        row = self.db.execute(
            "SELECT digest, accepted, seq, too_old FROM receipts WHERE key = ?", [idempotency.key]
        ).fetchone()
        if row is None:
            return None
        if not idempotency.digest.startswith(row[0]):  # Log format 2 has the body's digest alone.
            raise RequestError(
                Code.IDEMPOTENCY_KEY_REUSED,
                f"the Idempotency-Key {idempotency.key!r} was already used with another body, "
                "mapping or format",
            )
        return Receipt(*row[1:])
