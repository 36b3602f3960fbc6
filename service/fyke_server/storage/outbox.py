"""The records that sinks have yet to take, in the log's file.

A parcel is some records of one query, as JSON Lines. It is committed before it is sent, so its
content and its id are the same in every attempt. Every step up to `through` has had its records put
here, so a replay of those steps adds none. All but `acknowledge` write in the caller's transaction.
"""

import secrets
import time
import zlib
from collections.abc import Iterable
from typing import Literal, NamedTuple

from fyke_server.config.settings import MIB
from fyke_server.graphs import DEFAULT_GRAPH
from fyke_server.storage.database import Database

_READ_BYTES = 2 * MIB
_READ_PARCELS = 1000


class Parcel(NamedTuple):
    position: int
    id: str
    key: str  # Records of one key must stay in order.
    lines: bytes


class Place(NamedTuple):
    """A sink has all the parcels before `position`, and `sent` records of that one."""

    position: int
    sent: int = 0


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

    def sender(self) -> str:
        """Tells this outbox from any other, such as its copy in a backup."""
        return str(self.db.execute("SELECT id FROM sender").fetchone()[0])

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

    def place(self, sink: str) -> Place:
        row = self.db.execute(
            "SELECT position, sent FROM parcels JOIN sinks ON sink = name"
            " WHERE sink = ? ORDER BY position LIMIT 1",
            [sink],
        ).fetchone()
        return Place(*row) if row else Place(0)

    def has(self, position: int, parcel_id: str) -> bool:
        query = "SELECT 1 FROM parcels WHERE position = ? AND id = ?"
        return self.db.execute(query, [position, parcel_id]).fetchone() is not None

    def parcels(self, sink: str, first: int) -> list[Parcel]:
        """The next few, from a position on."""
        found: list[Parcel] = []
        size = 0
        with self.db.reading():
            rows = self.db.execute(
                "SELECT position, id, key, lines, checksum FROM parcels"
                " WHERE sink = ? AND position >= ? ORDER BY position LIMIT ?",
                [sink, first, _READ_PARCELS],
            )
            while size < _READ_BYTES and (row := rows.fetchone()):
                found.append(parcel := Parcel(*row[:-1]))
                size += len(parcel.lines)
                if zlib.crc32(parcel.lines) != row[-1]:
                    raise ValueError(f"parcel {parcel.position} does not match its checksum")
            rows.close()
        return found

    def check(self) -> None:
        """Raise `DamageError` unless every parcel can be read."""
        with self.db.reading():
            for sink in self.accounts():
                first = 0
                while found := self.parcels(sink, first):
                    first = found[-1].position + 1

    def acknowledge(self, sink: str, place: Place) -> None:
        taken = "FROM parcels WHERE sink = ? AND position < ?"
        with self.db.transaction():
            records, size = self.db.execute(
                f"SELECT total(records), total(length(lines)) {taken}", [sink, place.position]
            ).fetchone()
            self.db.execute(f"DELETE {taken}", [sink, place.position])
            self.db.execute(
                "UPDATE sinks SET records = records - ?, bytes = bytes - ?, sent = ?"
                " WHERE name = ?",
                [int(records), int(size), place.sent, sink],
            )
