"""A single server's outbox: the effects of commands, in tables of the log's own file.

Records are committed before they are sent, so their content and their ids are the same in every
attempt. `backlog.py` reads them. If the disk refuses some effects, they go first in the next
transaction that succeeds. So a crash can lose only the effects of the log's last entry.
"""

import secrets
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import msgspec

from fyke_server.config.settings import Sink
from fyke_server.storage.database import FORMAT_VERSION
from fyke_server.storage.log import SqliteLog
from fyke_server.storage.protocols import Effects, KeyPage, Pause, Route, SinkRecords

_decode_state = msgspec.json.Decoder(tuple[list[str] | None, Pause | None]).decode


class Account(NamedTuple):
    """What is stored about a sink, whether or not it is still configured."""

    first_seen: int  # Unix milliseconds, as is `since`.
    since: int | None
    failure: str | None
    records: int  # Those that wait, and their size.
    bytes: int


class SqliteOutbox:
    def __init__(self, log: SqliteLog) -> None:
        self._log, self._db = log, log.ledger.db
        self.on_records: Callable[[str], None] = lambda sink: None

    def commit(self, effects: Effects) -> None:
        is_empty = not (effects.records or effects.routes or effects.key_pages)
        if not is_empty or effects.suspensions or effects.sink_failures:
            self._db.defer(partial(self._write, effects))
        if self._db.version == FORMAT_VERSION:  # A start upgrades the file once it is accepted.
            self._db.flush()

    def put_with_entry(self, records: SinkRecords) -> None:
        sink, query, lines = records
        count = lines.count(b"\n")
        self._db.execute(
            "INSERT INTO parcels VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            [sink, secrets.token_hex(12), query, count, zlib.crc32(lines), lines],
        )
        self._db.execute(
            "UPDATE sinks SET records = records + ?, bytes = bytes + ? WHERE name = ?",
            [count, len(lines), sink],
        )
        self.on_records(sink)

    def backlog_bytes(self) -> dict[str, int]:
        return dict(self._db.execute("SELECT name, bytes FROM sinks"))

    def through(self) -> int:
        """The last step whose effects are stored. Later ones had none, or have lost them."""
        return int(self._db.execute("SELECT through FROM sender").fetchone()[0])

    def accounts(self) -> dict[str, Account]:
        query = "SELECT name, first_seen, since, failure, records - sent, bytes FROM sinks"
        return {row[0]: Account(*row[1:]) for row in self._db.execute(query)}

    def open_accounts(self, sinks: Iterable[Sink]) -> None:
        """Store each sink's `since`, where "now" is when its account was opened."""
        now = time.time_ns() // 1_000_000
        if rows := [(sink.name, now, sink.since) for sink in sinks]:
            with self._db.transaction():
                self._db.executemany(
                    "INSERT INTO sinks (name, first_seen, since)"
                    " VALUES (?1, ?2, iif(?3 = 'now', ?2, ?3)) ON CONFLICT (name)"
                    " DO UPDATE SET since = iif(?3 = 'now', first_seen, ?3)"
                    " WHERE since IS NOT iif(?3 = 'now', first_seen, ?3)",
                    rows,
                )

    def routes(self) -> dict[str, list[Route]]:
        """By query. In a file that has not been upgraded yet, a route lacks its last column."""
        routes = defaultdict(list)
        for sink, query, query_id, on_enter, *state in self._db.execute("SELECT * FROM routes"):
            rest = _decode_state(state[0]) if state else (None, None)
            routes[query].append(Route(sink, bool(on_enter), query_id, *rest))
        return dict(routes)

    def key_pages(self) -> dict[KeyPage, bytes]:
        rows = self._db.execute("SELECT * FROM key_pages") if self._db.version >= 4 else ()
        return {KeyPage(*row[:-1]): row[-1] for row in rows}

    def _write(self, effects: Effects) -> None:
        execute = self._db.execute
        for entry in effects.suspensions:
            self._log.append(entry)
        for records in effects.records:
            self.put_with_entry(records)
        for query, routes in effects.routes.items():
            execute("DELETE FROM routes WHERE query = ?", [query])
            for route in routes:
                state = msgspec.json.encode((route.key, route.pause)).decode()
                row = route.sink, query, route.query_id, route.on_enter, state
                execute("INSERT INTO routes VALUES (?, ?, ?, ?, ?)", row)
        for page, content in effects.key_pages.items():
            if content is None:
                execute("DELETE FROM key_pages WHERE (query, sink, number) = (?, ?, ?)", page)
            else:
                execute("INSERT OR REPLACE INTO key_pages VALUES (?, ?, ?, ?)", [*page, content])
        for sink, failure in effects.sink_failures.items():
            execute("UPDATE sinks SET failure = ? WHERE name = ?", [failure, sink])
        execute("UPDATE sender SET through = max(through, ?)", [effects.seq])
