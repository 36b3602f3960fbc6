"""Name a cluster's Kafka topics, and hold the connections that a member's parts share."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import Self, TypeVar

from fyke_server.config.settings import MIB, Settings
from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.admin import TopicSpec
from fyke_server.connectors.kafka.clients import Clients
from fyke_server.connectors.kafka.producer import Content, Producer
from fyke_server.errors import Code, RequestError
from fyke_server.hosts.cluster.framing import RETRY_SECONDS
from fyke_server.storage.ledger import Partition

T = TypeVar("T")
logger = logging.getLogger(__name__)

_WATCH_SECONDS = 1
# Only fyke deletes these topics' records. The broker dates them, so their times never go backwards.
_RETAINED = {
    "cleanup.policy": "delete",
    "retention.ms": -1,
    "retention.bytes": -1,
    "message.timestamp.type": "LogAppendTime",
}


class Topics:
    """The names and settings of a cluster's topics, its group and its transactional ids.

    Dots separate the parts of a name. Only a sink's name may have a dot itself, and it comes last.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.prefix = settings, f"fyke.{settings.cluster}."
        self.registry = Partition(f"{self.prefix}registry", 0)
        self.group = f"{self.prefix}changes"  # It assigns the partitions of the topic of that name.
        self.sources_id = f"{self.prefix}sources"
        # How much of a shard's recent changes its next owner loads.
        self.history_bytes = settings.history_mib * MIB // settings.shards

    def log(self, graph: str) -> Partition:
        return Partition(f"{self.prefix}log.{graph}", 0)

    def changes(self, shard: int) -> Partition:
        return Partition(self.group, shard)

    def progress(self, shard: int) -> Partition:
        return Partition(f"{self.prefix}progress", shard)

    def outbox(self, sink: str, shard: int) -> Partition:
        return Partition(f"{self.prefix}outbox.{sink}", shard)

    def checkpoints(self, sink: str, shard: int) -> Partition:
        return Partition(f"{self.prefix}checkpoints.{sink}", shard)

    def shard_id(self, shard: int) -> str:
        return f"{self.prefix}shard.{shard}"

    def registry_spec(self) -> TopicSpec:
        return TopicSpec(self.registry.topic, 1, _RETAINED)

    def log_spec(self, graph: str) -> TopicSpec:
        # Kafka frees the space of deleted records only a whole segment at a time.
        return TopicSpec(self.log(graph).topic, 1, _RETAINED | {"segment.bytes": 128 * MIB})

    def shard_specs(self) -> list[TopicSpec]:
        settings, recent = self._settings, max(self.history_bytes, 16 * MIB)
        changes = {"retention.ms": settings.history_ms, "retention.bytes": 2 * recent}
        # A new owner reads its whole progress partition, and Kafka compacts only closed segments.
        progress = {"cleanup.policy": "compact", "segment.bytes": 2 * MIB}
        configs = {
            self.changes(0).topic: _RETAINED | changes | {"segment.bytes": recent},
            self.progress(0).topic: progress,
        }
        for sink in settings.all_sinks():
            for partition in (self.outbox(sink.name, 0), self.checkpoints(sink.name, 0)):
                configs[partition.topic] = _RETAINED | {"segment.bytes": 32 * MIB}
        return [TopicSpec(name, settings.shards, config) for name, config in configs.items()]


class Broker:
    def __init__(self, settings: Settings, clients: Clients | None = None) -> None:
        self.clients, self.topics = clients or Clients(settings), Topics(settings)
        self.outage: str | None = None  # Why Kafka is out of reach, while it is.
        self._producer: Producer | None = None
        self._connecting = asyncio.Lock()
        self._open = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as opening:
            self.admin = await opening.enter_async_context(self.clients.admin())
            await self.admin.forbid_unclean_elections(self.topics.prefix)
            self._open = opening.pop_all()
        self._open.push_async_callback(lambda: self._discard(self._producer))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._open.aclose()

    async def watch(self) -> None:
        """Keep `outage` current by polling. To a consumer, a dead broker looks like an idle log."""
        while True:
            try:
                await self.end_of(self.topics.registry)
            except BrokerError as error:
                if not self.outage:
                    logger.warning("%s; writes are refused until it is back", error)
                self.outage = str(error)
            else:
                if self.outage:
                    logger.info("Kafka answers again")
                self.outage = None
            await asyncio.sleep(_WATCH_SECONDS / 10 if self.outage else _WATCH_SECONDS)

    async def end_of(self, partition: Partition) -> int:
        """Return the offset past the last committed record."""
        return (await self.admin.reader.ends([partition]))[partition]

    async def append(self, partition: Partition, records: Content) -> None:
        """Append records. After a `BrokerError` they may be there, but cannot arrive later."""
        async with self._connecting:
            if self.outage:
                raise BrokerError(self.outage)
            producer = self._producer = self._producer or await self.clients.producer().__aenter__()
        try:
            await producer.append(partition, records)
        except BrokerError:
            await self._discard(producer)
            raise

    async def _discard(self, producer: Producer | None) -> None:
        if producer and producer is self._producer:
            self._producer = None
            await producer.__aexit__()


async def retry_forever(
    attempt: Callable[[], Awaitable[T]], on_failure: Callable[[str], None]
) -> T:
    """Repeat an attempt while Kafka or the snapshot store fails, reporting each new cause once."""
    last = None
    while True:
        try:
            return await attempt()
        except (BrokerError, OSError) as error:
            if str(error) != last:
                on_failure(last := str(error))
            await asyncio.sleep(RETRY_SECONDS)


@contextmanager
def as_request_error(outcome: str = "nothing was written") -> Iterator[None]:
    try:
        yield
    except BrokerError as error:
        raise RequestError(Code.BROKER_UNREACHABLE, f"{error}; {outcome}") from None
