"""Write records to a Kafka topic, each once for a consumer that reads only what is committed.

The position in the outbox is committed in the records' own transaction, as a consumer group's
offset. A new producer first ends any transaction of the one before, and then reads that position.
"""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec

from fyke_server.config.settings import DEAD_LETTER_SINK, Sink
from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.producer import Record, Writer
from fyke_server.connectors.sinks.records import DeadLetter
from fyke_server.connectors.sinks.targets import TargetError
from fyke_server.storage.backlog import Batch, Place

_HEADER_OVERHEAD_BYTES = 6  # Its two lengths.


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
                reached, batch_id = await writer.progress()
                room = await writer.room(sink.topic or "")
                last_taken = reached - 1, batch_id
                yield _Connected(writer, last_taken, sink.name == DEAD_LETTER_SINK, room)
        except BrokerError as error:
            raise TargetError(str(error)) from error


@dataclass
class _Connected:
    writer: Writer
    last_taken: tuple[int, str]
    takes_dead_letters: bool
    room: int  # In a record, for its value and headers.

    async def send(self, batches: Sequence[Batch], place: Place) -> AsyncIterator[Place]:
        runs, reached = (
            [(p.key.encode(), self._records(p)) for p in batches],
            batches[-1].position + 1,
        )
        await self.writer.commit(runs, reached, batches[-1].id)
        yield Place(reached)

    def _records(self, batch: Batch) -> Iterator[Record]:
        if not self.takes_dead_letters:
            return ((line, ()) for line in batch.lines.split(b"\n")[:-1])
        return map(self._fitted, msgspec.json.Decoder(DeadLetter).decode_lines(batch.lines))

    def _fitted(self, letter: DeadLetter) -> Record:
        """Its value is cut to fit. A header has the length that it had."""
        most = self.room // (2 * len(letter.headers))  # A field's name can be of any length.
        headers = [
            (name, text.encode()[:most].decode(errors="ignore").encode())
            for name, text in letter.headers.items()
        ]
        used = sum(len(name) + len(text) + _HEADER_OVERHEAD_BYTES for name, text in headers)
        return letter.value and letter.value[: max(0, self.room - used)], headers
