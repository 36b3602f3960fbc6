"""Give a sink's worker one shard's batches, from the shard's partition of the sink's outbox topic.

A batch's position is the offset at which the batch before it ends. Delivered batches are deleted,
so the partition's first offset is normally all that a new worker needs. That is not enough once a
record is parked or a query is held back. The worker's `Checkpoint` is then written to the sink's
checkpoint topic too, and the outbox is kept from the earliest held record on.

The shard's former owner may still be running, and no transaction fences its worker. So checkpoints
are numbered, and of two with the same number the first one counts. A worker reads its checkpoint
back before it deletes anything. If it finds another's, it raises `StaleError` and is started again.
"""

from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.consumer import GapError, OffsetGoneError, Reader
from fyke_server.connectors.sinks.protocols import StaleError
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.progress import Amount, OutboxBatch
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.storage.backlog import Waiting
from fyke_server.storage.checkpoints import Batch, Checkpoint, Place

_decode_batch = msgspec.msgpack.Decoder(OutboxBatch).decode
_decode_numbered = msgspec.msgpack.Decoder(tuple[int, Checkpoint]).decode


class _Stored(NamedTuple):
    number: int
    checkpoint: Checkpoint
    end: int  # The offset past its message.


_NOTHING_STORED = _Stored(0, Checkpoint(), 0)


class TopicQueue:
    """The `Queue` of one sink and one shard. `connectors/sinks/protocols.py` has its contract."""

    save_seconds = 1.0

    def __init__(self, sink: str, shard: Shard, broker: Broker, sender: str) -> None:
        self._sink, self._shard, self._broker, self._sender = sink, shard, broker, sender
        self._outbox = broker.topics.outbox(sink, shard.number)
        self._checkpoints = broker.topics.checkpoints(sink, shard.number)
        self._stored = _NOTHING_STORED
        self._first = 0  # The outbox has nothing before this offset.
        self._end_at_load = 0
        self._open = AsyncExitStack()
        self._reader: Reader | None = None
        self._reassembler = framing.Reassembler()
        self._next: int | None = None  # The start of the batch that the reader comes to next.
        # By position, the sink's totals before the batch there. They measure the backlog.
        self._totals_before: dict[int, Amount] = {}
        self._first_totals = self._totals()

    async def aclose(self) -> None:
        self._reader = self._next = None
        await self._open.aclose()

    async def sender(self) -> str:
        """Wait for the shard's first batch, so that an unused queue costs no connection."""
        await self._shard.wait_for_records(self._sink)
        return self._sender

    async def has(self, end: Place, batch_id: str) -> bool:
        return True  # The sender's name has the cluster's id, and a cluster has no copies.

    async def read(self, first: int, stop: int = 0) -> list[Batch]:
        batches, start, is_new = [], max(first, self._first), first >= stop
        messages = await self._fetch(start, self._end_at_load if is_new else stop)
        if is_new:  # If no batch follows, the totals at this queue's start lie before `start`.
            self._totals_before.setdefault(start, self._first_totals)
        for message in messages:
            read = _decode_batch(message.content)
            batches.append(Batch(Place(start), Place(message.end), read.id, read.key, read.lines))
            if is_new:
                self._totals_before |= {start: read.before, message.end: read.after}
            start = message.end
        return batches

    async def load(self) -> Checkpoint:
        # The outbox's bounds are read first. If a former owner deletes more later, a read fails.
        with _broker_errors():
            bounds = await self._broker.admin.reader.bounds([self._outbox, self._checkpoints])
            if bounds[self._checkpoints][1]:
                self._stored = await self._read_stored()
        (self._first, self._end_at_load), stored = bounds[self._outbox], self._stored.checkpoint
        place = max(stored.place, Place(self._first))
        if place.position < self._end_at_load:
            await self.read(place.position)  # So that `waiting` is right if the target is down.
        return replace(stored, place=place)

    async def save(self, checkpoint: Checkpoint) -> None:
        position, earlier = checkpoint.place.position, self._stored
        self._totals_before = {at: n for at, n in self._totals_before.items() if at >= position}
        with _broker_errors():
            if checkpoint.must_be_stored(earlier.checkpoint):
                content = msgspec.msgpack.encode((earlier.number + 1, checkpoint))
                await self._broker.append(self._checkpoints, framing.framed([content]))
                self._stored = await self._read_stored()
                if self._stored.checkpoint != checkpoint:
                    raise StaleError
                await self._broker.admin.delete_before(self._checkpoints, earlier.end)
            needed = min([position, *(hold.place.position for hold in checkpoint.holds.values())])
            if needed > self._first:
                await self._broker.admin.delete_before(self._outbox, needed)
                self._first = needed

    def waiting(self, checkpoint: Checkpoint) -> Waiting:
        given, (position, sent) = self._totals(), checkpoint.place
        passed, holds = self._totals_before.get(position, self._first_totals), checkpoint.holds
        records = given.records - passed.records - sent + sum(h.records for h in holds.values())
        size = given.bytes - passed.bytes + sum(hold.bytes for hold in holds.values())
        return Waiting(max(0, records), max(0, size))

    def _totals(self) -> Amount:
        return self._shard.progress.commit.sink_totals.get(self._sink, Amount())

    async def _fetch(self, start: int, stop: int) -> list[framing.Message]:
        """Fetch from `start` on, until there is a whole message or the offset `stop` is reached."""
        try:
            with _broker_errors():
                if self._reader is None:
                    opening = self._broker.clients.reader(framing.IDLE_WAIT_MS)
                    self._reader = await self._open.enter_async_context(opening)
                if start != self._next:
                    self._reader.assign({self._outbox: start})
                    self._reassembler = framing.Reassembler()
                while True:
                    found = await self._reassembler.fetch(self._reader, self._outbox)
                    self._next = found[-1].end if found else start
                    if found or (await self._reader.positions())[self._outbox] >= stop:
                        return found
        except RequestError:
            await self.aclose()
            raise

    async def _read_stored(self) -> _Stored:
        """Return the first checkpoint that was written with the highest number."""
        async with self._broker.clients.reader() as reader:
            messages = await framing.read_messages(reader, self._checkpoints)
        stored = (_Stored(*_decode_numbered(each.content), each.end) for each in messages)
        return max(stored, key=lambda each: each.number, default=_NOTHING_STORED)


@contextmanager
def _broker_errors() -> Iterator[None]:
    """Turn the failures of reading and writing topics into those that a worker expects."""
    try:
        yield
    except OffsetGoneError:  # Another worker has delivered those batches, and deleted them.
        raise StaleError from None
    except (BrokerError, GapError, ServeError) as error:
        raise RequestError(Code.BROKER_UNREACHABLE, str(error)) from None
