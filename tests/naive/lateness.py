"""Hold records back by a lateness, straight from the definition, where none is left unread."""

from typing import NamedTuple

BEFORE_ALL = float("-inf")


class Record(NamedTuple):
    partition: int
    offset: int
    key: object  # Its key in Kafka, or else the edge that it writes.
    only_adds: bool  # It has no key in Kafka, and is an insert with a `ts` and no id.
    ts: int | None


class Holder:
    def __init__(self, lateness: int) -> None:
        self.lateness = lateness
        self.arrived: list[Record] = []
        self.held: dict[Record, float] = {}  # With the time by which each sorts.

    def add(self, record: Record) -> None:
        self.arrived.append(record)
        ahead = [
            time
            for other, time in self.held.items()
            if (other.partition, other.key) == (record.partition, record.key)
            and not (other.only_adds and record.only_adds)
        ]
        own = self._latest({record.partition}) if record.ts is None else record.ts
        self.held[record] = max([own, *ahead])

    def release(self, *, is_idle: bool) -> list[Record]:
        limit = self._latest({own.partition for own in self.arrived}) - self.lateness
        due = [record for record, time in self.held.items() if is_idle or time <= limit]
        due.sort(key=lambda record: (self.held[record], record.partition, record.offset))
        for record in due:
            del self.held[record]
        return due

    def _latest(self, partitions: set[int]) -> float:
        times = [own.ts for own in self.arrived if own.partition in partitions]
        return max((ts for ts in times if ts is not None), default=BEFORE_ALL)
