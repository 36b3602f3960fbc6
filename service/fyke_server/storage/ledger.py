"""Where events came from: sources' offsets, their rejected records, and requests' receipts.

These are written in the transaction of the events that they describe. That is what makes a Kafka
record or a retried request count exactly once. They stay when the log's entries are trimmed, so a
single server's snapshot need not hold them.
"""

from collections.abc import Mapping

from fyke_server.errors import Code, RequestError
from fyke_server.storage.database import Database
from fyke_server.storage.entries import Idempotency, Partition, Receipt, Rejected

KEPT_RECEIPTS = 1_000_000  # A retry comes within minutes. This is 15 of them at 1,000 a second.
KEPT_REJECTED = 10_000  # With the start of each value, at most 40 MiB.
KEPT_VALUE_BYTES = 4096


class Ledger:
    """All but `adopt_topics` write in the caller's transaction."""

    def __init__(self, db: Database) -> None:
        self.db = db

    def save_offsets(self, offsets: dict[Partition, int]) -> None:
        if rows := [(*partition, offset) for partition, offset in offsets.items()]:
            self.db.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?)", rows)

    def offsets(self) -> dict[Partition, int]:
        rows = self.db.execute("SELECT topic, partition, next FROM offsets")
        return {Partition(topic, number): offset for topic, number, offset in rows}

    def save_bookmarks(self, bookmarks: dict[Partition, bytes]) -> None:
        if rows := [(*partition, content) for partition, content in bookmarks.items()]:
            self.db.executemany("INSERT OR REPLACE INTO bookmarks VALUES (?, ?, ?)", rows)

    def bookmarks(self) -> dict[Partition, bytes]:
        """A partition's bookmark outlasts its offset, if its topic is made anew."""
        rows = self.db.execute("SELECT topic, partition, content FROM bookmarks")
        return {Partition(topic, number): content for topic, number, content in rows}

    def topic_ids(self) -> dict[str, bytes]:
        """Which topic of each name the offsets belong to."""
        return dict(self.db.execute("SELECT name, id FROM topics"))

    def adopt_topics(self, ids: Mapping[str, bytes]) -> None:
        """Note topics' ids, and forget the offsets of those that had another."""
        known = self.topic_ids()
        if new := [(name, own) for name, own in ids.items() if known.get(name) != own]:
            with self.db.transaction():
                renewed = [(name,) for name, _ in new if name in known]
                self.db.executemany("DELETE FROM offsets WHERE topic = ?", renewed)
                self.db.executemany("INSERT OR REPLACE INTO topics VALUES (?, ?)", new)

    def save_rejected(self, records: list[Rejected]) -> None:
        if records:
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

    def save_receipt(self, idempotency: Idempotency, receipt: Receipt) -> None:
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
        if not idempotency.fits(row[0]):
            raise RequestError(
                Code.IDEMPOTENCY_KEY_REUSED,
                f"the Idempotency-Key {idempotency.key!r} was already used with another body, "
                "mapping or format",
            )
        return Receipt(*row[1:])
