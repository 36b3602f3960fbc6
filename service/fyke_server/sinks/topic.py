"""Write records to a Kafka topic, each once for a consumer that reads only what is committed.

The position in the outbox is committed in the records' own transaction, as a consumer group's
offset. A new producer first ends any transaction of the one before, and then reads that position.
"""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec

from fyke_server.kafka.access import Access, BrokerError
from fyke_server.kafka.producer import Record, Writer
from fyke_server.settings import DEAD_LETTER_SINK, Sink
from fyke_server.sinks.records import DeadLetter
from fyke_server.sinks.targets import TargetError
from fyke_server.storage.outbox import Parcel, Place


class Topic:
    longest_wait_seconds = 2.0

    def __init__(self, sink: Sink, access: Access) -> None:
        self._sink, self._access = sink, access

    @asynccontextmanager
    async def connect(self, sender: str) -> AsyncIterator["_Connected"]:
        sink = self._sink
        try:
            identity = f"fyke-{sender}-{sink.name}"
            async with Writer(self._access, sink.topic or "", identity) as writer:
                reached, parcel_id = await writer.progress()
                yield _Connected(writer, (reached - 1, parcel_id), sink.name == DEAD_LETTER_SINK)
        except BrokerError as error:
            raise TargetError(str(error)) from error


@dataclass
class _Connected:
    writer: Writer
    last_taken: tuple[int, str]
    takes_dead_letters: bool

    async def send(self, parcels: Sequence[Parcel], place: Place) -> AsyncIterator[Place]:
        runs, reached = (
            [(p.key.encode(), self._records(p)) for p in parcels],
            parcels[-1].position + 1,
        )
        await self.writer.commit(runs, reached, parcels[-1].id)
        yield Place(reached)

    def _records(self, parcel: Parcel) -> Iterator[Record]:
        if not self.takes_dead_letters:
            return ((line, ()) for line in parcel.lines.split(b"\n")[:-1])
        letters = msgspec.json.Decoder(DeadLetter).decode_lines(parcel.lines)
        return (
            (letter.value, [(name, text.encode()) for name, text in letter.headers.items()])
            for letter in letters
        )
