"""What a graph's state machine needs of its log, its outbox and its snapshots.

A single server and a cluster's replica run the same state machine, and differ only in which
implementations of these three protocols they give it.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from fyke.rows import ChangeBlock
from fyke_server.storage.ledger import Ledger

Entry = bytes | str  # What a log holds: the bytes of a batch of events, or another command as JSON.
Mark = tuple[int, int]  # An entry's position, and a number by which its own log finds or checks it.


class Log(Protocol):
    """A graph's commands in the order in which they are applied, and where its events came from."""

    ledger: Ledger
    volume: int  # The bytes that this process has appended or replayed.

    def transaction(self) -> AbstractContextManager[None]:
        """Keep all of the block's entries and writes to the ledger, or raise and keep none."""

    def append(self, entry: Entry) -> None: ...

    def checkpoint(self) -> tuple[Mark, bytes]:
        """The last entry's mark, and a copy of the ledger if a snapshot has to hold one."""

    def close(self) -> None: ...


class Pause(NamedTuple):
    """A sink has had nothing of a query since step `after`."""

    after: int
    reason: str  # As in an `ended` record.
    message: str | None = None


class Route(NamedTuple):
    """What one sink has been told of one query. The fields are stored in this order."""

    sink: str
    on_enter: bool
    query_id: str = ""
    key: list[str] | None = None  # The columns of the keys that are stored for it, if any are.
    pause: Pause | None = None


class KeyPage(NamedTuple):
    """Names one piece of the keys that are stored for a route."""

    query: str
    sink: str
    number: int


class SinkRecords(NamedTuple):
    """Some records of one query for one sink, as JSON Lines."""

    sink: str
    query: str
    lines: bytes


@dataclass
class Effects:
    """What applying a command has given. None of it may be stored without the rest."""

    seq: int = 0
    changes: Sequence[ChangeBlock] = ()
    queries: set[str] = field(default_factory=set)  # Those that were started, changed or ended.
    suspensions: list[Entry] = field(default_factory=list)  # Their `Suspend` commands.
    records: list[SinkRecords] = field(default_factory=list)
    routes: dict[str, list[Route]] = field(default_factory=dict)  # All routes of these queries.
    key_pages: dict[KeyPage, bytes | None] = field(default_factory=dict)  # None deletes a page.
    sink_failures: dict[str, str | None] = field(default_factory=dict)  # None ends a failure.


class Outbox(Protocol):
    """Where the effects of commands wait until sinks have taken their records."""

    def commit(self, effects: Effects) -> None:
        """Store these after all earlier ones, now or later. A command cannot be refused by now."""

    def put_with_entry(self, records: SinkRecords) -> None:
        """Store records in the log's open transaction. No replay would make them again."""

    def backlog_bytes(self) -> Mapping[str, int]:
        """By sink, the size of the waiting records that count against --sink-backlog-mib."""


class Snapshot(NamedTuple):
    """A graph and its queries as of one entry of the log.

    In one that is being read, `changes` and `ledger` are filled as `graph` is read to its end.
    """

    mark: Mark
    queries: bytes  # The catalog, as JSON.
    graph: Iterable[bytes]
    changes: Iterable[tuple[float, ChangeBlock]]  # Each with the time when it was published.
    ledger: bytes | bytearray


class SnapshotStore(Protocol):
    """One graph's snapshots, by their positions in its log. Any call may raise `OSError`."""

    def positions(self) -> list[int]:
        """The newest first."""

    def size(self, position: int) -> int: ...

    def open(self, position: int) -> AbstractContextManager[Snapshot]:
        """This and the block's reading raise `SnapshotError` if the snapshot is damaged."""

    def put(self, snapshot: Snapshot) -> None:
        """Store it whole, or raise and store nothing."""
