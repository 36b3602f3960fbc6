"""Carry one shard's batches from a sink's outbox topic to the sink, in order.

What a target has taken is deleted from the topic, so the topic's start is the place to go on from.
A target that keeps its own progress, as a topic does, gets each record once.
"""

import asyncio
from contextlib import AsyncExitStack, aclosing

import msgspec

from fyke_server.concurrency import scoped_tasks
from fyke_server.config.settings import Sink
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.connectors.sinks.targets import Target, TargetError, Trouble
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.framing import follow
from fyke_server.hosts.cluster.progress import Amount, Sent
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.statuses import SinkStatus
from fyke_server.storage.backlog import Batch, Place

_SAVE_SECONDS = 1  # A webhook is sent again what it took in this time before a move.
_decode = msgspec.msgpack.Decoder(Sent).decode


class Carrier:
    def __init__(
        self, sink: Sink, target: Target, shard: Shard, broker: Broker, sender: str
    ) -> None:
        self._sink, self._target, self._shard, self._broker = sink, target, shard, broker
        self._sender, self._outbox = sender, broker.topics.outbox(sink.name, shard.number)
        self._trouble = Trouble(sink.name, target.longest_wait_seconds)
        self._place = Place(0)  # A batch's position is the offset of its last part.
        self._taken = self._owed()  # Until a batch says otherwise.
        self._saved = 0

    def status(self) -> SinkStatus:
        owed = self._owed()
        return SinkStatus(
            name=self._sink.name,
            type="kafka" if self._sink.topic else "webhook",
            state="retrying" if self._trouble.cause else "running",
            message=self._trouble.cause,
            waiting_records=max(0, owed.records - self._taken.records - self._place.sent),
            waiting_bytes=max(0, owed.bytes - self._taken.bytes),
        )

    async def run(self) -> None:
        await self._shard.wait_for_records(self._sink.name)  # Until then, it needs no connection.
        async with scoped_tasks() as tasks:
            tasks.create_task(self._keep_saved())
            while True:
                try:
                    await self._carry()
                except Exception as error:  # Whatever the far end provokes, the member goes on.
                    is_known = isinstance(error, BrokerError | GapError)
                    self._trouble.fail(TargetError(str(error)) if is_known else error)
                    await asyncio.sleep(self._trouble.wait_seconds)

    async def _carry(self) -> None:
        start, _ = (await self._broker.admin.asker.bounds([self._outbox]))[self._outbox]
        async with AsyncExitStack() as stack:
            target, fetches = None, follow(self._broker.clients, self._outbox, start)
            async for messages, _ in await stack.enter_async_context(aclosing(fetches)):
                sent = {message.end - 1: _decode(message.content) for message in messages}
                if sent and target is None:
                    self._taken = next(iter(sent.values())).before
                    target = await stack.enter_async_context(self._target.connect(self._sender))
                    if (last := target.last_taken)[1]:
                        self._place = max(self._place, Place(last[0] + 1))
                first = self._place.position
                batches = [Batch(at, own.id, own.key, own.lines) for at, own in sent.items()]
                if target and (batches := [each for each in batches if each.position >= first]):
                    async for reached in target.send(batches, self._place):
                        self._place = reached
                        self._trouble.clear()
                        if whole := sent.get(self._place.position - 1):
                            self._taken = whole.after
                if sent:
                    self._taken = next(reversed(sent.values())).after
                    self._trouble.clear()

    async def _keep_saved(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_SECONDS)
            # Inside a batch, the place is that of its last part, and its first may be earlier.
            if not self._place.sent and (position := self._place.position) > self._saved:
                try:
                    await self._broker.admin.delete_before(self._outbox, position)
                    self._saved = position
                except BrokerError:
                    pass

    def _owed(self) -> Amount:
        return self._shard.books.tally.owed.get(self._sink.name, Amount())
