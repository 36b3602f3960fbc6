"""A replica's stand-ins for the log and the outbox, whose contents a cluster keeps in Kafka."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from fyke import EventBatch
from fyke_server.hosts.cluster.outputs import Packed
from fyke_server.storage.database import Database
from fyke_server.storage.entries import Entry
from fyke_server.storage.log import ENTRY_BYTES, Log
from fyke_server.storage.outbox import Outbox, Route


class MemoryLog(Log):
    """It keeps no entries, and its ledger in memory. Snapshots have the `image` of that."""

    def __init__(self, image: bytes | None = None) -> None:
        self.db, self.volume = Database.in_memory(image), 0

    def close(self) -> None:
        self.db.close()

    def transaction(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return self.db.transaction()

    def append(self, entry: Entry) -> None:
        self.volume += ENTRY_BYTES + (len(entry.to_bytes()) if isinstance(entry, EventBatch) else 0)


class Tray(Outbox):
    """Hands each parcel on at once. Routes are committed with their queries' standings."""

    def __init__(self, db: Database, graph: str, take: Callable[[Packed], None]) -> None:
        super().__init__(db, graph)
        self._take = take
        self.failures: dict[str, str | None] = {}  # Not in the ledger, which other members load.

    def put(self, sink: str, key: str, parcels: Iterable[bytes]) -> None:
        for lines in parcels:
            self._take(Packed(sink, key, lines))

    def add_route(self, route: Route) -> None:
        pass

    def set_through(self, seq: int) -> None:
        pass

    def set_failure(self, sink: str, failure: str | None) -> None:
        self.failures[sink] = failure
