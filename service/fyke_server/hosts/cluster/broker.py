"""The connections to Kafka that all of a member's parts share."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from typing import Self, TypeVar

from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.admin import Admin
from fyke_server.connectors.kafka.producer import Content, Producer
from fyke_server.errors import Code, RequestError
from fyke_server.hosts.cluster.reading import RETRY_SECONDS
from fyke_server.hosts.cluster.topics import Topics
from fyke_server.storage.entries import Partition

T = TypeVar("T")


class Broker:
    def __init__(self, settings: Settings) -> None:
        self.access, self.topics = Access(settings), Topics(settings)
        self.trouble: str | None = None  # Why the last regular question went unanswered.
        self._producer: Producer | None = None
        self._connecting = asyncio.Lock()
        self._open = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as opening:
            self.admin = await opening.enter_async_context(Admin(self.access))
            await self.admin.forbid_unclean_elections(self.topics.prefix)
            self._open = opening.pop_all()
        self._open.push_async_callback(lambda: self._discard(self._producer))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._open.aclose()

    async def end_of(self, partition: Partition) -> int:
        """The offset past the last committed record."""
        return (await self.ends_of([partition]))[partition]

    async def ends_of(self, partitions: Sequence[Partition]) -> dict[Partition, int]:
        return await self.admin.asker.ends(partitions)

    async def append(self, partition: Partition, records: Content) -> None:
        """After a `BrokerError` the records may be there, but they will not get there later."""
        async with self._connecting:
            if self.trouble:
                raise BrokerError(self.trouble)
            producer = self._producer = self._producer or await Producer(self.access).__aenter__()
        try:
            await producer.append(partition, records)
        except BrokerError:
            await self._discard(producer)
            raise

    async def _discard(self, producer: Producer | None) -> None:
        if producer and producer is self._producer:
            self._producer = None
            await producer.__aexit__()


async def persistently(attempt: Callable[[], Awaitable[T]], say: Callable[[str], None]) -> T:
    """Try until the broker or the shelf lets it succeed. `say` hears of each new cause."""
    last = None
    while True:
        try:
            return await attempt()
        except (BrokerError, OSError) as error:
            if str(error) != last:
                say(last := str(error))
            await asyncio.sleep(RETRY_SECONDS)


@contextmanager
def for_a_request(outcome: str = "nothing was written") -> Iterator[None]:
    try:
        yield
    except BrokerError as error:
        raise RequestError(Code.BROKER_UNREACHABLE, f"{error}; {outcome}") from None
