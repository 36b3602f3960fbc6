"""Write and read the messages of a cluster's topics, which may be larger than a Kafka record.

A message is split into parts, one to a record. A record's key has the format's version, the
message's ticket (a random id), the part's index and the number of parts. Several writers' parts may
interleave, and a message takes its place in the order at its last part. If its writer dies before
then, the message is ignored and no reader waits for it. A transaction would instead hold every
reader up until it timed out.
"""

import asyncio
import math
import secrets
import struct
from collections.abc import AsyncGenerator, Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from fyke_server.connectors.kafka.access import BrokerError
from fyke_server.connectors.kafka.clients import Clients
from fyke_server.connectors.kafka.consumer import Reader
from fyke_server.errors import ServeError
from fyke_server.ingest.records import Records
from fyke_server.storage.ledger import Partition

# The version of all that a cluster stores. Members of different versions never run together, but
# records of earlier versions are still read. Versions 2 and 3 add commands and stored keys.
FORMAT_VERSION = 3
RETRY_SECONDS = 0.5
IDLE_WAIT_MS = 500  # How long a fetch waits for a record. It returns at once when one comes.

_READABLE = range(1, FORMAT_VERSION + 1)
_KEY = struct.Struct("<B12sII")
_ABANDONED_MS = 120_000  # A writer gives up on a message long before this.


class Message(NamedTuple):
    ticket: bytes
    content: bytes
    end: int  # The offset past its last part.
    resume: int  # Reading from this offset finds every part of every later message.
    time: float  # When the broker appended it, in Unix seconds.


def new_ticket() -> bytes:
    return secrets.token_bytes(12)


def framed(
    contents: Iterable[bytes], ticket: bytes | None = None
) -> Callable[[int], list[tuple[bytes, bytes]]]:
    """Return a function that splits messages to fit a topic. The last message gets `ticket`."""
    *earlier, last = contents
    messages = [*((content, None) for content in earlier), (last, ticket)]
    return lambda room: [part for content, key in messages for part in split(content, room, key)]


def split(content: bytes, room: int, ticket: bytes | None = None) -> list[tuple[bytes, bytes]]:
    """Return the key and the value of each part. No value has more than `room` bytes."""
    ticket, starts = ticket or new_ticket(), range(0, len(content), room)
    return [
        (_KEY.pack(FORMAT_VERSION, ticket, index, len(starts)), content[at : at + room])
        for index, at in enumerate(starts)
    ]


@dataclass
class _Partial:
    offset: int
    time_ms: int
    parts: list[bytes] = field(default_factory=list)


class Reassembler:
    """Joins parts into messages. The result depends on the records alone, so all readers agree."""

    def __init__(self, after: int = 0) -> None:
        """Leave out the messages that end at or before the offset `after`."""
        self._after = after
        self._unfinished: dict[bytes, _Partial] = {}  # By ticket, oldest first.

    def add(self, records: Records) -> list[Message]:
        found = []
        fields = zip(records.numbers, records.keys, records.values, records.times, strict=True)
        for offset, key, value, time_ms in fields:
            if value is None or not (key and len(key) == _KEY.size and key[0] in _READABLE):
                raise ServeError(
                    f"the record at offset {offset} of the topic {records.topic!r} is not of "
                    f"the cluster format {FORMAT_VERSION} or an earlier one; only members may "
                    "write to it, and all must run one version"
                )
            if message := self._add(offset, key, value, time_ms):
                found.append(message)
        return found

    async def fetch(self, reader: Reader, partition: Partition) -> list[Message]:
        """Fetch once from the partition that a reader is assigned, and add the records."""
        fetched = await reader.fetch([partition.topic])
        return [message for _, records in fetched for message in self.add(records)]

    def _add(self, offset: int, key: bytes, value: bytes, time_ms: int) -> Message | None:
        _, ticket, index, count = _KEY.unpack(key)
        unfinished = self._unfinished
        for old in [t for t in unfinished if time_ms - unfinished[t].time_ms > _ABANDONED_MS]:
            del unfinished[old]
        if index == 0:
            unfinished[ticket] = _Partial(offset, time_ms)
        if (partial := unfinished.get(ticket)) is None or len(partial.parts) != index:
            return None
        partial.parts.append(value)
        partial.time_ms = time_ms
        if index + 1 < count:
            return None
        del unfinished[ticket]
        if offset < self._after:
            return None
        resume = next((other.offset for other in unfinished.values()), offset + 1)
        return Message(ticket, b"".join(partial.parts), offset + 1, resume, time_ms / 1000)


async def follow(
    clients: Clients, partition: Partition, start: int, after: int = 0, end: float = math.inf
) -> AsyncGenerator[tuple[list[Message], int], None]:
    """Yield each fetch's messages and the next offset to read, until `end` and through outages.

    That offset may be past the markers of transactions. Raise `GapError` for deleted records.
    """
    reassembler = Reassembler(after)
    while start < end:
        try:
            async with clients.reader(IDLE_WAIT_MS) as reader:
                reader.assign({partition: start})
                while start < end:
                    messages = await reassembler.fetch(reader, partition)
                    if (reached := (await reader.positions())[partition]) > start:
                        start = reached
                        yield messages, reached
        except BrokerError:
            await asyncio.sleep(RETRY_SECONDS)


async def read_messages(reader: Reader, partition: Partition, start: int = 0) -> list[Message]:
    reassembler, found = Reassembler(), await read_to_end(reader, partition, start)
    return [message for records in found for message in reassembler.add(records)]


async def read_to_end(reader: Reader, partition: Partition, start: int = 0) -> list[Records]:
    """Return the committed records from `start` on, without those that have been deleted."""
    earliest, end = (await reader.bounds([partition]))[partition]
    found: list[Records] = []
    if max(start, earliest) < end:
        reader.assign({partition: max(start, earliest)})
        while (await reader.positions())[partition] < end:
            found += [records for _, records in await reader.fetch([partition.topic])]
    return found
