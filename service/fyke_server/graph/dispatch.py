"""Decide which sink gets which record, and owe the outbox those writes.

Invariant: for each query, a sink gets the rows of one step, every change after it, and an `ended`
record if that stops for any reason. So it never has a gap that it is not told of.
Only the sequencer's thread may call a `Dispatch`.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from fyke import Definition, Engine, QueryError, QueryLimitError
from fyke.rows import ChangeBlock, TextBlock
from fyke.rows.row_filter import RowFilter
from fyke_server.config.settings import CHANGES_SINK, DEAD_LETTER_SINK, MIB, Settings, Sink
from fyke_server.graph.catalog import Catalog, Known
from fyke_server.graph.opening import Opening
from fyke_server.storage import records
from fyke_server.storage.entries import Rejected
from fyke_server.storage.outbox import Outbox, Route

logger = logging.getLogger(__name__)


class _Outlet(NamedTuple):
    route: Route
    sieve: RowFilter | None


class Dispatch:
    def __init__(self, outbox: Outbox, settings: Settings) -> None:
        self.outbox, self._settings, self._owe = outbox, settings, outbox.db.owe
        self.on_records: Callable[[str], None] = lambda sink: None
        self._sinks = {sink.name: sink for sink in settings.all_sinks()}
        self._outlets: dict[str, list[_Outlet]] = {}  # By the query's name.
        self._unclaimed: dict[str, list[Route]] = {}  # An earlier run's, by the query's id.
        self.through = outbox.through()
        if self._sinks:
            with outbox.db.transaction():
                for sink in self._sinks.values():
                    outbox.set_since(sink.name, sink.since)
        for route in outbox.routes():
            self._unclaimed.setdefault(route.query_id, []).append(route)
            # A start that lacks the configuration file, perhaps by mistake, must lose nothing.
            if route.sink != CHANGES_SINK:
                self._sinks.setdefault(route.sink, Sink(name=route.sink, on_enter=route.on_enter))
        accounts = outbox.accounts()
        self._failed = {name for name, account in accounts.items() if account.failure}
        self._since = {name: account.since for name, account in accounts.items()}

    def named_by(self, definition: Definition) -> list[Sink]:
        """The sinks of a query. Raises `QueryError` if it names one that is not configured."""
        known = [sink.name for sink in self._settings.sinks]
        if unknown := [name for name in definition.sinks if name not in known]:
            have = ", ".join(known) or "none; declare them in its --config file"
            raise QueryError(f"sinks: there is no sink {unknown[0]!r:.60}; the server has {have}")
        return self._sinks_of(definition)

    def _sinks_of(self, definition: Definition) -> list[Sink]:
        names = dict.fromkeys([*definition.sinks, CHANGES_SINK])
        return [self._sinks[name] for name in names if name in self._sinks.keys() - self._failed]

    def open(
        self, name: str, query_id: str, opening: Opening, changes: Sequence[ChangeBlock], seq: int
    ) -> None:
        """Start a query's routes, with its first rows and its changes from those up to `seq`."""
        for sink in opening.sinks:
            if sink.name in self._failed:
                continue
            route = Route(sink.name, name, query_id, sink.on_enter, self._settings.graph)
            outlet = _Outlet(route, opening.sieves.get(sink.name))
            self._outlets.setdefault(name, []).append(outlet)
            self._owe(partial(self.outbox.add_route, route))
            for rows in () if sink.on_enter else opening.rows:
                self._put(route, records.snapshot(route, opening.seq, rows))
            for block in changes:
                self._put_changes(outlet, block)
            self._reach(seq)

    def forward(self, blocks: Sequence[ChangeBlock], seq: int) -> None:
        """Pass on the changes of the steps up to `seq`, but for those that a replay repeats."""
        if not (blocks := [each for each in blocks if each.query in self._outlets and len(each)]):
            return
        if seq > self.through:
            self.check_backlogs(max(self.through, min(int(b.seqs[0]) for b in blocks) - 1))
        for block in blocks:
            old = int(block.seqs.searchsorted(self.through, "right"))
            for outlet in self._outlets.get(block.query, ()):
                if old and outlet.sieve is not None:
                    outlet.sieve.passing(block.part(0, old))
                self._put_changes(outlet, block.part(old, len(block)) if old else block)
        if seq > self.through:
            self._reach(seq)

    def end(self, name: str, seq: int, reason: str, message: str | None = None) -> None:
        for outlet in self._outlets.pop(name, ()):
            self._end_route(outlet.route, seq, reason, message)

    def put_rejected(self, rejected: Sequence[Rejected]) -> None:
        """Unlike the others, this writes at once, in the transaction of the records' offsets."""
        if rejected and DEAD_LETTER_SINK in self._sinks.keys() - self._failed:
            self.outbox.put(DEAD_LETTER_SINK, "", [records.dead_letters(rejected)])
            self.on_records(DEAD_LETTER_SINK)

    def check_backlogs(self, seq: int) -> None:
        """Fail the sinks that have too much waiting. They have had all up to this step."""
        most = self._settings.sink_backlog_mib
        for name, account in self.outbox.accounts().items():
            if account.bytes > most * MIB and name in self._sinks.keys() - self._failed:
                self._fail(
                    name,
                    seq,
                    f"it gets nothing after seq {seq}, since over {most:,} MiB were waiting; mend "
                    "it or raise --sink-backlog-mib, and restart fyke once it has taken those",
                )

    def resume(self, engine: Engine, name: str, query: Known) -> None:
        """Take up the routes that a query had before a restart, now that it is rebuilt."""
        wanted = {(sink.name, sink.on_enter) for sink in self._sinks_of(query.definition)}
        earlier = self._unclaimed.get(query.query_id, [])
        routes = [route for route in earlier if (route.sink, route.on_enter) in wanted]
        if routes:
            self._unclaimed[query.query_id] = [route for route in earlier if route not in routes]
            entering = [self._sinks[route.sink] for route in routes if route.on_enter]
            try:
                sieves = self._read(engine, name, query, entering).sieves
            except QueryLimitError as error:
                self._outlets[name] = [_Outlet(route, None) for route in routes]
                for sink in entering:
                    seq = max(self.through, engine.seq)
                    self._fail(sink.name, seq, f"it cannot go on with {name!r}: {error}")
            else:
                self._outlets[name] = [_Outlet(route, sieves.get(route.sink)) for route in routes]

    def routes_of(self, name: str) -> list[tuple[str, bool]]:
        """The sinks that a query's changes go to, each with its `on_enter`."""
        return [(each.route.sink, each.route.on_enter) for each in self._outlets.get(name, ())]

    def let_go(self, name: str) -> None:
        """Another member goes on with a query's routes, so its sinks are told nothing."""
        self._outlets.pop(name, None)

    def take_up(self, engine: Engine, name: str, queries: Catalog, routes: list[Route]) -> None:
        """Go on with the routes that another member had for a query, as far as they are wanted."""
        query, self.through = queries[name], engine.seq
        self._unclaimed[query.query_id] = routes
        if query.suspension is None:
            self.resume(engine, name, query)
        self._end_unclaimed(engine, queries)
        if query.suspension is None:
            self._start_missing(engine, name, query)

    def _end_unclaimed(self, engine: Engine, queries: Catalog) -> None:
        while self._unclaimed:
            for route in self._unclaimed.popitem()[1]:
                reason, message = _fate(route, queries)
                seq = self.through if reason == "suspended" else engine.seq
                self._end_route(route, seq, reason, message)

    def reconcile(self, engine: Engine, queries: Catalog) -> None:
        """After a replay, end the routes that lead nowhere, and start those that are missing."""
        self._end_unclaimed(engine, queries)
        for name, account in self.outbox.accounts().items():
            if name in self._failed and 2 * account.bytes < self._settings.sink_backlog_mib * MIB:
                self._failed.remove(name)
                self._owe(partial(self.outbox.set_failure, name, None))
            is_configured = any(sink.name == name for sink in self._settings.all_sinks())
            if not is_configured and (account.records or name in self._sinks):
                logger.warning("the sink %r is not configured, so its records wait", name)
        for name in queries.names():
            if (query := queries[name]).suspension is None:
                self._start_missing(engine, name, query)

    def _start_missing(self, engine: Engine, name: str, query: Known) -> None:
        served = {outlet.route.sink for outlet in self._outlets.get(name, ())}
        for sink in self._sinks_of(query.definition):
            if sink.name not in served:
                try:
                    opening = self._read(engine, name, query, [sink])
                except QueryLimitError as error:
                    self._fail(sink.name, engine.seq, f"it cannot start on {name!r}: {error}")
                else:
                    self.open(name, query.query_id, opening, [], engine.seq)

    def _read(self, engine: Engine, name: str, query: Known, sinks: Sequence[Sink]) -> Opening:
        reader, columns = engine.reader(name) if sinks else None, engine.describe(name).columns
        opening = Opening(sinks, query.definition, columns, reader, self._settings)
        with closing(opening):
            opening.finish()
        return opening

    def _fail(self, sink: str, seq: int, failure: str) -> None:
        fields = {"event": "sink_failed", "sink": sink, "reason": failure}
        logger.error("the sink %r has failed: %s", sink, failure, extra=fields)
        self._failed.add(sink)
        self._owe(partial(self.outbox.set_failure, sink, failure))
        for outlets in self._outlets.values():
            for outlet in [each for each in outlets if each.route.sink == sink]:
                outlets.remove(outlet)
                self._end_route(outlet.route, seq, "sink_failed", failure)

    def _end_route(self, route: Route, seq: int, reason: str, message: str | None) -> None:
        self._owe(partial(self.outbox.remove_route, route))
        if not route.on_enter:
            self._put(route, [records.ended(route, seq, reason, message)])

    def _put_changes(self, outlet: _Outlet, block: TextBlock) -> None:
        route, sieve = outlet
        block = block if sieve is None or not len(block) else sieve.passing(block)
        since = self._since[route.sink]
        for part in [block] if since is None else records.not_before(block, since):
            self._put(route, records.changes(route, part))

    def _put(self, route: Route, parcels: Iterable[bytes]) -> None:
        if parcels := list(parcels):
            self._owe(partial(self.outbox.put, route.sink, route.query, parcels))
            self.on_records(route.sink)

    def _reach(self, seq: int) -> None:
        self.through = max(self.through, seq)
        self._owe(partial(self.outbox.set_through, seq))


def _fate(route: Route, queries: Catalog) -> tuple[str, str | None]:
    """Why a route of an earlier run was not taken up."""
    if route.query not in queries:
        return "dropped", None
    query = queries[route.query]
    if query.query_id != route.query_id:
        return "replaced", None
    if query.suspension is not None:
        return "suspended", query.suspension.reason
    return "sink_changed", "the sink's configuration has changed"
