"""Give a sink's worker one shard's batches, from the shard's partition of the sink's outbox topic.

A batch starts at the offset where the batch before it ends. What has been delivered is deleted, so
the partition's first offset is normally the place to go on from. Once a record has been set aside,
the checkpoint is also written to the sink's checkpoint topic, and a held query's place keeps the
outbox from being deleted past it.

A shard's former owner may still be running. So checkpoints are numbered, and the first one to be
written with each number counts. A worker deletes nothing until it has read its own checkpoint back.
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

_IDLE_WAIT_MS = 500  # A fetch returns at once when a record comes.
_decode_batch = msgspec.msgpack.Decoder(OutboxBatch).decode
_decode_numbered = msgspec.msgpack.Decoder(tuple[int, Checkpoint]).decode


class _Stored(NamedTuple):
    number: int
    checkpoint: Checkpoint
    end: int  # The offset past its message.


class TopicQueue:
    save_seconds = 1.0

    def __init__(self, sink: str, shard: Shard, broker: Broker, sender: str) -> None:
        self._sink, self._shard, self._broker, self._sender = sink, shard, broker, sender
        self._outbox = broker.topics.outbox(sink, shard.number)
        self._checkpoints = broker.topics.checkpoints(sink, shard.number)
        self._stored = _Stored(0, Checkpoint(), 0)
        self._first = 0  # The outbox has nothing before this offset.
        self._end_at_load = 0
        self._open = AsyncExitStack()
        self._reader: Reader | None = None
        self._reassembler = framing.Reassembler()
        self._next: int | None = None  # The start of the batch that the reader comes to next.
        # For the positions that have been read, all that the sink was given before each.
        self._given_before: dict[int, Amount] = {}
        self._given_at_first = self._given()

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
        if is_new:  # If no batch follows, all that was given before this queue began lies before.
            self._given_before.setdefault(start, self._given_at_first)
        for message in messages:
            sent = _decode_batch(message.content)
            batches.append(Batch(Place(start), Place(message.end), sent.id, sent.key, sent.lines))
            if is_new:
                self._given_before |= {start: sent.before, message.end: sent.after}
            start = message.end
        return batches

    async def load(self) -> Checkpoint:
        # The outbox is looked at first. If a former owner deletes from it later, reading fails.
        with _broker_errors():
            bounds = await self._broker.admin.reader.bounds([self._outbox, self._checkpoints])
            if bounds[self._checkpoints][1]:
                self._stored = await self._read_stored()
        (self._first, self._end_at_load), stored = bounds[self._outbox], self._stored.checkpoint
        place = max(stored.place, Place(self._first))
        if place.position < self._end_at_load:
            await self.read(place.position)  # For `waiting`, even if the target is down.
        return replace(stored, place=place)

    async def save(self, checkpoint: Checkpoint) -> None:
        position, earlier = checkpoint.place.position, self._stored
        self._given_before = {at: n for at, n in self._given_before.items() if at >= position}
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
        given, (position, sent) = self._given(), checkpoint.place
        passed, holds = self._given_before.get(position, self._given_at_first), checkpoint.holds
        records = given.records - passed.records - sent + sum(h.records for h in holds.values())
        size = given.bytes - passed.bytes + sum(hold.bytes for hold in holds.values())
        return Waiting(max(0, records), max(0, size))

    def _given(self) -> Amount:
        return self._shard.progress.commit.sink_totals.get(self._sink, Amount())

    async def _fetch(self, start: int, stop: int) -> list[framing.Message]:
        """Fetch from `start` on, until there is a whole message or the offset `stop` is reached."""
        try:
            with _broker_errors():
                if self._reader is None:
                    opening = self._broker.clients.reader(_IDLE_WAIT_MS)
                    self._reader = await self._open.enter_async_context(opening)
                if start != self._next:
                    self._reader.assign({self._outbox: start})
                    self._reassembler = framing.Reassembler()
                while True:
                    fetched = await self._reader.fetch([self._outbox.topic])
                    found = [m for _, records in fetched for m in self._reassembler.add(records)]
                    self._next = found[-1].end if found else start
                    if found or (await self._reader.positions())[self._outbox] >= stop:
                        return found
        except RequestError:
            await self.aclose()
            raise

    async def _read_stored(self) -> _Stored:
        reassembler, latest = framing.Reassembler(), _Stored(0, Checkpoint(), 0)
        async with self._broker.clients.reader() as reader:
            for records in await framing.read_to_end(reader, self._checkpoints):
                for message in reassembler.add(records):
                    stored = _Stored(*_decode_numbered(message.content), message.end)
                    latest = stored if stored.number > latest.number else latest
        return latest


@contextmanager
def _broker_errors() -> Iterator[None]:
    """Turn the failures of reading and writing topics into those that a worker expects."""
    try:
        yield
    except OffsetGoneError:  # Another worker has delivered those batches, and deleted them.
        raise StaleError from None
    except (BrokerError, GapError, ServeError) as error:
        raise RequestError(Code.BROKER_UNREACHABLE, str(error)) from None
