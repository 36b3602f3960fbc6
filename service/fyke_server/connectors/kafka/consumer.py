"""Read assigned partitions from given offsets, with no consumer group."""

import asyncio
import time
from bisect import bisect_left
from collections.abc import AsyncGenerator, Collection, Container, Mapping, Sequence, Set
from contextlib import AbstractAsyncContextManager
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, TopicPartition, errors
from aiokafka.consumer import fetcher

from fyke_server.config.settings import MIB
from fyke_server.connectors.kafka import batches, epochs, topics
from fyke_server.connectors.kafka.access import Access, Client
from fyke_server.ingest.records import Fingerprint, Records
from fyke_server.storage.ledger import Partition, Rejected

# A fetch returns at once when a record comes. But while it waits on idle partitions, no other
# fetch goes to its broker, so a partition with a backlog can be held up for this long.
FETCH_WAIT_MS = 50
_FETCH_BYTES = 4 * MIB  # What one fetch brings is about one batch, and other work waits for that.
# Where compaction has removed a partition's last batches, a fetch brings nothing and stays there.
_EMPTY_SECONDS = 5


class GapError(Exception):
    """The next record is gone or unreadable, so reading on would leave a gap."""

    def __init__(self, partition: Partition, fault: str) -> None:
        super().__init__(f"partition {partition.number} of {partition.topic!r} {fault}")
        self.partition = partition


class OffsetGoneError(GapError):
    def __init__(self, partition: Partition, offset: int) -> None:
        cause = "its records were deleted unread, or the topic was made anew"
        super().__init__(partition, f"has no offset {offset}: {cause}")


class UnreadableError(GapError):
    def __init__(self, partition: Partition, offsets: range, batch: batches.Unreadable) -> None:
        what = f"batch of offsets {offsets[0]} to {offsets[-1]}"
        super().__init__(partition, f"has a {what} that cannot be read: {batch.cause}")
        self.offsets, self.is_permanent = offsets, batch.is_permanent
        cause = f"the {what} cannot be read: {batch.cause}"
        self.rejected = Rejected(*partition, offsets.start, None, cause, None)


class Reader(Client):
    def __init__(self, access: Access, wait_ms: int = FETCH_WAIT_MS) -> None:
        # aiokafka has no option for this, so its version is bounded to one minor release.
        fetcher.MemoryRecords = batches.Batches
        self._access, self._wait_ms = access, wait_ms
        self._fetched_to: dict[Partition, int] = {}  # No record before this is given again.
        self._unreadable: list[UnreadableError] = []
        self._assigned: dict[Partition, TopicPartition] = {}
        self.last_fetched: dict[Partition, Fingerprint] = {}
        self._metadata = AIOKafkaClient(**access.options)
        self._uncommitted: AIOKafkaConsumer | None = None  # It only asks for high watermarks.
        self._consumer = AIOKafkaConsumer(
            **access.options,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=wait_ms,
            fetch_max_bytes=_FETCH_BYTES,
        )

    async def _start(self) -> None:
        await self._access.start(self._metadata.bootstrap())
        async with self._calling():
            await self._consumer.start()

    async def __aexit__(self, *_: object) -> None:
        consumers = filter(None, (self._consumer, self._uncommitted))
        await self._close(*(consumer.stop() for consumer in consumers), self._metadata.close())

    async def topics(self, names: Sequence[str]) -> dict[str, topics.Topic]:
        async with self._calling():
            return await topics.describe(self._metadata, names)

    async def bounds(self, partitions: Sequence[Partition]) -> dict[Partition, tuple[int, int]]:
        """Return each partition's first offset, and the offset past its last committed record."""
        keys = _keys(partitions)
        async with self._calling():
            earliest = await self._consumer.beginning_offsets(keys)
            ends = await self._consumer.end_offsets(keys)
        return {Partition(*key): (earliest[key], ends[key]) for key in keys}

    async def offsets_at(
        self, partitions: Sequence[Partition], moment: int
    ) -> dict[Partition, int]:
        """Return the first offset at or after a time, for each partition that has one."""
        async with self._calling():
            found = await self._consumer.offsets_for_times(dict.fromkeys(_keys(partitions), moment))
        return {Partition(*key): first.offset for key, first in found.items() if first is not None}

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._assigned = {partition: TopicPartition(*partition) for partition in offsets}
        if offsets:
            self._consumer.assign(list(self._assigned.values()))
        self._unreadable.clear()
        for partition, offset in offsets.items():
            self.seek(partition, offset)

    def seek(self, partition: Partition, offset: int) -> None:
        self._consumer.seek(self._assigned[partition], offset)
        self._fetched_to[partition] = offset

    async def ends(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Ask for the offset past each partition's last committed record."""
        async with self._calling():
            ends = await self._consumer.end_offsets(_keys(partitions))
        return {Partition(*key): end for key, end in ends.items()}

    async def high_watermarks(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """Ask for the offset past each partition's last record, committed or not."""
        async with self._calling():
            if self._uncommitted is None:
                self._uncommitted = AIOKafkaConsumer(**self._access.options)
                await self._uncommitted.start()
            ends = await self._uncommitted.end_offsets(_keys(partitions))
        return {Partition(*key): end for key, end in ends.items()}

    def fetched_ends(self) -> tuple[dict[Partition, int], dict[Partition, int]]:
        """Return `ends` and `high_watermarks` as of the last fetch, or zeros before the first."""
        consumer, keys = self._consumer, self._assigned.items()
        stable = {partition: consumer.last_stable_offset(key) or 0 for partition, key in keys}
        return stable, {partition: consumer.highwater(key) or 0 for partition, key in keys}

    async def end_of_epoch(self, partition: Partition, epoch: int) -> int | None:
        """See `epochs.end_of_epoch`. Call `bounds` first, so that the leader is known."""
        async with self._calling():
            return await epochs.end_of_epoch(self._consumer._client, partition, epoch)

    async def fingerprints(
        self, spans: Mapping[Partition, range]
    ) -> AsyncGenerator[tuple[Partition, Fingerprint], None]:
        """Yield the fingerprints of the readable records in `spans`, which this assigns."""
        unread = {partition: span for partition, span in spans.items() if span}
        self.assign(read_to := {partition: span.start for partition, span in unread.items()})
        while unread:
            before, fetched, deadline = read_to, {}, time.monotonic() + _EMPTY_SECONDS
            while read_to == before:
                if time.monotonic() > deadline:
                    return
                async with self._calling():
                    fetched = await self._consumer.getmany(timeout_ms=self._wait_ms)
                read_to = await self.positions()
            for key, records in fetched.items():
                stop = spans[partition := Partition(*key)].stop
                for record in records[: bisect_left(records, stop, key=attrgetter("offset"))]:
                    if not isinstance(record.value, batches.Unreadable):
                        yield partition, batches.fingerprint_of(record)
            unread = {p: span for p, span in unread.items() if read_to[p] < span.stop}
            self.pause_only(read_to.keys() - unread.keys())

    async def positions(self) -> dict[Partition, int]:
        """Return each partition's next offset. This never waits, since `assign` has set them."""
        return {p: await self._consumer.position(key) for p, key in self._assigned.items()}

    async def fetch(self, keyed: Container[str] = ()) -> list[tuple[Partition, Records]]:
        """Wait briefly for records. Records of the `keyed` topics come with their keys.

        Raises `GapError`, once all the records before the gap have been returned.
        """
        if self._unreadable:
            raise self._unreadable.pop()
        if not self._assigned:  # The consumer would wait for an assignment, whatever its timeout.
            await asyncio.sleep(FETCH_WAIT_MS / 1000)
            return []
        async with self._calling():
            try:
                fetched = await self._consumer.getmany(timeout_ms=self._wait_ms)
            except errors.OffsetOutOfRangeError as error:
                key, offset = next(iter(error.args[0].items()))
                raise OffsetGoneError(Partition(*key), offset) from error
        found = []
        for key, records in fetched.items():
            if readable := self._readable(partition := Partition(*key), records):
                self.last_fetched[partition] = batches.fingerprint_of(readable[-1])
                found.append((partition, _records(key, readable, key.topic in keyed)))
        return found

    def _readable(self, partition: Partition, records: list[Any]) -> list[Any]:
        last, stop = records[-1].value, records[-1].offset + 1
        if not isinstance(last, batches.Unreadable):
            self._fetched_to[partition] = stop
            return records
        self.seek(partition, start := max(last.start, self._fetched_to[partition]))
        self._unreadable.append(UnreadableError(partition, range(start, stop), last))
        return records[:-1]

    def pause_only(self, partitions: Set[Partition]) -> None:
        paused, wanted = self._consumer.paused(), {self._assigned[p] for p in partitions}
        self._consumer.resume(*paused - wanted)
        self._consumer.pause(*wanted - paused)

    def _calling(self) -> AbstractAsyncContextManager[None]:
        return self._access.calling(self._metadata)


def _keys(partitions: Collection[Partition]) -> list[TopicPartition]:
    return [TopicPartition(*partition) for partition in partitions]


def _records(key: TopicPartition, records: Sequence[Any], is_keyed: bool) -> Records:
    keys = [record.key for record in records] if is_keyed else []
    times = [record.timestamp for record in records]
    offsets, values = [record.offset for record in records], [record.value for record in records]
    return Records(f"{key.topic}:{key.partition}:", offsets, values, key.topic, keys, times)


async def check_brokers(access: Access) -> None:
    """Raise `BrokerError` unless a broker answers."""
    async with Reader(access) as reader:
        await reader.topics([])
