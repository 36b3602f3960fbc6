"""Deliver the records of one sink's queue to its target, and try again until that works.

A checkpoint is saved only after the target has taken its records, so a crash can repeat some and
loses none. A target that keeps track of its own progress, as a topic does, gets each record once.

A record that the target keeps refusing is set aside, so that it does not block the others. An
`enter` sink parks it, until an operator asks for a retry. A `change` sink must keep each query's
records in order, so it holds that query back, and keeps trying the record. New records and those
that were set aside take turns, and the target never has more than one request under way.
"""

import asyncio
import logging
import random
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import cycle
from typing import TypeVar

from msgspec.structs import replace

from fyke.problems import Problem, ProblemCode
from fyke_server.concurrency import scoped_tasks
from fyke_server.config.settings import MIB, Sink
from fyke_server.connectors.sinks.protocols import (
    Connection,
    Queue,
    RefusedError,
    StaleError,
    Target,
    TargetError,
)
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import SinkStatus
from fyke_server.storage.checkpoints import Batch, Checkpoint, Hold, Parked, Place, Query

K = TypeVar("K")
V = TypeVar("V")
logger = logging.getLogger(__name__)

_MOST_REFUSALS = 3  # Of one record, before it is set aside. No other failure changes the count.
_MOST_PARKED_IN_A_ROW = 10  # After these, the fault is taken to be the target's.
# Every parked record is in memory, and is written again whenever one is added or delivered.
_MOST_PARKED, _MOST_PARKED_MIB = 1000, 8
_FIRST_WAIT_SECONDS = 0.25
_TURN_SECONDS = 2
_QUOTED_BYTES = 300  # Of a refused record, in a problem's message.


class SinkWorker:
    def __init__(self, sink: Sink, queue: Queue, target: Target) -> None:
        self.sink, self._queue, self._target = sink, queue, target
        self._checkpoint = Checkpoint()
        self._is_loaded = self._is_stale = False
        self._unsaved, self._saving = asyncio.Event(), asyncio.Lock()
        self._retry_requested = asyncio.Event()
        self._turns = cycle([self._send_set_aside, self._send_new])
        self._failure: str | None = None  # Why the last attempt failed.
        self._has_failed = False  # Since the last delivery.
        self._refusals = 0  # Of the next new record.
        self._backoff = _Backoff(target.longest_wait_seconds)
        self._hold_backoffs = defaultdict[Query, _Backoff](
            lambda: _Backoff(target.longest_wait_seconds)
        )

    async def run(self) -> None:
        """Work until cancelled. Raises `StaleError`, or `ServeError` if the queue is damaged."""
        async with scoped_tasks() as tasks:
            tasks.create_task(self._keep_saved())
            task = asyncio.current_task()
            while True:
                try:
                    await self._deliver()
                except (StaleError, ServeError):
                    raise
                # Whatever the target provokes, the process goes on. Kafka's client can both raise
                # a cancellation that nobody asked for, and turn a real one into another error.
                except (Exception, asyncio.CancelledError) as error:
                    if task and task.cancelling():
                        raise asyncio.CancelledError from None
                    await self._wait_after(error)

    async def save(self) -> None:
        """After a `StaleError`, nothing is saved: it would replace the other worker's progress."""
        async with self._saving:
            if self._is_stale:
                raise StaleError
            if self._unsaved.is_set():
                checkpoint = self._checkpoint
                try:
                    await self._queue.save(checkpoint)
                except StaleError:
                    self._is_stale = True
                    raise
                if checkpoint is self._checkpoint:
                    self._unsaved.clear()

    async def retry(self, graph: str) -> int:
        """Have a graph's parked and held records sent again now. Return how many are parked."""
        if not self._is_loaded:
            raise RequestError(Code.NOT_READY, "the sink is starting; try again shortly")
        parked = self._checkpoint.parked
        due = {
            record_id: replace(entry, is_due=True)
            for record_id, entry in parked.items()
            if entry.query.graph == graph
        }
        self._update(parked=parked | due, parked_in_a_row=0)
        self._hold_backoffs.clear()
        self._retry_requested.set()
        try:
            await self.save()
        except StaleError:
            raise RequestError(Code.NOT_READY, "the sink has moved; try again shortly") from None
        return len(due)

    def status(self) -> SinkStatus:
        """The caller must be on a thread that may call the queue's `waiting`."""
        checkpoint, failure = self._checkpoint, self._failure
        waiting = self._queue.waiting(checkpoint)
        return SinkStatus(
            name=self.sink.name,
            type="kafka" if self.sink.topic else "webhook",
            state="failed" if waiting.failure else "retrying" if failure else "running",
            message="; ".join(filter(None, [waiting.failure, failure])) or None,
            waiting_records=waiting.records,
            waiting_bytes=waiting.bytes,
            parked_records=len(checkpoint.parked),
        )

    def problems(self, graph: str) -> Iterator[tuple[str, Problem]]:
        """Yield a problem for each query of a graph that has records set aside, with its name."""
        checkpoint, sink = self._checkpoint, self.sink.name
        prefix = "/v1" if graph == DEFAULT_GRAPH else f"/v1/graphs/{graph}"
        by_query = defaultdict[str, list[Parked]](list)
        for entry in checkpoint.parked.values():
            if entry.query.graph == graph:
                by_query[entry.query.name].append(entry)
        for name, (*earlier, last) in by_query.items():
            message = (
                f"the sink {sink!r} has parked records of the query {name!r} that its webhook "
                f"refuses, such as {last.refusal}; have the webhook take them, and then "
                f"POST {prefix}/sinks/{sink}/retry"
            )
            yield name, Problem(ProblemCode.PARKED_RECORDS, len(earlier) + 1, message, last.seq)
        for query, hold in checkpoint.holds.items():
            if query.graph == graph:
                message = (
                    f"the sink {sink!r} holds back the query {query.name!r}, since its webhook "
                    f"refused {hold.refusal}; the rest follow once it takes that record"
                )
                count = max(1, hold.records)
                yield query.name, Problem(ProblemCode.QUERY_HELD_BACK, count, message, hold.seq)

    async def _deliver(self) -> None:
        """Connect to the target, and send until something fails."""
        if not self._is_loaded:
            self._checkpoint, self._is_loaded = await self._queue.load(), True
        async with self._target.connect(await self._queue.sender()) as connection:
            if (taken := connection.last_taken) and await self._queue.has(*taken):
                self._update(place=max(self._checkpoint.place, taken[0]))
            for send in self._turns:  # A turn that fails is followed by one of the other kind.
                await send(connection, _now() + _TURN_SECONDS)

    async def _send_new(self, connection: Connection, until: float) -> None:
        """Send the next few batches after the checkpoint's place, but for those of held queries."""
        place = self._checkpoint.place
        batches = _Pending(await self._queue.read(place.position), place)
        if not (batches or self._checkpoint.holds or self._due_record()):
            self._stop_retrying()
        while batches and _now() < until:
            batch, holds = batches[0], self._checkpoint.holds
            if holds and (hold := holds.get(batch.query)):
                self._hold_back(batch, hold)
            else:
                try:
                    reached = await connection.send([batch] if holds else batches)
                except RefusedError as error:
                    await self._set_aside(batch, error)
                else:
                    self._note_delivery()
                    self._refusals = 0
                    self._update(place=reached, parked_in_a_row=0)
                self._stop_retrying()
            batches.drop_before(self._checkpoint.place)

    async def _set_aside(self, batch: Batch, error: RefusedError) -> None:
        """Park a batch's first record or hold its query back, or raise to have it tried again."""
        self._refusals += 1
        if self._refusals < _MOST_REFUSALS:
            raise error
        record, checkpoint = batch.first(), self._checkpoint
        if not self.sink.on_enter:
            self._hold_backoffs[batch.query].fail(error)
            self._hold_back(batch, Hold(batch.start, record.head.seq, _refusal(record, error)))
        elif reason := _why_not_to_park(checkpoint):
            advice = "mend the webhook, and ask the sink to retry"
            raise TargetError(f"{error}, and {reason}; {advice}", error.wait_seconds)
        else:
            self._park(record, error)
            self._update(place=record.end, parked_in_a_row=checkpoint.parked_in_a_row + 1)
        self._refusals = 0
        await self.save()

    def _park(self, record: Batch, error: RefusedError) -> None:
        entry = Parked(record, record.query, record.head.seq, _refusal(record, error))
        self._update(parked=self._checkpoint.parked | {record.record_id: entry})

    def _hold_back(self, batch: Batch, hold: Hold) -> None:
        """Pass over a batch, which stays in the queue for the hold to send."""
        self._set_hold(batch.query, hold.plus(batch))
        self._update(place=batch.end)

    async def _send_set_aside(self, connection: Connection, until: float) -> None:
        """Send the parked records and the held queries whose time has come."""
        while _now() < until:
            if record := self._due_record():
                await self._send_parked(connection, record)
            elif query := self._due_query():
                await self._send_held(connection, query, until)
            else:
                return

    def _due_record(self) -> Batch | None:
        return next((e.record for e in self._checkpoint.parked.values() if e.is_due), None)

    def _due_query(self) -> Query | None:
        backoffs = self._hold_backoffs
        query = min(self._checkpoint.holds, key=lambda held: backoffs[held].due_at, default=None)
        return query if query and backoffs[query].due_at <= _now() else None

    async def _send_parked(self, connection: Connection, record: Batch) -> None:
        try:
            await connection.send([record])
        except RefusedError as error:
            self._park(record, error)
        else:
            self._note_delivery()
            parked = _without(self._checkpoint.parked, record.record_id)
            self._update(parked=parked, parked_in_a_row=0)
        self._stop_retrying()

    async def _send_held(self, connection: Connection, query: Query, until: float) -> None:
        """Send a held query's next few batches, and end the hold if it has caught up."""
        hold, stop = self._checkpoint.holds[query], self._checkpoint.place
        read = await self._queue.read(hold.place.position, stop.position)
        batches = _Pending((b for b in read if b.end <= stop and b.query == query), hold.place)
        while batches:
            batch, backoff = batches[0], self._hold_backoffs[query]
            try:
                hold = hold.moved(batch, await connection.send([batch]))
                backoff.reset()
                self._note_delivery()
            except TargetError as error:
                backoff.fail(error)
                if not isinstance(error, RefusedError):
                    raise
                hold = replace(hold, seq=batch.head.seq, refusal=_refusal(batch, error))
            self._set_hold(query, hold)
            self._stop_retrying()
            if not backoff.due_at <= _now() < until:
                return
            batches.drop_before(hold.place)
        if read and read[-1].end.position < stop.position:
            self._set_hold(query, replace(hold, place=read[-1].end))
        else:
            self._update(holds=_without(self._checkpoint.holds, query))
            self._hold_backoffs.pop(query, None)

    def _set_hold(self, query: Query, hold: Hold) -> None:
        self._update(holds=self._checkpoint.holds | {query: hold})

    def _update(self, **fields: object) -> None:
        self._checkpoint = replace(self._checkpoint, **fields)
        self._unsaved.set()

    async def _keep_saved(self) -> None:
        while True:
            await self._unsaved.wait()
            with suppress(RequestError):  # The next save covers this progress too.
                await self.save()
            await asyncio.sleep(self._queue.save_seconds)

    async def _wait_after(self, error: BaseException) -> None:
        is_known = isinstance(error, TargetError | RequestError)
        failure = str(error) if is_known else f"it failed with {type(error).__name__}"
        if failure != self._failure:
            fields = {"event": "sink_retrying", "sink": self.sink.name, "reason": failure}
            logger.warning("the sink %r is retrying: %s", self.sink.name, failure, extra=fields)
        self._failure, self._has_failed = failure, True
        self._backoff.fail(error)
        self._retry_requested.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout_at(self._backoff.due_at):
                await self._retry_requested.wait()

    def _note_delivery(self) -> None:
        if self._has_failed:
            fields = {"event": "sink_recovered", "sink": self.sink.name}
            logger.info("the sink %r works again", self.sink.name, extra=fields)
            self._has_failed = False

    def _stop_retrying(self) -> None:
        """No record blocks the sink now: the last one was delivered or set aside."""
        if self._failure:
            self._failure = None
            self._backoff.reset()


class _Pending(deque[Batch]):
    """Batches that have been read, from the first record that is yet to be dealt with."""

    def __init__(self, batches: Iterable[Batch], place: Place) -> None:
        super().__init__(batches)
        self.drop_before(place)

    def drop_before(self, place: Place) -> None:
        while self and self[0].end <= place:
            self.popleft()
        if self:
            self[0] = self[0].after(place)


class _Backoff:
    """The time of the next attempt. The wait for it doubles with each failure in a row."""

    def __init__(self, longest_seconds: float) -> None:
        self.due_at = 0.0
        self._longest_seconds, self._seconds = longest_seconds, _FIRST_WAIT_SECONDS

    def fail(self, error: BaseException) -> None:
        asked = error.wait_seconds if isinstance(error, TargetError) else 0
        self.due_at = _now() + max(asked, self._seconds * random.uniform(0.75, 1))
        self._seconds = min(2 * self._seconds, self._longest_seconds)

    def reset(self) -> None:
        self.due_at, self._seconds = _now(), _FIRST_WAIT_SECONDS


def _why_not_to_park(checkpoint: Checkpoint) -> str | None:
    if checkpoint.parked_in_a_row >= _MOST_PARKED_IN_A_ROW:
        return f"the {_MOST_PARKED_IN_A_ROW} records before this one were all parked"
    size = sum(len(entry.record.lines) for entry in checkpoint.parked.values())
    if len(checkpoint.parked) >= _MOST_PARKED or size >= _MOST_PARKED_MIB * MIB:
        return f"no more than {_MOST_PARKED:,} records or {_MOST_PARKED_MIB} MiB can be parked"
    return None


def _refusal(batch: Batch, error: RefusedError) -> str:
    """Describe the refusal of a batch's first record."""
    text, end, _ = batch.lines[:_QUOTED_BYTES].decode(errors="ignore").partition("\n")
    return f"{batch.record_id} ({error}): {text}{'' if end else '…'}"


def _without(entries: dict[K, V], key: K) -> dict[K, V]:
    return {other: value for other, value in entries.items() if other != key}


def _now() -> float:
    return asyncio.get_running_loop().time()
