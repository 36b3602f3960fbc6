"""Advance the clock of a quiet graph to the wall's time, so that its windows go on expiring.

A tick is an event in the log like any other, so a replay needs no wall clock. A tick never passes
the time up to which every source is known to be logged, or a backlog's edges would arrive already
expired. Nor does it pass the wall's time, whatever time an event claims. A problem is reported if a
tick deletes edges by jumping over hours by which events lagged, as with a wrong time zone.

Under those rules, a source that is paused because its graph is full would wait for ever. So the
ticker makes room in the graph, in the first of these ways that is enough:

1. It ticks to the time to which the first waiting event would move the clock anyway.
2. It prunes: without moving the clock, it deletes the edges that are past their retention by the
   wall's time and outside every window. A problem is reported if some query has no window.
3. It ticks past the waiting events, since the windows alone do not fit, and reports a problem.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fyke import EventBatch, RetentionError
from fyke.problems import ProblemCode
from fyke.spans import EVERY_TYPE, Spans, text_of
from fyke_server.api.host import Host
from fyke_server.errors import Code, RequestError
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.service import Service
from fyke_server.storage.ledger import Delivery

logger = logging.getLogger(__name__)

_TICKS_A_WINDOW = 8  # The clock passes waiting events in this many steps for each window.
_BACKOFF_DIVISOR = 4  # Pruning that freed too little is tried again once the wait is 1/4 longer.
_JUMP_MS = 15 * 60_000  # Less than a wrong time zone makes, and more than a writer's usual delay.
_FORCED = (
    "the graph is full of edges that are within windows, so its clock moves past the records "
    "that wait in Kafka; they may miss matches: raise --max-graph-mib"
)
_EARLY = (
    "the graph is full, so old edges are deleted before the records that wait in Kafka; a query "
    "with no window may miss matches between the two: raise --max-graph-mib"
)


class _FullGraph(NamedTuple):
    """The retention and windows of a full graph, some of whose edges can expire."""

    clock: int
    retention: dict[str, str]
    least: dict[str, int]  # By edge type, the shortest retention that no window outlasts.
    present: set[str]  # The types in `least` of which the graph has edges.
    has_unwindowed: bool  # Whether some query has no window.

    @classmethod
    def of(cls, state: StateMachine) -> "_FullGraph | None":
        state.measure()
        engine, queries = state.engine, state.queries
        if not (state.is_full and engine.retention) or engine.clock is None:
            return None
        retention, names = Spans.parse(engine.retention), [*queries.names(), *queries.temporary]
        windows = [Spans.parse(queries[name].definition.window) for name in names]
        named = {kind for spans in (retention, *windows) for kind in spans.by_type}
        kinds = {kind if kind in named else EVERY_TYPE for kind in engine.graph.statistics().types}
        least = {
            kind: min(retention.of(kind), max([1, *(window.of(kind) for window in windows)]))
            for kind in kinds | named
            if retention.of(kind)
        }
        present = kinds & least.keys()
        if not present:
            return None
        return cls(engine.clock, engine.retention, least, present, not all(windows))

    def spans_at(self, now: int) -> dict[str, int]:
        """Return the retention that deletes what a tick to `now` would, sparing the windows."""
        retention, lead = Spans.parse(self.retention), max(0, now - self.clock)
        return {kind: max(least, retention.of(kind) - lead) for kind, least in self.least.items()}


class _ClockJump(NamedTuple):
    """A tick that advances the clock far more than the wall time elapsed since the last step."""

    span: int
    edges: int  # How many edges the tick deletes.

    @classmethod
    def of(cls, until: int, state: StateMachine) -> "_ClockJump | None":
        engine = state.engine
        if engine.clock is None or not engine.retention:
            return None
        span, quiet = until - engine.clock, _now() - 1000 * state.history.published_at
        if span - quiet < _JUMP_MS:
            return None
        return cls(span, engine.graph.count_past(Spans.parse(engine.retention), until))

    def message(self) -> str:
        minutes = round(self.span / 60_000)
        return (
            f"a tick moved the clock ahead by {minutes // 60:,} h {minutes % 60} min, from the "
            f"latest event's ts to the wall's time, and the retention deleted {self.edges:,} of "
            "the edges; check the writer's time zone, and leave --tick off while loading old events"
        )


@dataclass
class _Wait:
    """A source's wait for room in a full graph. Times are Unix milliseconds."""

    first_ts: int | None
    clock: int
    began: int
    retry_at: int = 0
    ticks: int = 0  # How many ticks have passed the waiting events.


class Ticker:
    def __init__(self) -> None:
        self._last_seqs: dict[str, int] = {}
        self._waits: dict[str, _Wait] = {}

    async def run(self, host: Host, interval_ms: int) -> None:
        while True:
            try:
                if services := host.ticked_services():
                    until = await host.complete_until()
                    waiting = await host.waiting() if until is None else {}
                    for graph, service in services.items():
                        await self.tick_if_quiet(graph, service, until)
                        if graph in waiting:
                            await self.make_room(graph, service, waiting[graph], _now())
            except RequestError as error:
                if error.code not in (Code.NOT_READY, Code.BROKER_UNREACHABLE):
                    logger.warning("cannot tick: %s", error)
            await asyncio.sleep(interval_ms / 1000)

    async def tick_if_quiet(self, graph: str, service: Service, until: int | None) -> None:
        """Tick the graph to `until`, if it has had no step since the previous call."""
        seq, clock = await service.read(lambda state: (state.engine.seq, state.engine.clock))
        until = until and min(until, _now())  # It may be from another member's wall clock.
        if until and (clock is None or until > clock) and seq == self._last_seqs.get(graph):
            jump = await service.read(partial(_ClockJump.of, until))
            seq = await _tick(service, until)
            if jump:
                service.problems.report(
                    ProblemCode.CLOCK_JUMPED, jump.message(), count=jump.edges, seq=seq
                )
        self._last_seqs[graph] = seq

    async def make_room(self, graph: str, service: Service, first_ts: int | None, now: int) -> None:
        """Try once to make room in a full graph, whose first waiting event has `first_ts`."""
        if (full := await service.read(_FullGraph.of)) is None:
            self._waits.pop(graph, None)
            return
        if first_ts is not None and now >= first_ts > full.clock:
            await _tick(service, first_ts)
            return
        wait = self._waits.get(graph)
        if wait is None or (wait.first_ts, wait.clock) != (first_ts, full.clock):
            wait = self._waits[graph] = _Wait(first_ts, full.clock, now)
        if now < wait.retry_at:
            return
        spans = full.spans_at(now)
        shorter = full.retention | {kind: text_of(span) for kind, span in spans.items()}
        if shorter != full.retention:
            with suppress(RetentionError):  # A query with a longer window has just come.
                deleted = await service.prune(shorter, full.retention)
                if full.has_unwindowed:
                    service.problems.report(ProblemCode.RETENTION_FORCED, _EARLY, count=deleted)
        has_only_windows = all(spans[kind] == full.least[kind] for kind in full.present)
        longest = max(full.least[kind] for kind in full.present)
        clock = full.clock + math.ceil(longest / _TICKS_A_WINDOW)
        if not has_only_windows or clock > now or wait.ticks >= _TICKS_A_WINDOW:
            wait.retry_at = now + (now - wait.began) // _BACKOFF_DIVISOR
        elif await service.read(_FullGraph.of) is not None:
            seq = await _tick(service, clock)
            service.problems.report(ProblemCode.CLOCK_FORCED, _FORCED, seq=seq)
            wait.clock, wait.ticks = clock, wait.ticks + 1


async def _tick(service: Service, ts: int) -> int:
    tick = EventBatch.from_objects([{"op": "tick", "ts": ts}])
    return (await service.deliver(Delivery(tick))).seq


def _now() -> int:
    return time.time_ns() // 1_000_000
