"""All that the log describes: the graph, the queries and their recent changes.

Each write is logged, then applied, then published, so nobody hears of what a crash could undo.
A write that is refused has changed nothing. Only the sequencer's thread may call a `State`.
"""

import logging
import uuid
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from fyke import Definition, Engine, EventBatch, QueryError
from fyke.language import plan_query
from fyke.rows import ChangeBlock
from fyke.runtime.pool import Share
from fyke.runtime.registration import Registration
from fyke.spans import Spans
from fyke_server.config.settings import MIB, NO_RETENTION, Settings
from fyke_server.errors import Code, RequestError, failing_alone
from fyke_server.graph.catalog import Catalog, Description
from fyke_server.graph.dispatch import Dispatch
from fyke_server.graph.opening import Opening
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.entries import (
    Amended,
    Command,
    Delivery,
    Dropped,
    Pruned,
    Receipt,
    Registered,
    Retained,
    Suspended,
)
from fyke_server.storage.history import History
from fyke_server.storage.log import Log
from fyke_server.storage.outbox import Outbox

logger = logging.getLogger(__name__)

# The graph is measured when the log has grown by this share of the room that it had left. No event
# takes that many times its own size.
_UNMEASURED_SHARE = 64


class Built(NamedTuple):
    """A query that is ready to be installed."""

    definition: Definition
    registration: Registration
    opening: Opening | None = None


class State:
    def __init__(
        self,
        engine: Engine,
        log: Log,
        history: History,
        settings: Settings | None = None,
        outbox: Outbox | None = None,
    ) -> None:
        self.engine, self.log, self.history = engine, log, history
        self.settings = settings or Settings()
        self.queries = Catalog(engine, history)
        self.sinks = Dispatch(outbox or Outbox(log.db, self.settings.graph), self.settings)
        self.is_full = False
        self._measure_at = 0  # The log's volume at which the graph's memory is next measured.

    def deliver(self, deliveries: Sequence[Delivery]) -> list[Receipt | RequestError]:
        """Commit and apply deliveries together. Return each one's receipt, or its refusal."""
        outcomes: list[Receipt | RequestError] = []
        fresh = []
        seq, clock = self.engine.seq, self.engine.clock
        self.measure()
        if any(delivery.rejected for delivery in deliveries):
            self.sinks.check_backlogs(seq)
        with self.log.transaction():
            for delivery in deliveries:
                outcome = self._earlier_outcome(delivery)
                if outcome is None and not self._takes(delivery):
                    outcome = no_room(self.settings)
                if outcome is None:
                    seq += len(delivery.events)
                    too_old, clock = self.engine.count_too_old(delivery.events, clock)
                    outcome = Receipt(len(delivery.events), seq, too_old)
                    self._save_provenance(delivery, outcome)
                    fresh.append(delivery.events)
                outcomes.append(outcome)
            events = EventBatch.concat(fresh)
            if len(events):
                self.log.append(events)
        if len(events):
            self.publish(self.engine.advance(events))
        return outcomes

    def retain(self, retention: Mapping[str, str]) -> None:
        """Set the retention in a step, unless that would change nothing."""
        texts, earlier = self.engine.check_retention(retention).texts(), self.engine.retention
        if texts != earlier:
            self._commit(Retained(texts))
            self.publish(self.engine.advance_retention(texts))
            self.log_retention(earlier)

    def log_retention(self, earlier: Mapping[str, str]) -> None:
        texts = retention_text(self.engine.retention), retention_text(earlier)
        logger.info("step %d sets the retention to %s; it was %s", self.engine.seq, *texts)

    def prune(self, retention: Mapping[str, str]) -> int:
        """Delete the edges that are past a shorter retention, and return their number.

        The graph keeps its own. This is one entry of the log, so no crash can leave the shorter.
        """
        entry = Pruned(self.engine.check_retention(retention).texts())
        if count := self.engine.count_past(entry.retention):
            self._commit(entry)
            self.publish(pruning_steps(self.engine, entry))
        return count

    def check_room(self, name: str) -> None:
        """Raise if there is no room for a query of this name."""
        most = self.settings.max_queries
        if len(self.queries) >= most and name not in self.queries:
            raise RequestError(
                Code.TOO_MANY_QUERIES,
                f"the server has its limit of {most:,} queries; drop one, or raise --max-queries",
            )

    def opening(self, definition: Definition, registration: Registration) -> Opening:
        """Begin to gather what the sinks of a query that is built are to get first."""
        sinks = self.sinks.named_by(definition)
        reader = registration.first_rows() if sinks else None
        return Opening(sinks, definition, registration.columns, reader, self.settings)

    def finish(
        self, definition: Definition, registration: Registration, opening: Opening | None
    ) -> Opening:
        """Do what is left of a query's building, which may still refuse it."""
        try:
            opening = opening or self.opening(definition, registration)
            opening.finish()
            registration.finish()
        finally:
            registration.close()
        return opening

    def install(
        self,
        name: str,
        definition: Definition,
        registration: Registration,
        opening: Opening | None = None,
    ) -> None:
        """Put a query in the place of any other of that name. What is left of its work is done."""
        entry = Registered(name, uuid.uuid4().hex, definition.model_dump())
        try:  # It may still be refused, and then nothing must be logged.
            self.check_room(name)
            with failing_alone():
                opening = self.finish(definition, registration, opening)
        finally:
            registration.close()
        self._commit(entry)
        self.engine.install(name, registration)
        seq = self.engine.seq
        self.sinks.end(name, seq, "replaced")
        self.sinks.open(name, entry.query_id, opening, registration.changes, seq)
        self.log.db.pay()
        self.queries.open(entry)

    def amend(
        self, base: Description, params: Mapping[str, Any], registration: Registration
    ) -> bool:
        """Take the step to a query that was built from `base` with these parameters.

        Return False, and change nothing, if other parameters have been set since `base`.
        """
        name = base.info.name
        self.queries.running_feed(name)
        if not self.queries.is_still(name, base.query_id, base.info.definition):
            return False
        with failing_alone():
            take_step = self.engine.amendment(name, registration)
        entry = Amended(name, dict(params))
        self._commit(entry)
        self.queries.amend(entry)
        self.publish(take_step())
        return True

    def drop(self, name: str) -> None:
        self.queries[name]
        self._commit(Dropped(name))
        self.sinks.end(name, self.engine.seq, "dropped")
        self.log.db.pay()
        self.forget(name)

    def install_temporary(
        self, definition: Definition, registration: Registration, changes: Share
    ) -> str:
        """Maintain a query that is neither logged nor listed. Return its name, for `forget`."""
        if definition.sinks:
            raise QueryError("sinks: a query that ends with its socket has none; register it")
        name = self.queries.new_temporary_name()
        self.engine.install(name, registration)
        entry = Registered(name, uuid.uuid4().hex, definition.model_dump())
        self.queries.open(entry, share=changes)
        return name

    def forget(self, name: str) -> None:
        if self.queries[name].suspension is None:
            self.engine.drop(name)
        self.queries.close(name)

    def publish(self, blocks: Sequence[ChangeBlock], time: float | None = None) -> None:
        """Pass on what the latest steps gave. Suspensions and sinks' records are committed first.

        If the disk refuses those, a restart would come to them again, so the rest goes ahead.
        """
        self.sinks.forward(blocks, self.engine.seq)
        for block in blocks:
            if block.suspended is not None:
                own = (each for each in blocks if each.query == block.query and len(each))
                through = max((int(each.seqs[-1]) for each in own), default=self.history.seq)
                self.note_suspension(self.queries.take_out(block.query, block.suspended, through))
        self.log.db.pay()
        self.history.publish(blocks, self.engine.seq, time)

    def note_suspension(self, entry: Suspended) -> None:
        if entry.name not in self.queries.temporary:
            self.log.db.owe(partial(self.log.append, entry))
            seq = self.engine.seq if entry.through is None else entry.through
            self.sinks.end(entry.name, seq, "suspended", entry.reason)

    def give_up(self, name: str, reason: str, through: int | None = None) -> None:
        """Suspend a query that the engine does not have. Its changes stay, up to any `through`."""
        logger.warning("the query %r is suspended: %s", name, reason)
        columns = _columns(self.queries[name].definition)
        self.queries.mark_suspended(
            entry := Suspended(name, reason, columns, 0, 0, 0, through=through)
        )
        self.history.suspend(name, reason, through)
        self.note_suspension(entry)
        self.log.db.pay()

    def measure(self) -> None:
        """Bring `is_full` up to date, if enough has been logged to change it."""
        if self.log.volume >= self._measure_at:
            room = self.settings.max_graph_mib * MIB - self.engine.graph_bytes()
            # A batch that the engine has no positions for must not reach the log.
            room = min(room, self.engine.graph_room() - 2 * self.settings.max_body_mib * MIB)
            self._measure_at = self.log.volume + room // _UNMEASURED_SHARE
            self.is_full = room < 0

    def _takes(self, delivery: Delivery) -> bool:
        events = delivery.events  # Through a mapping, they may be several times their request.
        fits = len(events.to_bytes()) + self.settings.max_body_mib * MIB <= self.engine.graph_room()
        return (fits and not self.is_full) or events.only_deletes()

    def _earlier_outcome(self, delivery: Delivery) -> Receipt | RequestError | None:
        try:
            return self.log.receipt(delivery.idempotency) if delivery.idempotency else None
        except RequestError as refusal:
            return refusal

    def _save_provenance(self, delivery: Delivery, receipt: Receipt) -> None:
        if delivery.idempotency:
            self.log.save_receipt(delivery.idempotency, receipt)
        self.log.save_offsets(delivery.offsets)
        self.log.save_bookmarks(delivery.bookmarks)
        self.log.save_rejected(delivery.rejected)
        self.sinks.put_rejected(delivery.rejected)

    def _commit(self, entry: Command) -> None:
        with self.log.transaction():
            self.log.append(entry)


def no_room(settings: Settings) -> RequestError:
    which = "" if settings.graph == DEFAULT_GRAPH else f" {settings.graph!r}"
    return RequestError(
        Code.GRAPH_FULL,
        f"the graph{which} has reached its limit of {settings.max_graph_mib:,} MiB, or the most "
        "that one graph can hold, and takes only deletions and ticks; delete some, shorten "
        "--retain, or raise --max-graph-mib",
    )


def window_fault(definition: Definition, retention: Spans) -> str | None:
    """Why a query would want edges that a retention deletes, if it would."""
    if not (definition.window and retention):
        return None
    return Spans.parse(definition.window).outlasts(retention, plan_query(definition).edge_types)


def retention_text(retention: Mapping[str, str]) -> str:
    return ", ".join(f"{kind}={span}" for kind, span in retention.items()) or NO_RETENTION


def pruning_steps(engine: Engine, entry: Pruned) -> list[ChangeBlock]:
    """Take the step that shortens the retention, and the one that sets it back."""
    lasting = engine.retention
    return engine.advance_retention(entry.retention) + engine.advance_retention(lasting)


def empty_step() -> EventBatch:
    """In the place of an amendment, where its query is not running."""
    return EventBatch.from_objects([{"op": "batch", "events": []}])


def reason_of(error: Exception) -> str:
    """Why a query that has been registered cannot be built."""
    if isinstance(error, QueryError):  # It is past a limit that has been lowered.
        return error.cause
    logger.error("a query cannot be built again", exc_info=error)
    return f"building it again failed with {type(error).__name__}"


def _columns(definition: Definition) -> list[str]:
    try:
        return plan_query(definition).columns
    except QueryError:
        return []
