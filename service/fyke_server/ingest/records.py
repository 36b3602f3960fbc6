"""Records from a topic or a file, still undecoded, and the fingerprint that identifies one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Records:
    """Consecutive records of one partition or file. Only Kafka's have keys and times."""

    origin: str
    numbers: Sequence[int]  # Each record's line in its file, or its offset in its partition.
    values: Sequence[bytes | None]
    topic: str | None = None
    keys: Sequence[bytes | None] = ()
    times: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> "Records":
        rows = slice(start, stop)
        numbers, values = self.numbers[rows], self.values[rows]
        return Records(self.origin, numbers, values, self.topic, self.keys[rows], self.times[rows])

    def context(self, wanted: set[str]) -> dict[str, Sequence[Any]]:
        """Return the `wanted` ones of Kafka's fields `$key`, `$topic` and `$timestamp`."""
        found: dict[str, Sequence[Any]] = {"$timestamp": self.times}
        found["$topic"] = [self.topic] * len(self)
        if "$key" in wanted:
            found["$key"] = [key and key.decode(errors="backslashreplace") for key in self.keys]
        return {name: found[name] for name in wanted & found.keys()} if self.topic else {}


class Fingerprint(NamedTuple):
    """Tells a record of Kafka's from another that has taken its offset."""

    offset: int
    leader_epoch: int  # Negative if it is not known.
    timestamp: int  # Likewise.
    checksum: int

    def is_same_record(self, other: "Fingerprint") -> bool:
        return self._replace(leader_epoch=other.leader_epoch) == other
