"""What a graph's log topic holds: requests, which each replica settles in the same way.

Nothing in a replay depends on the wall clock, on a member's limits, or on the queries that it runs.
"""

from typing import Any

import msgspec
from msgspec import Struct

from fyke_server.storage.entries import Delivery, Idempotency, Partition, Rejected


class Deliver(Struct, array_like=True):
    events: bytes
    idempotency: Idempotency | None
    offsets: list[tuple[Partition, int]]
    rejected: list[Rejected]
    bookmarks: list[tuple[Partition, bytes]] = []

    @classmethod
    def of(cls, delivery: Delivery) -> "Deliver":
        offsets, bookmarks = list(delivery.offsets.items()), list(delivery.bookmarks.items())
        events = delivery.events.to_bytes()
        return cls(events, delivery.idempotency, offsets, delivery.rejected, bookmarks)


class Register(Struct, tag=True):
    name: str
    query_id: str
    definition: dict[str, Any]
    may_replace: bool
    revives: str | None = None  # The id of a suspended query, which only its owner knows to be so.


class Amend(Struct, tag=True):
    """It counts only while the query still has this id and this definition."""

    name: str
    query_id: str
    definition: dict[str, Any]
    params: dict[str, Any]


class Drop(Struct, tag=True):
    name: str


class Retain(Struct, tag=True):
    """Unless it `may_delete`, it is refused where edges are past it. Format 1 lacks that field."""

    retention: dict[str, str]
    may_delete: bool = True


class Prune(Struct, tag=True):
    """Delete what is past a `shorter` retention. It counts only while the graph has the other."""

    shorter: dict[str, str]
    retention: dict[str, str]


class AdoptTopics(Struct, tag=True):
    ids: dict[str, bytes]


Command = Register | Amend | Drop | Retain | Prune | AdoptTopics
Entry = Deliver | Command

_commands = msgspec.json.Decoder[Command](Command)
_deliveries = msgspec.msgpack.Decoder(Deliver)


def encode(entry: Entry) -> bytes:
    """A command is JSON, since a parameter may be an integer of any size."""
    return (
        msgspec.msgpack.encode(entry) if isinstance(entry, Deliver) else msgspec.json.encode(entry)
    )


def decode(content: bytes) -> Entry:
    return _commands.decode(content) if content.startswith(b"{") else _deliveries.decode(content)
