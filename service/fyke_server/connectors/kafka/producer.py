"""Write records once and in order: in transactions, if the producer has a transactional id.

A batch must fit its topic's limit, so the broker is asked for that. If it will not say, as without
the right to describe the topic's settings, the limit is taken to be Kafka's default, and is halved
each time that a batch is refused for its size.
"""

import asyncio
import zlib
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaClient, AIOKafkaProducer, TopicPartition, errors
from aiokafka.client import CoordinationType
from aiokafka.protocol.commit import OffsetFetchRequest

from fyke_server.config.settings import MIB
from fyke_server.connectors.kafka.access import DEADLINE_SECONDS, Access, BrokerError, Client
from fyke_server.connectors.kafka.topics import settings_of
from fyke_server.storage.ledger import Partition

Headers = Sequence[tuple[str, bytes]]
Record = tuple[bytes | None, Headers]  # A value, with its headers.
KeyValue = tuple[bytes | None, bytes | None]  # A key and a value.
# Records, or a function that makes records whose values have at most the given number of bytes.
Content = Sequence[KeyValue] | Callable[[int], Sequence[KeyValue]]

_BATCH_BYTES = MIB // 2  # Or less, if a topic wants that.
_LIMITS = ["max.message.bytes", "segment.bytes"]  # A batch must be within both of these settings.
_DEFAULT_BYTES, _LEAST_GUESS_BYTES = MIB, 2 << 10
_OVERHEAD_BYTES = 160  # Of a batch with one record and a short key.
_TRANSACTION_SECONDS = 15  # A new cluster first makes the topics that transactions need.
_SECONDS_A_BATCH = 0.125  # A large write is given more time.


class Producer(Client):
    """After a failure, close the producer, which stops all sending, and make a new one."""

    def __init__(self, access: Access, transactional_id: str | None = None) -> None:
        """Starting with a `transactional_id` ends its open transaction, and fences its writer."""
        self._access = access
        self._limits: dict[str, int] = {}
        self._batch_bytes = _BATCH_BYTES
        self._producer = AIOKafkaProducer(
            **access.options,
            enable_idempotence=True,
            transactional_id=transactional_id,
            max_batch_size=_BATCH_BYTES,
            retry_backoff_ms=20,
        )

    async def _start(self) -> None:
        async with self._calling():
            await self._producer.start()

    async def __aexit__(self, *_: object) -> None:
        # `stop` alone would go on trying to send what has been reported as failed.
        sending = self._producer._sender.sender_task
        for _attempt in range(2):  # Cancelled once, the task still waits for its requests.
            if sending and sending.cancel():
                await asyncio.sleep(0)
        self._producer._closed = True
        await self._close(self._producer.client.close())

    async def room(self, topic: str) -> int:
        """Return the most bytes for a record's value and headers, and fit batches to the topic."""
        if topic not in self._limits:
            async with self._access.calling(self._producer.client):
                settings = await settings_of(self._producer.client, [topic], _LIMITS)
            limit = min((int(value) for _, value, _ in settings if value), default=0)
            limit = limit or self._access.guessed_batch_bytes.setdefault(topic, _DEFAULT_BYTES)
            # A broker that compresses a batch can make it a little larger.
            self._limits[topic] = limit = limit - limit // 128
            self._batch_bytes = min(self._batch_bytes, limit)
            self._producer._message_accumulator._batch_size = self._batch_bytes
        return max(1, self._limits[topic] - _OVERHEAD_BYTES)

    async def append(self, partition: Partition, content: Content) -> None:
        """Write outside any transaction, and wait for the brokers. Calls may overlap."""
        records = await self._fitted(partition, content)
        async with self._writing([partition.topic], self._batches(records), DEADLINE_SECONDS):
            await self._send(partition, records)

    async def transact(self, contents: Mapping[Partition, Content]) -> dict[Partition, int]:
        """Write all or none. Return the offset past each partition's last record."""
        records = {p: await self._fitted(p, content) for p, content in contents.items()}
        batches = sum(map(self._batches, records.values()))
        async with self._writing([partition.topic for partition in records], batches):
            await self._producer.begin_transaction()
            # A transaction would commit even if one of its sends failed.
            ends = await asyncio.gather(*map(self._send, records, records.values()))
            await self._producer.commit_transaction()
        return dict(zip(records, ends, strict=True))

    async def _fitted(self, partition: Partition, content: Content) -> Sequence[KeyValue]:
        room = await self.room(partition.topic)
        return content(min(room, _BATCH_BYTES)) if callable(content) else content

    def _batches(self, records: Iterable[KeyValue]) -> int:
        return sum(len(value or b"") for _, value in records) // self._batch_bytes

    async def _send(self, partition: Partition, records: Iterable[KeyValue]) -> int:
        topic, number = partition
        sent = [await self._producer.send(topic, value, key, number) for key, value in records]
        return int((await asyncio.gather(*sent))[-1].offset) + 1

    def _calling(self) -> AbstractAsyncContextManager[None]:
        return self._access.calling(self._producer.client, _TRANSACTION_SECONDS)

    @asynccontextmanager
    async def _writing(
        self, topics: Collection[str], batches: int, seconds: int = _TRANSACTION_SECONDS
    ) -> AsyncIterator[None]:
        seconds += round(batches * _SECONDS_A_BATCH)
        async with self._access.calling(self._producer.client, seconds):
            try:
                yield
            except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError) as error:
                guesses = self._access.guessed_batch_bytes
                for topic in guesses.keys() & topics:
                    guesses[topic] = max(_LEAST_GUESS_BYTES, guesses[topic] // 2)
                names = " or ".join(map(repr, sorted(set(topics))))
                raise BrokerError(
                    f"a record is larger than the topic {names} takes; raise its max.message.bytes"
                ) from error


class Writer(Producer):
    """Writes to one topic in transactions, each of which also commits a number as its progress."""

    def __init__(self, access: Access, topic: str, transactional_id: str) -> None:
        """The progress is the offset of a consumer group, which is named as the id is."""
        super().__init__(access, transactional_id)
        self._topic, self._group = topic, transactional_id
        self._client = AIOKafkaClient(**access.options)
        self._partitions: list[int] = []

    async def _start(self) -> None:
        await self._access.start(self._client.bootstrap())
        await super()._start()
        try:
            async with self._access.calling():
                self._partitions = sorted(await self._producer.partitions_for(self._topic))
        except BrokerError as error:
            if not isinstance(error.__cause__, TimeoutError):  # It waits for a missing topic.
                raise
            raise BrokerError(f"cannot find the topic {self._topic!r}; create it") from error

    async def __aexit__(self, *_: object) -> None:
        await super().__aexit__()
        await self._close(self._client.close())

    async def progress(self) -> tuple[int, str]:
        """Return the progress and the note of the last committed transaction, or else zero.

        aiokafka's admin client is not used, since it reports no progress while the broker loads.
        """
        request = OffsetFetchRequest(self._group, [(self._topic, [0])])
        async with self._calling():
            node = await self._client.coordinator_lookup(CoordinationType.GROUP, self._group)
            answer = await self._client.send(node, request)
            found = [entry for _, partitions in answer.topics for entry in partitions]
            for code in [getattr(answer, "error_code", 0), *(entry[-1] for entry in found)]:
                if code != 0:
                    raise errors.for_code(code)
        return next(((offset, note or "") for _, offset, note, _ in found if offset > 0), (0, ""))

    async def commit(
        self, runs: Iterable[tuple[bytes, Iterable[Record]]], progress: int, note: str
    ) -> None:
        """Write runs of records, each under one key."""
        await self.room(self._topic)
        by_partition: dict[int, list[Any]] = {}
        for key, records in runs:
            partition = self._partitions[zlib.crc32(key) % len(self._partitions)]
            self._fill(by_partition.setdefault(partition, []), key or None, records)
        producer, offsets = self._producer, {TopicPartition(self._topic, 0): (progress, note)}
        async with self._writing([self._topic], sum(map(len, by_partition.values()))):
            await producer.begin_transaction()
            sent = [
                await producer.send_batch(batch, self._topic, partition=partition)
                for partition, batches in by_partition.items()
                for batch in batches
            ]
            await asyncio.gather(*sent)  # A transaction would commit even if one of them failed.
            await producer.send_offsets_to_transaction(offsets, self._group)
            await producer.commit_transaction()

    def _fill(self, batches: list[Any], key: bytes | None, records: Iterable[Record]) -> None:
        for value, headers in records:
            # A batch that is full gives None. An empty one takes a record of any size.
            while not batches or not batches[-1].append(
                timestamp=None, key=key, value=value, headers=list(headers)
            ):
                batches.append(self._producer.create_batch())
