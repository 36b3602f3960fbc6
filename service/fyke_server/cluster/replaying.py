"""Apply a log's messages to a replica, on its sequencer's thread.

Invariant: the graph, `seq`, the definitions and whether a request is refused follow from the log
alone. A query that cannot be built here is suspended, which only its owner needs to know.
"""

import logging
import time
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from fyke import Definition, EventBatch, QueryError, RetentionError
from fyke.errors import FykeError
from fyke.spans import Spans
from fyke_server.catalog import Description
from fyke_server.cluster import entries
from fyke_server.cluster.entries import AdoptTopics, Amend, Command, Deliver, Drop, Register, Retain
from fyke_server.cluster.outputs import Output
from fyke_server.cluster.parts import Message
from fyke_server.cluster.state import ReplicaState
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.state import empty_step, reason_of, window_fault
from fyke_server.storage.entries import Amended, Delivery, Registered

logger = logging.getLogger(__name__)

_NEWS_SECONDS = 120  # Each rebuild replays older commands, which have been logged already.


class Applied(NamedTuple):
    outcomes: dict[bytes, Any]  # By ticket: a result, or the error that refuses the request.
    outputs: dict[int, Output]  # By shard.


def apply(state: ReplicaState, messages: Sequence[Message]) -> Applied:
    outcomes: dict[bytes, Any] = {}
    decoded = [(message, entries.decode(message.content)) for message in messages]
    for _, group in groupby(decoded, lambda each: isinstance(each[1], Deliver)):
        deliveries = {}
        for message, entry in group:
            state.offset, state.resume = message.end, message.resume
            if isinstance(entry, Deliver):
                deliveries[message.ticket] = _delivery(entry)
            else:
                outcomes[message.ticket] = _outcome(state, entry, message)
        if deliveries:
            outcomes |= zip(deliveries, state.deliver(list(deliveries.values())), strict=True)
    state.measure()
    return Applied(outcomes, state.take_outputs())


def _delivery(entry: Deliver) -> Delivery:
    events = EventBatch.from_bytes(entry.events)
    offsets, bookmarks = dict(entry.offsets), dict(entry.bookmarks)
    return Delivery(events, entry.idempotency, offsets, entry.rejected, bookmarks)


def _outcome(state: ReplicaState, command: Command, message: Message) -> Any:
    ticket, is_news = message.ticket, time.time() - message.time < _NEWS_SECONDS
    try:
        match command:
            case Register():
                return _register(state, command, ticket)
            case Amend():
                return _amend(state, command, ticket)
            case Drop():
                return _drop(state, command.name)
            case Retain():
                return _retain(state, command.retention, is_news=is_news)
            case AdoptTopics():
                state.log.adopt_topics(command.ids)
                return state.log.offsets()
    except ServeError:
        raise
    except FykeError as refusal:
        # A member's start does not wait to hear of what it has declared.
        is_unheard = type(refusal) in (QueryError, RetentionError) and ticket not in state.offered
        if is_unheard and is_news:
            logger.warning("what a member's start declared is refused: %s", refusal)
        return refusal
    finally:
        state.log.db.pay()


def _register(state: ReplicaState, entry: Register, ticket: bytes) -> tuple[Description, bool]:
    queries, name, definition = state.queries, entry.name, Definition.of(entry.definition)
    old = queries.get(name)
    queries.is_live(name, definition, may_replace=entry.may_replace)  # It may refuse.
    if old and old.definition.same_as(definition) and old.query_id != entry.revives:
        return _described(state, name), False
    if fault := window_fault(definition, Spans.parse(state.engine.retention)):
        raise QueryError(f"{name}: {fault}")
    if old:
        state.sinks.end(name, state.engine.seq, "replaced")
        state.stop(name)
    queries.open(Registered(name, entry.query_id, entry.definition))
    state.touch(name)
    if state.holds(name):
        with state.working_on(name):
            _start(state, name, ticket)
    else:
        queries.send_away(name)
    return _described(state, name), old is None


def _start(state: ReplicaState, name: str, ticket: bytes) -> None:
    query, seq = state.queries[name], state.engine.seq
    state.check_sinks(name)
    if state.suspend_if_deadly(name):
        return
    try:
        built = state.built(ticket, query.definition)
        opening = state.finish(*built)
    except Exception as error:
        state.give_up(name, reason_of(error), seq)
    else:
        state.engine.install(name, built.registration)
        state.sinks.open(name, query.query_id, opening, built.registration.changes, seq)


def _amend(state: ReplicaState, entry: Amend, ticket: bytes) -> tuple[Description, int] | None:
    engine, name, take_step = state.engine, entry.name, None
    if not state.queries.is_still(name, entry.query_id, Definition.of(entry.definition)):
        return None
    definition = state.queries.amend(Amended(name, entry.params))
    state.touch(name)
    if state.holds(name) and state.queries[name].suspension is None:
        try:
            with state.working_on(name):
                take_step = engine.amendment(name, state.built(ticket, definition).registration)
        except Exception as error:
            engine.drop(name)
            state.give_up(name, reason_of(error), engine.seq)
    state.publish(take_step() if take_step else engine.advance(empty_step()))
    return _described(state, name), engine.seq


def _drop(state: ReplicaState, name: str) -> None:
    state.queries[name]
    state.sinks.end(name, state.engine.seq, "dropped")
    state.stop(name)
    state.queries.close(name)
    state.touch(name)


def _retain(state: ReplicaState, retention: dict[str, str], *, is_news: bool) -> None:
    queries, spans = state.queries, Spans.parse(retention)
    if spans.texts() == state.engine.retention:
        return
    for name in queries.names():
        if fault := window_fault(queries[name].definition, spans):
            raise RetentionError(f"the query {name!r} would lose edges: {fault}")
    for name in queries.temporary:  # Other replicas know nothing of these.
        query = queries[name]
        if query.suspension is None and (fault := window_fault(query.definition, spans)):
            state.stop(name)
            state.give_up(name, fault, state.engine.seq)
    state.publish(state.engine.advance_retention(retention))
    if is_news:
        state.log_retention()


def _described(state: ReplicaState, name: str) -> Description:
    if not state.queries.is_here(name):
        raise RequestError(
            Code.STOPPED, f"this was applied, but {name!r} has moved meanwhile; ask for it again"
        )
    return state.queries.describe(name)
