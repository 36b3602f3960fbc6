"""What the log holds. Applying its entries in order rebuilds the graph and the queries."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from msgspec import Struct

from fyke import EventBatch


class Registered(Struct, frozen=True, tag="registered"):
    """A query went live, in place of any other of that name."""

    name: str
    query_id: str
    definition: dict[str, Any]


class Amended(Struct, frozen=True, tag="amended"):
    """A step gave some of a query's parameters new values."""

    name: str
    params: dict[str, Any]


class Dropped(Struct, frozen=True, tag="dropped"):
    name: str


class Suspended(Struct, frozen=True, tag="suspended"):
    """A query went past a limit. Its last figures are here, since they are not counted again."""

    name: str
    reason: str
    columns: list[str]
    added: int
    removed: int
    seconds: float
    late_edges: int = 0
    failed_evaluations: int = 0
    warnings: list[str] = []
    through: int | None = None  # Its last step. Without one, a replay does not rebuild it.


class Retained(Struct, frozen=True, tag="retained"):
    """A step set how long edges are kept, by type."""

    retention: dict[str, str]


class Pruned(Struct, frozen=True, tag="pruned"):
    """A step deleted the edges that were past this shorter retention, and the next ended it."""

    retention: dict[str, str]


QueryEntry = Registered | Amended | Dropped | Suspended
Command = QueryEntry | Retained | Pruned
Entry = EventBatch | Command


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

    def fits(self, other: bytes) -> bool:
        """Logs may also hold digests of the body alone. Those fit any way of reading it."""
        shorter, longer = sorted((self.digest, other), key=len)
        return longer.startswith(shorter)


class Receipt(NamedTuple):
    """How many steps a delivery had, and the `seq` of its last."""

    accepted: int
    seq: int
    too_old: int = 0  # Its edges that were past the retention when they came.


@dataclass(frozen=True)
class Delivery:
    """Events, with all that must reach the disk together with them or not at all."""

    events: EventBatch
    idempotency: Idempotency | None = None
    offsets: dict[Partition, int] = field(default_factory=dict)  # Each one's next record to read.
    rejected: list[Rejected] = field(default_factory=list)
    # What else the source must know of those partitions, in the form of `sources/bookmarks.py`.
    bookmarks: dict[Partition, bytes] = field(default_factory=dict)
