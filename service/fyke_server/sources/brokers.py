"""A connection to Kafka, with a deadline on every call. All use of aiokafka is here."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence, Set
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaClient, AIOKafkaConsumer, TopicPartition, errors
from aiokafka.protocol.metadata import MetadataRequest

from fyke_server.settings import MIB
from fyke_server.storage.entries import Partition

_DEADLINE_SECONDS = 5  # A broker answers these calls from memory, so one this slow is in trouble.
# A fetch returns at once when a record comes. But while it waits on idle partitions, no other
# fetch goes to its broker, so a partition with a backlog can be held up for this long.
_FETCH_WAIT_MS = 50
_FETCH_BYTES = 4 * MIB  # What one fetch brings is about one batch, and other work waits for that.
_NOT_YET = (errors.UnknownTopicOrPartitionError, errors.LeaderNotAvailableError)


class BrokerError(Exception):
    """A call failed. A new connection may do better."""


class OffsetGoneError(Exception):
    """The record to read next does not exist, so going on would leave a gap."""


class Connection:
    def __init__(self, brokers: str) -> None:
        self._brokers = brokers
        self._assigned: dict[Partition, TopicPartition] = {}
        # The consumer's own way to ask about a topic creates it, where the broker allows that.
        self._metadata = AIOKafkaClient(bootstrap_servers=brokers, client_id="fyke")
        self._consumer = AIOKafkaConsumer(
            bootstrap_servers=brokers,
            client_id="fyke",
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            fetch_max_bytes=_FETCH_BYTES,
        )

    async def __aenter__(self) -> "Connection":
        try:
            async with self._calling():
                await self._metadata.bootstrap()
                await self._consumer.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        # In tasks of their own, since a consumer that is retrying raises CancelledError to stop.
        closing = [asyncio.create_task(c) for c in (self._consumer.stop(), self._metadata.close())]
        await asyncio.wait(closing, timeout=1)

    async def partitions(self, topics: Sequence[str]) -> list[Partition]:
        """The partitions of those of the topics that exist."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        found = []
        async with self._calling():
            response = await self._metadata.send(self._metadata.get_random_node(), request)
            for topic in response.to_object()["topics"]:
                error = errors.for_code(topic["error_code"])
                if error is not errors.NoError and error not in _NOT_YET:
                    raise error(topic["topic"])
                found += [Partition(topic["topic"], p["partition"]) for p in topic["partitions"]]
        return sorted(found)

    async def assign(self, partitions: Sequence[Partition], saved: Mapping[Partition, int]) -> None:
        """Read these partitions from their saved offsets, or else from their earliest."""
        self._assigned = {partition: TopicPartition(*partition) for partition in partitions}
        if not partitions:
            return
        async with self._calling():
            earliest = await self._consumer.beginning_offsets(list(self._assigned.values()))
        # No await from here on: a partition that is assigned and has no offset is an error.
        self._consumer.assign(list(self._assigned.values()))
        for partition, key in self._assigned.items():
            self._consumer.seek(key, saved.get(partition, earliest[key]))

    async def ask_ends(self) -> dict[Partition, int]:
        """Ask for the offset past each partition's last committed record."""
        async with self._calling():
            ends = await self._consumer.end_offsets(list(self._assigned.values()))
        return {partition: ends[key] for partition, key in self._assigned.items()}

    def fetched_ends(self) -> dict[Partition, int]:
        """Those offsets as the last fetch gave them, or 0 before the first."""
        last_stable = self._consumer.last_stable_offset
        return {partition: last_stable(key) or 0 for partition, key in self._assigned.items()}

    async def positions(self) -> dict[Partition, int]:
        """Each partition's next offset to fetch. This never waits, since each has had a seek."""
        return {p: await self._consumer.position(key) for p, key in self._assigned.items()}

    async def fetch(self) -> list[tuple[Partition, list[int], list[bytes | None]]]:
        """Wait briefly for records. Return their offsets and raw values, by partition."""
        if not self._assigned:  # The consumer would wait for an assignment, whatever its timeout.
            await asyncio.sleep(_FETCH_WAIT_MS / 1000)
            return []
        async with self._calling():
            fetched = await self._consumer.getmany(timeout_ms=_FETCH_WAIT_MS)
        return [
            (Partition(*key), [r.offset for r in records], [r.value for r in records])
            for key, records in fetched.items()
        ]

    def pause_only(self, partitions: Set[Partition]) -> None:
        paused, wanted = self._consumer.paused(), {self._assigned[p] for p in partitions}
        self._consumer.resume(*paused - wanted)
        self._consumer.pause(*wanted - paused)

    @asynccontextmanager
    async def _calling(self) -> AsyncIterator[None]:
        unreachable = f"cannot reach Kafka at {self._brokers}"
        try:
            async with asyncio.timeout(_DEADLINE_SECONDS):
                yield
        except errors.OffsetOutOfRangeError as error:
            (((topic, partition), offset),) = error.args[0].items()
            raise OffsetGoneError(
                f"partition {partition} of {topic!r} has no offset {offset}: "
                "its records were deleted unread, or the topic was made anew"
            ) from error
        except TimeoutError as error:
            raise BrokerError(f"{unreachable}: no answer in {_DEADLINE_SECONDS} s") from error
        except errors.NodeNotReadyError as error:
            advertised = ", ".join(f"{b.host}:{b.port}" for b in self._metadata.cluster.brokers())
            raise BrokerError(f"{unreachable}, which advertises {advertised}") from error
        except (errors.KafkaConnectionError, OSError) as error:
            raise BrokerError(unreachable) from error
        except errors.KafkaError as error:
            raise BrokerError(f"Kafka at {self._brokers} failed: {error}") from error
