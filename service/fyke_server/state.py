"""All that the log describes: the graph, the queries and their recent changes.

Each write is logged, then applied, then published, so nobody hears of what a crash could undo.
A write that is refused has changed nothing. Only the sequencer's thread may call a `State`.
"""

import itertools
import logging
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

from fyke import Definition, Engine, EventBatch, warm_up
from fyke.errors import QueryConflictError, QueryLimitError, UnknownQueryError
from fyke.query import QueryInfo, RowReader
from fyke.registration import Registration
from fyke.rows import ChangeBlock
from fyke.witness import WitnessSearch
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.storage.entries import (
    Amended,
    Command,
    Delivery,
    Dropped,
    Entry,
    Receipt,
    Registered,
    Retained,
    Suspended,
)
from fyke_server.storage.history import Feed, History
from fyke_server.storage.log import Log

logger = logging.getLogger(__name__)

_REPLAY_BATCH_BYTES = 256 * 1024  # Enough to make the engine's cost for each call negligible.
_REPLAY_REPORT_SECONDS = 2  # A short replay stays silent, and a long one does not look stuck.
# Starts the name of a query that is not logged. With its slashes, no route can name it.
_TEMPORARY = "/v1/subscribe#"
# What a suspension keeps of a query's description.
_FIGURES = (
    "columns",
    "added",
    "removed",
    "seconds",
    "late_edges",
    "failed_evaluations",
    "warnings",
)


@dataclass(frozen=True)
class _Query:
    query_id: str
    definition: Definition
    suspension: Suspended | None = None  # Once this is set, the engine no longer has the query.


@dataclass(frozen=True)
class Description:
    query_id: str
    info: QueryInfo


class State:
    def __init__(self, engine: Engine, log: Log, history: History) -> None:
        self.engine = engine
        self.log = log
        self.history = history
        self._queries: dict[str, _Query] = {}
        self._temporary: set[str] = set()
        self._temporary_numbers = itertools.count(1)

    def deliver(self, deliveries: Sequence[Delivery]) -> list[Receipt | RequestError]:
        """Commit and apply deliveries together. Return each one's receipt, or its refusal."""
        outcomes: list[Receipt | RequestError] = []
        fresh = []
        seq = self.engine.seq
        with self.log.transaction():
            for delivery in deliveries:
                outcome = self._earlier_outcome(delivery)
                if outcome is None:
                    seq += len(delivery.events)
                    outcome = Receipt(len(delivery.events), seq)
                    self._save_provenance(delivery, outcome)
                    fresh.append(delivery.events)
                outcomes.append(outcome)
            events = EventBatch.concat(fresh)
            if len(events):
                self.log.append(events)
        if len(events):
            self._publish(self.engine.advance(events))
        return outcomes

    def retain(self, retention: Mapping[str, str]) -> bool:
        """Set the retention in a step, unless that would change nothing. Say whether it did."""
        texts = self.engine.check_retention(retention).texts()
        if texts == self.engine.retention:
            return False
        self._commit(Retained(texts))
        self._publish(self.engine.advance_retention(texts))
        return True

    def is_live(self, name: str, definition: Definition, *, may_replace: bool) -> bool:
        """Say whether registering this would change nothing. Raise if it would conflict."""
        query = self._queries.get(name)
        if query is None:
            return False
        if query.definition.same_as(definition):
            return query.suspension is None
        if not may_replace:
            raise QueryConflictError(
                f"the query {name!r} has another definition; add ?replace=true to replace it"
            )
        return False

    def install(self, name: str, definition: Definition, registration: Registration) -> None:
        """Put a query that is built in the place of any other of that name."""
        entry = Registered(name, uuid.uuid4().hex, definition.model_dump())
        registration.finish()  # It may still be refused, and then nothing must be logged.
        self._commit(entry)
        self.engine.install(name, registration)
        self._open(entry)

    def amend(
        self, base: Description, params: Mapping[str, Any], registration: Registration
    ) -> bool:
        """Take the step to a query that was built from `base` with these parameters.

        Return False, and change nothing, if other parameters have been set since `base`.
        """
        name = base.info.name
        current = self.describe_running(name)
        if current.query_id != base.query_id:
            raise RequestError(
                Code.QUERY_CONFLICT,
                f"the query {name!r} was replaced while its new parameters were being applied",
            )
        if not current.info.definition.same_as(base.info.definition):
            return False
        take_step = self.engine.amendment(name, registration)  # This may still refuse.
        entry = Amended(name, dict(params))
        self._commit(entry)
        self._mark_amended(entry)
        self._publish(take_step())
        return True

    def drop(self, name: str) -> None:
        self._query(name)
        self._commit(Dropped(name))
        self.forget(name)

    def install_temporary(self, definition: Definition, registration: Registration) -> str:
        """Maintain a query that is neither logged nor listed. Return its name, for `forget`."""
        name = f"{_TEMPORARY}{next(self._temporary_numbers)}"
        self.engine.install(name, registration)
        self._open(Registered(name, uuid.uuid4().hex, definition.model_dump()))
        self._temporary.add(name)
        return name

    def forget(self, name: str) -> None:
        if self._queries[name].suspension is None:
            self.engine.drop(name)
        self._close(name)

    def names(self) -> list[str]:
        return sorted(self._queries.keys() - self._temporary)

    def has(self, name: str) -> bool:
        return name in self._queries

    def count(self) -> int:
        """How many `names` there are."""
        return len(self._queries) - len(self._temporary)

    def count_temporary(self) -> int:
        return len(self._temporary)

    def describe(self, name: str) -> Description:
        query = self._query(name)
        if (last := query.suspension) is None:
            return Description(query.query_id, self.engine.describe(name))
        info = QueryInfo(
            name=name,
            definition=query.definition,
            status="suspended",
            reason=last.reason,
            memory_bytes=0,
            **{figure: getattr(last, figure) for figure in _FIGURES},
        )
        return Description(query.query_id, info)

    def describe_running(self, name: str) -> Description:
        self._running_feed(name)
        return self.describe(name)

    def reader(self, name: str) -> tuple[Feed, RowReader]:
        """A query's rows as they are now, and the feed that has its changes from now on."""
        return self._running_feed(name), self.engine.reader(name)

    def witness_search(self, name: str, row: Mapping[str, Any]) -> WitnessSearch:
        self._running_feed(name)
        return self.engine.witness_search(name, row)

    def _running_feed(self, name: str) -> Feed:
        feed = self.history.feed(name)
        if feed.ending:
            raise RequestError(feed.ending.code, feed.ending.message)
        return feed

    def replay(self) -> None:
        """Apply the whole log. Only the queries that are running at its end are rebuilt."""
        running = _running_at_end(self.log.commands())
        unlogged: list[Suspended] = []
        report_at = time.monotonic() + _REPLAY_REPORT_SECONDS
        for entry in _coalesced(self.log.entries()):
            unlogged += self._replay_entry(entry, running)
            if time.monotonic() > report_at:
                logger.info("replaying the log: at seq %s", f"{self.engine.seq:,}")
                report_at = time.monotonic() + _REPLAY_REPORT_SECONDS
        # These come of a crash between a batch and its suspension, or of a lower limit.
        self._log_suspensions(unlogged)

    def _replay_entry(self, entry: Entry, running: Set[str]) -> list[Suspended]:
        """Apply an entry, and return the suspensions that this causes."""
        match entry:
            case EventBatch():
                return self._replay_steps(self.engine.advance(entry))
            case Retained():
                return self._replay_steps(self.engine.advance_retention(entry.retention))
            case Registered():
                self._open(entry)
                if entry.query_id in running:
                    return self._register_again(entry)
            case Amended():
                return self._amend_again(entry)
            case Dropped():
                self._close(entry.name)
            case Suspended():
                self._mark_suspended(entry)
                self.history.suspend(entry.name, entry.reason)
        return []

    def _replay_steps(self, blocks: Sequence[ChangeBlock]) -> list[Suspended]:
        suspensions = self._suspend(blocks)
        self.history.publish(blocks, self.engine.seq)
        return suspensions

    def _register_again(self, entry: Registered) -> list[Suspended]:
        """Rebuild a query, or return its suspension if it is past a limit that was lowered."""
        definition = Definition.of(entry.definition)
        warm_up(logger.info, [definition])
        try:
            self.engine.register(entry.name, **entry.definition)
        except QueryLimitError as error:
            logger.warning("the query %r is suspended: %s", entry.name, error)
            columns = self.engine.explain(definition)["columns"]
            suspension = Suspended(entry.name, str(error), columns, 0, 0, 0)
            return [suspension, *self._replay_entry(suspension, set())]
        return []

    def _amend_again(self, entry: Amended) -> list[Suspended]:
        """Take an amendment's step, which counts even where its query is not rebuilt."""
        definition = self._mark_amended(entry)
        suspensions = []
        if entry.name in self.engine.queries():
            try:
                take_step = self.engine.amendment(entry.name, self.engine.prepare(definition))
            except QueryLimitError as error:
                suspensions = [self._take_out(entry.name, str(error))]
                self.history.suspend(entry.name, str(error))
            else:
                return self._replay_steps(take_step())
        empty_step = EventBatch.from_objects([{"op": "batch", "events": []}])
        return suspensions + self._replay_steps(self.engine.advance(empty_step))

    def _query(self, name: str) -> _Query:
        if name not in self._queries:
            raise UnknownQueryError(f"there is no query named {name!r}")
        return self._queries[name]

    def _earlier_outcome(self, delivery: Delivery) -> Receipt | RequestError | None:
        try:
            return self.log.receipt(delivery.idempotency) if delivery.idempotency else None
        except RequestError as refusal:
            return refusal

    def _save_provenance(self, delivery: Delivery, receipt: Receipt) -> None:
        if delivery.idempotency:
            self.log.save_receipt(delivery.idempotency, receipt)
        self.log.save_offsets(delivery.offsets)
        self.log.save_rejected(delivery.rejected)

    def _publish(self, blocks: Sequence[ChangeBlock]) -> None:
        self._log_suspensions(self._suspend(blocks))
        self.history.publish(blocks, self.engine.seq)

    def _suspend(self, blocks: Iterable[ChangeBlock]) -> list[Suspended]:
        """Take the queries that these blocks suspend out of the engine. Return what to log."""
        entries = [self._take_out(b.query, b.suspended) for b in blocks if b.suspended is not None]
        return [entry for entry in entries if entry.name not in self._temporary]

    def _take_out(self, name: str, reason: str) -> Suspended:
        logger.warning("the query %r is suspended: %s", name, reason)
        info = self.engine.describe(name)
        self.engine.drop(name)
        entry = Suspended(name, reason, **{figure: getattr(info, figure) for figure in _FIGURES})
        self._mark_suspended(entry)
        return entry

    def _log_suspensions(self, entries: Sequence[Suspended]) -> None:
        try:
            if entries:
                self._commit(*entries)
        except RequestError as error:
            # It is too late to refuse the batch. A restart applies it again, to the same effect.
            raise ServeError(f"{error}; mend that, and start fyke again") from error

    def _commit(self, *entries: Command) -> None:
        with self.log.transaction():
            for entry in entries:
                self.log.append(entry)

    def _open(self, entry: Registered) -> None:
        self._queries[entry.name] = _Query(entry.query_id, Definition.of(entry.definition))
        self.history.open(entry.name, entry.query_id)

    def _close(self, name: str) -> None:
        del self._queries[name]
        self._temporary.discard(name)
        self.history.close(name)

    def _mark_suspended(self, entry: Suspended) -> None:
        self._queries[entry.name] = replace(self._queries[entry.name], suspension=entry)

    def _mark_amended(self, entry: Amended) -> Definition:
        query = self._queries[entry.name]
        definition = query.definition.with_params(entry.params)
        self._queries[entry.name] = replace(query, definition=definition)
        return definition


def _running_at_end(commands: Iterable[Command]) -> set[str]:
    """The ids of the registrations that nothing later replaces, drops or suspends."""
    ids = {}
    for command in commands:
        if isinstance(command, Registered):
            ids[command.name] = command.query_id
        elif isinstance(command, Dropped | Suspended):
            ids.pop(command.name, None)
    return set(ids.values())


def _coalesced(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Join runs of small batches. How events are grouped never alters their changes."""
    run: list[EventBatch] = []
    size = 0
    for entry in entries:
        if run and (size >= _REPLAY_BATCH_BYTES or not isinstance(entry, EventBatch)):
            yield EventBatch.concat(run)
            run, size = [], 0
        if isinstance(entry, EventBatch):
            run.append(entry)
            size += len(entry.to_bytes())
        else:
            yield entry
    if run:
        yield EventBatch.concat(run)
