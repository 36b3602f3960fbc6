"""Apply a log's messages to a replica, on its sequencer's thread.

Invariant: the graph, `seq`, the definitions and whether a request is refused follow from the log
alone. A query that cannot be built here is suspended, which only its owner needs to know.
"""

import logging
import time
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from fyke import Definition, EventBatch, QueryError
from fyke.errors import FykeError
from fyke.problems import QUIET_SECONDS, ProblemCode
from fyke.spans import Spans
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.graph.catalog import Description
from fyke_server.graph.retention import flags
from fyke_server.graph.state import empty_step, reason_of, retention_text, window_fault
from fyke_server.hosts.cluster import entries
from fyke_server.hosts.cluster.entries import (
    AdoptTopics,
    Amend,
    Command,
    Deliver,
    Drop,
    Prune,
    Register,
    Retain,
)
from fyke_server.hosts.cluster.framing import Message
from fyke_server.hosts.cluster.outputs import Output
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.storage.entries import Amended, Delivery, Registered

logger = logging.getLogger(__name__)

_NEWS_SECONDS = 120  # Each rebuild replays older commands, which have been logged already.


class Applied(NamedTuple):
    outcomes: dict[bytes, Any]  # By ticket: a result, or the error that refuses the request.
    outputs: dict[int, Output]  # By shard.


def apply(state: ReplicaState, messages: Sequence[Message], *, is_quiet: bool = False) -> Applied:
    outcomes: dict[bytes, Any] = {}
    decoded = [(message, entries.decode(message.content)) for message in messages]
    recent = time.time() - QUIET_SECONDS
    runs = groupby(decoded, lambda each: (isinstance(each[1], Deliver), each[0].time < recent))
    for (_, is_old), group in runs:
        deliveries = {}
        for message, entry in group:
            state.offset, state.resume = message.end, message.resume
            if isinstance(entry, Deliver):
                deliveries[message.ticket] = _delivery(entry)
            else:
                is_news = not is_quiet and time.time() - message.time < _NEWS_SECONDS
                outcomes[message.ticket] = _outcome(state, entry, message.ticket, is_news=is_news)
        if deliveries:
            outcomes |= zip(deliveries, state.deliver(list(deliveries.values())), strict=True)
            if is_old:  # Their problems would have cleared by now on a member that had kept up.
                state.engine.forget_past_problems()
    state.measure()
    return Applied(outcomes, state.take_outputs())


def _delivery(entry: Deliver) -> Delivery:
    events = EventBatch.from_bytes(entry.events)
    offsets, bookmarks = dict(entry.offsets), dict(entry.bookmarks)
    return Delivery(events, entry.idempotency, offsets, entry.rejected, bookmarks)


def _outcome(state: ReplicaState, command: Command, ticket: bytes, *, is_news: bool) -> Any:
    try:
        match command:
            case Register():
                return _register(state, command, ticket)
            case Amend():
                return _amend(state, command, ticket)
            case Drop():
                return _drop(state, command.name)
            case Retain():
                return _retain(state, command, is_news=is_news)
            case Prune():
                return _prune(state, command)
            case AdoptTopics():
                state.log.adopt_topics(command.ids)
                return state.log.offsets()
    except ServeError:
        raise
    except FykeError as refusal:
        # A member's start does not wait to hear of what it has declared.
        is_unheard = type(refusal) is QueryError and ticket not in state.offered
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


def _retain(state: ReplicaState, entry: Retain, *, is_news: bool) -> None:
    """A member checks before it appends this, but the graph may have changed since."""
    engine, spans, earlier = state.engine, Spans.parse(entry.retention), state.engine.retention
    engine.problems.clear(ProblemCode.RETENTION_REFUSED)
    if (texts := spans.texts()) == earlier:
        return
    if fault := _outlasting(state, spans):
        cause = f"{fault}; drop that query, and start a member again"
    elif not entry.may_delete and (count := engine.count_past(texts)):
        confirmed = f"{flags('--retain', texts)} {flags('--confirm-retain', texts)}"
        cause = f"it would delete {count:,} of its edges; to do so, start a member with {confirmed}"
    else:
        _suspend_temporary(state, spans)
        state.publish(engine.advance_retention(texts))
        if is_news:
            state.log_retention(earlier)
        return
    engine.problems.hold(
        ProblemCode.RETENTION_REFUSED,
        f"the graph keeps its retention of {retention_text(earlier)}, and has refused the "
        f"cluster's of {retention_text(texts)}, since {cause}",
    )


def _prune(state: ReplicaState, entry: Prune) -> int:
    spans = Spans.parse(entry.shorter)
    is_current = entry.retention == state.engine.retention and not _outlasting(state, spans)
    if not (is_current and state.engine.count_past(entry.shorter)):
        return 0
    _suspend_temporary(state, spans)
    return state.prune(entry.shorter)


def _outlasting(state: ReplicaState, retention: Spans) -> str | None:
    """Why a registered query cannot have this retention, if one cannot."""
    for name in state.queries.names():
        if fault := window_fault(state.queries[name].definition, retention):
            return f"the query {name!r} would lose edges: {fault}"
    return None


def _suspend_temporary(state: ReplicaState, retention: Spans) -> None:
    """Other replicas know nothing of these queries, so they cannot refuse a retention."""
    for name in state.queries.temporary:
        query = state.queries[name]
        if query.suspension is None and (fault := window_fault(query.definition, retention)):
            state.stop(name)
            state.give_up(name, fault, state.engine.seq)


def _described(state: ReplicaState, name: str) -> Description:
    if not state.queries.is_here(name):
        raise RequestError(
            Code.STOPPED, f"this was applied, but {name!r} has moved meanwhile; ask for it again"
        )
    return state.queries.describe(name)
