"""Read the messages of one of a cluster's partitions."""

import asyncio
from collections.abc import AsyncGenerator
from typing import NamedTuple

from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.hosts.cluster.parts import Joiner, Message
from fyke_server.ingest.files.records import Records
from fyke_server.storage.entries import Partition

RETRY_SECONDS = 0.5
_IDLE_WAIT_MS = 500  # A fetch returns at once when a record comes.


class Fetched(NamedTuple):
    messages: list[Message]
    reached: int  # The next offset to read, which may be past the markers of transactions.


async def follow(
    access: Access, partition: Partition, start: int, after: int = 0
) -> AsyncGenerator[Fetched, None]:
    """Without end, and through outages. Raises `GapError` if it would leave a gap."""
    joiner = Joiner(after)
    while True:
        try:
            async with Reader(access, _IDLE_WAIT_MS) as reader:
                reader.assign({partition: start})
                while True:
                    fetched = await reader.fetch([partition.topic])
                    messages = [each for _, records in fetched for each in joiner.add(records)]
                    if (reached := (await reader.positions())[partition]) > start:
                        start = reached
                        yield Fetched(messages, reached)
        except BrokerError:
            await asyncio.sleep(RETRY_SECONDS)


async def read_to_end(reader: Reader, partition: Partition, start: int = 0) -> list[Records]:
    """The committed records from an offset on, as far as they are still there."""
    earliest, end = (await reader.bounds([partition]))[partition]
    found: list[Records] = []
    if max(start, earliest) < end:
        reader.assign({partition: max(start, earliest)})
        while (await reader.positions())[partition] < end:
            found += [records for _, records in await reader.fetch([partition.topic])]
    return found
