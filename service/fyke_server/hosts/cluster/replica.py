"""Read one graph's log topic, apply it on a sequencer, and pass the outputs to their shards.

A replica is also the `Proposer` of the graph's service. It appends a write to the topic under a
ticket, which is a random id. The write is answered when the replay reaches that ticket, so every
member applies the same writes in the same order.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, aclosing, closing
from typing import Any, TypeVar, cast

from fyke_server.concurrency import notify, wait_until
from fyke_server.config.settings import MIB
from fyke_server.errors import Code, RequestError
from fyke_server.graph.builds import Build
from fyke_server.graph.catalog import Query
from fyke_server.graph.commands import Command, Control
from fyke_server.graph.machine import Outcome, StateMachine, no_room
from fyke_server.graph.sequencer import Sequencer
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Broker, as_request_error
from fyke_server.hosts.cluster.progress import Output, ShardCheckpoint
from fyke_server.hosts.cluster.replica_state import ReplicaState, encode
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.storage.ledger import Delivery, Receipt

T = TypeVar("T")

_AHEAD_BYTES = 4 * MIB  # The most that is read ahead while the sequencer works.
_BATCH_BYTES = 2 * MIB  # The most that is applied at once, since reads wait meanwhile.
_WRITE_SECONDS = 30  # How long a write may take to come back through the log.
_MOVED = "the graph has moved to another member"
_IN_DOUBT = "the write may or may not be applied"


class Replica:
    """Run `sequence` on a thread, `read` as a task, and then `apply_forever` or `advance_to`."""

    def __init__(self, state: ReplicaState, broker: Broker) -> None:
        self.machine, self.sequencer = state.machine, Sequencer()
        self.graph = self.machine.settings.graph
        self.offset = state.log.offset  # The end of the last message that has been applied.
        self.reached = self.offset  # As `offset`, but past any markers of transactions too.
        self.shards: dict[int, Shard] = {}  # Those that have been adopted.
        self.replay_lock = asyncio.Lock()  # Whoever holds it decides how far the replay goes.
        self.is_closed = False
        self._state, self._broker, self._log = state, broker, broker.topics.log(self.graph)
        self._start = state.log.resume
        self._waiting, self._waiting_bytes = deque[framing.Message](), 0
        self._read_to, self._is_applying = self.offset, False
        self._awaited: dict[bytes, asyncio.Future[Any]] = {}  # This member's writes, by ticket.
        self._moved = asyncio.Condition()

    def sequence(self) -> None:
        with closing(self._state.log):
            self.sequencer.run(self.machine)

    async def close(self) -> None:
        self.is_closed = True
        self.sequencer.read(lambda state: state.history.send_all_away(_MOVED))
        self.sequencer.stop()
        await notify(self._moved)
        for outcome in self._awaited.values():
            if not outcome.done():
                outcome.set_result(RequestError(Code.STOPPED, f"{_MOVED}; {_IN_DOUBT}"))

    async def ask(self, function: Callable[[StateMachine], T]) -> T:
        return await asyncio.wrap_future(self.sequencer.read(function))

    async def _change(self, function: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self.sequencer.take_steps(lambda _: function()))

    async def read(self) -> None:
        fetches = framing.follow(self._broker.clients, self._log, self._start, self.offset)
        async with aclosing(fetches):
            async for messages, self._read_to in fetches:
                self._waiting += messages
                self._waiting_bytes += sum(len(each.content) for each in messages)
                await self._note_reach()
                await wait_until(self._moved, lambda: self._waiting_bytes < _AHEAD_BYTES)

    async def apply_forever(self) -> None:
        while True:
            await wait_until(self._moved, lambda: self._waiting)
            async with self.replay_lock:
                await self._apply_some(None)

    async def advance_to(self, offset: int) -> None:
        """Apply the log up to an offset and no further. The caller holds `replay_lock`."""
        while self.offset < offset:
            await wait_until(self._moved, lambda: self._waiting)
            assert self._waiting[0].end <= offset, "progress is always at the end of a message"
            await self._apply_some(offset)

    async def _apply_some(self, stop: int | None) -> None:
        batch, size, waiting = [], 0, self._waiting
        while waiting and size < _BATCH_BYTES and (stop is None or waiting[0].end <= stop):
            batch.append(waiting.popleft())
            size += len(batch[-1].content)
        if not batch:
            return
        self._waiting_bytes, self._is_applying = self._waiting_bytes - size, True
        await notify(self._moved)
        outcomes, outputs = await self._change(lambda: self._state.apply(batch))
        self.offset, self._is_applying = batch[-1].end, False
        await self._note_reach()
        for ticket, outcome in outcomes.items():
            if ticket in self._awaited and not self._awaited[ticket].done():
                self._awaited[ticket].set_result(outcome)
        await self._queue_outputs(outputs)

    async def _note_reach(self) -> None:
        is_behind = self._waiting or self._is_applying
        self.reached = max(self.reached, self.offset if is_behind else self._read_to)
        await notify(self._moved)

    async def _queue_outputs(self, outputs: dict[int, Output]) -> None:
        shards = [self.shards[number] for number in outputs]
        for shard in shards:
            await shard.add(self.graph, outputs[shard.number])
        for shard in shards:
            await shard.wait_for_room()

    async def adopt(self, shard: Shard, checkpoint: ShardCheckpoint) -> None:
        """Start to maintain a shard's queries. The caller holds `replay_lock`."""
        self.shards[shard.number] = shard
        outputs = await self._change(lambda: self._state.adopt(shard.number, checkpoint))
        await self._queue_outputs(outputs)

    async def release(self, number: int) -> ShardCheckpoint:
        """Stop maintaining a shard's queries. The caller holds `replay_lock`."""
        del self.shards[number]
        return await self._change(lambda: self._state.release(number))

    async def was_idle(self, shard: int, since: int) -> bool:
        return await self.ask(lambda _: self._state.was_idle(shard, since))

    async def queries(self, shard: int) -> dict[str, Query]:
        return await self.ask(lambda s: {n: s.queries[n] for n in self._state.names_of(shard)})

    async def offer(self, key: bytes | str, build: Build, pins: ExitStack) -> None:
        await self.ask(lambda _: self._state.offer(key, build, pins))

    def check_room(self, delivery: Delivery) -> None:
        """Refuse events before they are logged. A replay cannot: members' limits may differ."""
        if self.machine.is_full and not delivery.events.only_deletes():
            raise no_room(self.machine.settings)

    async def has_reached(self, offset: int, seconds: float | None = None) -> bool:
        await wait_until(self._moved, lambda: self.reached >= offset or self.is_closed, seconds)
        return self.reached >= offset

    async def catch_up(self, seconds: float | None = None) -> bool:
        """Wait until all that is in the log now has been applied. May raise `BrokerError`."""
        return await self.has_reached(await self._broker.end_of(self._log), seconds)

    async def deliver(self, delivery: Delivery) -> Receipt:
        self.check_room(delivery)
        return cast(Receipt, await self._append(delivery, framing.new_ticket()))

    async def propose(self, command: Control, build: Build | None = None) -> Outcome:
        """Log a command. Its replay uses `build`, unless the request has ended by then."""
        ticket, pins = framing.new_ticket(), ExitStack()
        try:
            if build:
                await self.offer(ticket, build, pins)
            return cast(Outcome, await self._append(command, ticket))
        finally:
            self.sequencer.clean_up(pins.close)

    async def _append(self, command: Command, ticket: bytes) -> object:
        """Append a command, wait for its replay, and return the outcome or raise the refusal."""
        if self.is_closed:
            raise RequestError(Code.NOT_READY, _MOVED)
        outcome = self._awaited[ticket] = asyncio.get_running_loop().create_future()
        try:
            with as_request_error("nothing was written" if self._broker.outage else _IN_DOUBT):
                await self._broker.append(self._log, framing.framed([encode(command)], ticket))
            async with asyncio.timeout(_WRITE_SECONDS):
                result = await outcome
        except TimeoutError:
            raise RequestError(
                Code.STOPPED, f"this is in the log, but was not applied in {_WRITE_SECONDS} s"
            ) from None
        finally:
            del self._awaited[ticket]
        if isinstance(result, Exception):
            raise result
        return result
