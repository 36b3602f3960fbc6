"""Decide which sink gets which record.

A route is what one sink has been told of one query. `forward` sends a step's changes along the
routes. After anything else, `align` brings a query's routes in line with the catalog: after a
registration, a patch, a suspension, a drop, a restart or a takeover.

Invariant: a `change` sink gets a query's rows at one step, every change after that step, and an
`ended` record if those stop. An `enter` sink gets a key once for each time that it comes to hold.
A route that was paused goes on with a `gap` record. So no sink misses a step without being told.
An `enter` route and its keys last until the query is dropped, even while no definition names it.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from fyke import QueryError, QueryLimitError, limits
from fyke.core import Core
from fyke.rows import ChangeBlock, TextBlock
from fyke.rows.row_filter import RowFilter
from fyke_server.config.settings import CHANGES_SINK, DEAD_LETTER_SINK, MIB, Settings, Sink
from fyke_server.connectors.sinks.records import Envelope, dead_letters, not_before
from fyke_server.definition import Definition
from fyke_server.graph.alert_keys import StoredKeys, extending
from fyke_server.graph.builds import FirstRows, checked_size, key_filter
from fyke_server.graph.catalog import Catalog, Query
from fyke_server.storage.ledger import Rejected
from fyke_server.storage.protocols import Effects, KeyPage, Outbox, Pause, Route, SinkRecords

logger = logging.getLogger(__name__)

_SUSPENDED, _SINK_FAILED = "suspended", "sink_failed"  # The endings after which a route goes on.
_LEFT_OUT = "left_out"  # The pause of an `enter` route whose sink the query no longer names.


def sinks_named(definition: Definition, settings: Settings) -> list[Sink]:
    """The sinks of a query. Raises `QueryError` if it names one that is not configured."""
    known = [sink.name for sink in settings.sinks]
    if unknown := [name for name in definition.sinks if name not in known]:
        have = ", ".join(known) or "none; declare them in its --config file"
        raise QueryError(f"sinks: there is no sink {unknown[0]!r:.60}; the server has {have}")
    return [each for each in settings.all_sinks() if each.name in (*definition.sinks, CHANGES_SINK)]


class Dispatch:
    """Collects its decisions in `effects`, which the state machine commits to the outbox."""

    def __init__(self, engine: Core, queries: Catalog, outbox: Outbox, settings: Settings) -> None:
        self._engine, self._queries = engine, queries
        self._outbox, self._settings = outbox, settings
        self.effects = Effects()
        self.sinks = {sink.name: sink for sink in settings.all_sinks()}
        self.failures: dict[str, str] = {}  # By sink, why it gets no more records.
        self.is_attached = True  # False while a recovery repeats steps that sinks already have.
        self.through = 0  # After a recovery, the last step that sinks are known to have had.
        self.routes: dict[str, dict[str, Route]] = {}  # By query, and then by sink.
        self._stored: dict[tuple[str, str], StoredKeys] = {}  # By query and sink.
        self._filters: dict[str, RowFilter] = {}  # Of each query that has a live `enter` route.

    def sinks_of(self, definition: Definition) -> list[Sink]:
        names = dict.fromkeys([*definition.sinks, CHANGES_SINK])
        return [self.sinks[name] for name in names if name in self.sinks]

    def load(self, routes: Mapping[str, Sequence[Route]], pages: Mapping[KeyPage, bytes]) -> None:
        """Go on with some queries' stored routes and keys, which are as of the latest step."""
        by_route: dict[tuple[str, str], dict[int, bytes]] = defaultdict(dict)
        for (name, sink, number), content in pages.items():
            by_route[name, sink][number] = content
        for name, stored in routes.items():
            self.routes[name] = {route.sink: route for route in stored}
            for sink in self.routes[name]:
                self._stored[name, sink] = StoredKeys(name, sink, by_route[name, sink])

    def unload(self, name: str) -> dict[KeyPage, bytes]:
        """Forget a query that another process goes on with, and return its stored keys."""
        self._filters.pop(name, None)
        stored = [self._stored.pop((name, sink)) for sink in self.routes.pop(name, ())]
        return {page: content for keys in stored for page, content in keys.pages().items()}

    def count_keys(self, name: str, *, may_refuse: bool = False) -> None:
        """Make sure that a query has a key filter just if it has a live `enter` route."""
        sinks = [route.sink for route in self._live(name) if route.on_enter]
        if not sinks:
            self._filters.pop(name, None)
        elif name not in self._filters and self._queries[name].is_running:
            try:
                self._count_on(name, self._read(name, [Sink(name="", on_enter=True)]))
            except QueryLimitError as error:
                if may_refuse:
                    raise
                for sink in sinks:
                    self._fail(sink, self._engine.seq, f"it cannot go on with {name!r}: {error}")

    def forward(self, blocks: Sequence[ChangeBlock]) -> None:
        if not (blocks := [block for block in blocks if block.query in self.routes and len(block)]):
            return
        self.check_backlogs(min(int(block.seqs[0]) for block in blocks) - 1)
        for block in blocks:
            name, keys = block.query, self._filters.get(block.query)
            entering, journal = (keys.passing(block), keys.journal()) if keys else (block, b"")
            for route in self._live(name):
                self._put_changes(name, route, entering if route.on_enter else block)
                if keys and journal and route.on_enter:
                    self.effects.key_pages |= self._stored[name, route.sink].extend(journal, keys)

    def align(
        self, name: str, first_rows: FirstRows | None = None, *, may_refuse: bool = False
    ) -> None:
        """End, pause or start a query's routes. `first_rows` are those of a build, if any.

        A sink fails if the rows for it are past a limit. That silences its other queries too, so
        a caller that can suspend this query instead says `may_refuse`, and gets `QueryLimitError`.
        """
        query = self._queries.get(name)
        if not self.is_attached or (query and query.is_away):
            return
        sinks = self.sinks_of(query.definition) if query else []
        for route in self._live(name):
            if ending := self._ending(route, query, sinks):
                self._pause(name, route, ending)
        earlier = dict(self.routes.get(name, {}))
        live = {route.sink for route in self._live(name)}
        if query and (idle := [sink for sink in sinks if sink.name not in live]):
            self._start(name, query, idle, earlier, first_rows, may_refuse)
        for sink in earlier.keys() - {sink.name for sink in sinks}:
            if query and earlier[sink].on_enter:
                self._leave_out(name, earlier[sink])
            else:
                self._remove(name, sink)
        self.count_keys(name, may_refuse=may_refuse)

    def put_rejected(self, rejected: Sequence[Rejected]) -> None:
        if DEAD_LETTER_SINK in self.sinks and DEAD_LETTER_SINK not in self.failures:
            self._outbox.put_with_entry(SinkRecords(DEAD_LETTER_SINK, "", dead_letters(rejected)))

    def check_backlogs(self, seq: int) -> None:
        """Fail the sinks that have too much waiting. They have had every step up to `seq`."""
        most = self._settings.sink_backlog_mib
        for sink, size in self._outbox.backlog_bytes().items():
            if size > most * MIB and sink in self.sinks and sink not in self.failures:
                self._fail(
                    sink,
                    seq,
                    f"it gets nothing after seq {seq}, since over {most:,} MiB were waiting; mend "
                    "it or raise --sink-backlog-mib, and restart fyke once it has taken those",
                )

    def forgive(self, sink: str) -> None:
        """End a sink's failure. `align` then starts its routes again."""
        del self.failures[sink]
        self.effects.sink_failures[sink] = None

    def _live(self, name: str) -> list[Route]:
        return [route for route in self.routes.get(name, {}).values() if route.pause is None]

    def _ending(self, route: Route, query: Query | None, sinks: Sequence[Sink]) -> Pause | None:
        """Why a live route cannot go on, if it cannot."""
        seq = self._engine.seq
        if query is None or query.query_id != route.query_id:
            return Pause(seq, "replaced" if query else "dropped")
        if pause := self._pause_of(query, route.sink):
            return pause
        if (route.sink, route.on_enter) not in [(sink.name, sink.on_enter) for sink in sinks] or (
            route.on_enter and route.key != query.key
        ):
            return Pause(seq, "sink_changed", "the sink's configuration has changed")
        return None

    def _pause_of(self, query: Query, sink: str) -> Pause | None:
        if suspension := query.suspension:
            after = self.through if suspension.through is None else suspension.through
            return Pause(after, _SUSPENDED, suspension.reason)
        if failure := self.failures.get(sink):
            return Pause(self._engine.seq, _SINK_FAILED, failure)
        return None

    def _start(
        self,
        name: str,
        query: Query,
        sinks: Sequence[Sink],
        earlier: Mapping[str, Route],
        first_rows: FirstRows | None,
        may_refuse: bool,
    ) -> None:
        """Start the routes to these sinks, or keep them paused if they cannot start."""
        previous = {sink.name: earlier.get(sink.name) or _stand_in(sink, earlier) for sink in sinks}
        if ready := [sink for sink in sinks if not self._pause_of(query, sink.name)]:
            try:
                self._open(name, ready, previous, first_rows or self._read(name, ready))
            except QueryLimitError as error:
                if may_refuse:
                    raise
                for sink in ready:
                    self._fail(sink.name, self._engine.seq, f"it cannot start on {name!r}: {error}")
        for sink in sinks:
            if pause := self._pause_of(query, sink.name):
                route = earlier.get(sink.name) or Route(sink.name, sink.on_enter)
                if gap := _gap_of(route):
                    pause = pause._replace(after=gap.after) if is_left_out(route) else gap
                self._save(name, route._replace(query_id=query.query_id, pause=pause))

    def _open(
        self,
        name: str,
        sinks: Sequence[Sink],
        previous: Mapping[str, Route | None],
        first: FirstRows,
    ) -> None:
        """Send each sink its gap, if it has one, and then what it lacks of the query's rows.

        If a limit is passed, that is before anything has been sent or stored.
        """
        query, seq, clock = self._queries[name], self._engine.seq, self._engine.clock
        envelope = Envelope(self._settings.graph, name, query.query_id)
        first = first if first.key == query.key else self._read(name, sinks)
        entering, keys = self._count_on(name, first)
        alerts = {
            sink.name: self._new_rows(name, previous[sink.name], keys)
            for sink in sinks
            if sink.on_enter
        }
        for sink in sinks:
            route = Route(
                sink.name, sink.on_enter, query.query_id, query.key if sink.on_enter else None
            )
            self._save(name, route)
            self.effects.key_pages |= self._stored[name, sink.name].replace(
                keys if sink.on_enter else b""
            )
            if gap := _gap_of(previous[sink.name]):
                self._put(name, route, envelope.gap(gap, seq if sink.on_enter else first.seq))
            if (new_rows := alerts.get(sink.name)) is None:
                for rows in () if sink.on_enter else first.rows:
                    self._put(name, route, envelope.snapshot(rows, first.seq))
                for changes in entering if sink.on_enter else first.changes:
                    self._put_changes(name, route, changes)
            elif clock is None or not isinstance(sink.since, int) or clock >= sink.since:
                for rows in new_rows:
                    self._put(name, route, envelope.rows_as_changes(rows, seq, clock))

    def _count_on(self, name: str, first: FirstRows) -> tuple[list[TextBlock], bytes]:
        """Count keys on from the first rows. Return the changes that entered, and all keys now."""
        if first.keys is None:
            return [], b""
        self._filters[name] = first.keys
        return [*map(first.keys.passing, first.changes)], first.keys.journal(restart=True)

    def _new_rows(self, name: str, previous: Route | None, keys: bytes) -> list[TextBlock] | None:
        """A row for each of the `keys`, which hold now, that an earlier route has not had.

        Keys are compared on the columns that both have. With none in common, they are compared by
        position if they are equally long, and otherwise all are new. None if the rows that are
        already there are not to alert.
        """
        query = self._queries[name]
        known = key_filter(query, query.key)
        if previous and previous.key is not None:
            shared = [column for column in query.key if column in previous.key]
            stored = self._stored[name, previous.sink]
            if shared:
                had = stored.holding(previous.key, shared)
                known.learn(had if shared == query.key else extending(keys, query.key, had, shared))
            elif previous.query_id == query.query_id and not _gap_of(previous):
                return None  # A patch of the key: the rows are those that the sink has followed.
            elif len(previous.key) == len(query.key):
                known.learn(stored.holding(previous.key, previous.key))
        elif not (previous and previous.on_enter and _gap_of(previous)):
            return None  # After a gap with no stored keys, though, repeat rather than miss.
        found, size = [], 0
        with self._engine.reader(name) as reader:
            while not reader.done:
                found.append(known.new_keys(reader.read(limits.MATCHES_PER_SLICE)))
                size = checked_size(size, found[-1], self._settings)
        return found

    def _read(self, name: str, sinks: Sequence[Sink]) -> FirstRows:
        first = FirstRows(self._engine.reader(name), self._queries[name], sinks, self._settings)
        first.finish()
        return first

    def _fail(self, sink: str, seq: int, failure: str) -> None:
        fields = {"event": "sink_failed", "sink": sink, "reason": failure}
        logger.error("the sink %r has failed: %s", sink, failure, extra=fields)
        self.failures[sink] = self.effects.sink_failures[sink] = failure
        for name, routes in self.routes.items():
            if sink in routes and routes[sink].pause is None:
                self._pause(name, routes[sink], Pause(seq, _SINK_FAILED, failure))

    def _pause(self, name: str, route: Route, pause: Pause) -> None:
        if not route.on_enter:
            self._put(
                name, route, Envelope(self._settings.graph, name, route.query_id).ended(pause)
            )
        self._save(name, route._replace(pause=pause))

    def _leave_out(self, name: str, route: Route) -> None:
        if route.pause and not is_left_out(route):
            pause = Pause(route.pause.after, _LEFT_OUT, "the query did not name this sink")
            self._save(name, route._replace(pause=pause))

    def _save(self, name: str, route: Route) -> None:
        routes = self.routes.setdefault(name, {})
        if routes.get(route.sink) != route:
            routes[route.sink] = route
            self._stored.setdefault((name, route.sink), StoredKeys(name, route.sink))
            self.effects.routes[name] = list(routes.values())

    def _remove(self, name: str, sink: str) -> None:
        del self.routes[name][sink]
        self.effects.key_pages |= self._stored.pop((name, sink)).replace(b"")
        self.effects.routes[name] = list(self.routes[name].values())
        if not self.routes[name]:
            del self.routes[name]

    def _put_changes(self, name: str, route: Route, changes: TextBlock) -> None:
        envelope = Envelope(self._settings.graph, name, route.query_id)
        since = self.sinks[route.sink].since if route.sink in self.sinks else None
        for part in not_before(changes, since) if isinstance(since, int) else [changes]:
            self._put(name, route, envelope.changes(part))

    def _put(self, name: str, route: Route, batches: Iterable[bytes]) -> None:
        self.effects.records += (SinkRecords(route.sink, name, lines) for lines in batches)


def _gap_of(route: Route | None) -> Pause | None:
    """A route's pause, if its sink has missed steps because of it."""
    pause = route.pause if route else None
    return pause if pause and pause.reason in (_SUSPENDED, _SINK_FAILED, _LEFT_OUT) else None


def is_left_out(route: Route) -> bool:
    return route.pause is not None and route.pause.reason == _LEFT_OUT


def _stand_in(sink: Sink, routes: Mapping[str, Route]) -> Route | None:
    """The route from which a sink that is new to a query's name goes on, if there is one.

    The best is one that the query still had, then an `enter` one, and then one that missed no step.
    """
    return max(
        (route for route in routes.values() if sink.on_enter or not is_left_out(route)),
        key=lambda route: (not is_left_out(route), route.on_enter, not _gap_of(route)),
        default=None,
    )
