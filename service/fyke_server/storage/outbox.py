"""The records that sinks have yet to take, in the log's file.

A parcel is some records of one query, as JSON Lines. It is committed before it is sent, so its
content and its id are the same in every attempt. Every step up to `through` has had its records put
here, so a replay of those steps adds none. All write in the caller's transaction.
"""

import secrets
import time
import zlib
from collections.abc import Iterable
from typing import Literal, NamedTuple

from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.database import Database


class Route(NamedTuple):
    """A sink has had a query's first rows, and is due its changes."""

    sink: str
    query: str
    query_id: str
    on_enter: bool
    graph: str = DEFAULT_GRAPH


class Account(NamedTuple):
    since: int | None
    failure: str | None
    records: int
    bytes: int


class Outbox:
    def __init__(self, db: Database, graph: str = DEFAULT_GRAPH) -> None:
        self.db, self._graph = db, graph

    def change_sender(self) -> None:
        self.db.execute("UPDATE sender SET id = ?", [secrets.token_hex(8)])

    def through(self) -> int:
        return int(self.db.execute("SELECT through FROM sender").fetchone()[0])

    def set_through(self, seq: int) -> None:
        self.db.execute("UPDATE sender SET through = max(through, ?)", [seq])

    def accounts(self) -> dict[str, Account]:
        rows = self.db.execute("SELECT name, since, failure, records - sent, bytes FROM sinks")
        return {row[0]: Account(*row[1:]) for row in rows}

    def set_since(self, sink: str, since: int | Literal["now"] | None) -> None:
        """Open an account if the sink has none. "now" is when that was first done."""
        now = time.time_ns() // 1_000_000
        self.db.execute("INSERT OR IGNORE INTO sinks (name, first_seen) VALUES (?, ?)", [sink, now])
        self.db.execute(
            "UPDATE sinks SET since = iif(?1 = 'now', first_seen, ?1)"
            " WHERE name = ?2 AND since IS NOT iif(?1 = 'now', first_seen, ?1)",
            [since, sink],
        )

    def first_seen(self) -> list[tuple[str, int]]:
        return self.db.execute("SELECT name, first_seen FROM sinks").fetchall()

    def set_failure(self, sink: str, failure: str | None) -> None:
        self.db.execute("UPDATE sinks SET failure = ? WHERE name = ?", [failure, sink])

    def routes(self) -> list[Route]:
        rows = self.db.execute("SELECT * FROM routes")
        return [
            Route(sink, name, own, bool(enters), self._graph) for sink, name, own, enters in rows
        ]

    def add_route(self, route: Route) -> None:
        self.db.execute("INSERT INTO routes VALUES (?, ?, ?, ?)", route[:-1])

    def remove_route(self, route: Route) -> None:
        self.db.execute(
            "DELETE FROM routes WHERE sink = ? AND query_id = ?", [route.sink, route.query_id]
        )

    def put(self, sink: str, key: str, parcels: Iterable[bytes]) -> None:
        for lines in parcels:
            records = lines.count(b"\n")
            self.db.execute(
                "INSERT INTO parcels VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                [sink, secrets.token_hex(12), key, records, zlib.crc32(lines), lines],
            )
            self.db.execute(
                "UPDATE sinks SET records = records + ?, bytes = bytes + ? WHERE name = ?",
                [records, len(lines), sink],
            )
