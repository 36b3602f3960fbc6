"""Write records to a Kafka topic, each once for a consumer that reads only what is committed.

The position in the queue is committed in the records' own transaction, as a consumer group's
offset. A new producer first ends any transaction of the one before, and then reads that position.
"""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec

from fyke_server.config.settings import DEAD_LETTER_SINK, Sink
from fyke_server.connectors.kafka.access import Access, BrokerError
from fyke_server.connectors.kafka.producer import Record, Writer
from fyke_server.connectors.sinks.protocols import TargetError
from fyke_server.connectors.sinks.records import DeadLetter
from fyke_server.storage.checkpoints import Batch, Place

_HEADER_OVERHEAD_BYTES = 6  # The lengths of a header's name and value.


class Topic:
    longest_wait_seconds = 2.0

    def __init__(self, sink: Sink, access: Access) -> None:
        self._sink, self._access = sink, access

    @asynccontextmanager
    async def connect(self, sender: str) -> AsyncIterator["_Transactions"]:
        sink = self._sink
        try:
            identity = f"fyke-{sender}-{sink.name}"
            async with Writer(self._access, sink.topic or "", identity) as writer:
                end, batch_id = await writer.progress()
                room = await writer.room(sink.topic or "")
                last_taken = (Place(end), batch_id) if batch_id else None
                yield _Transactions(writer, last_taken, sink.name == DEAD_LETTER_SINK, room)
        except BrokerError as error:
            raise TargetError(str(error)) from error


@dataclass
class _Transactions:
    writer: Writer
    last_taken: tuple[Place, str] | None
    takes_dead_letters: bool
    room: int  # The most bytes that a record's value and headers may have together.

    async def send(self, batches: Sequence[Batch]) -> Place:
        runs, last = [(batch.key.encode(), self._records(batch)) for batch in batches], batches[-1]
        await self.writer.commit(runs, last.end.position, last.id)
        return last.end

    def _records(self, batch: Batch) -> Iterator[Record]:
        if not self.takes_dead_letters:
            return ((line, ()) for line in batch.lines.split(b"\n")[:-1])
        return map(self._fitted, msgspec.json.Decoder(DeadLetter).decode_lines(batch.lines))

    def _fitted(self, letter: DeadLetter) -> Record:
        """Cut a dead letter to fit the topic. One of its headers has its original length."""
        most = self.room // (2 * len(letter.headers))  # A field's name can be of any length.
        headers = [
            (name, text.encode()[:most].decode(errors="ignore").encode())
            for name, text in letter.headers.items()
        ]
        used = sum(len(name) + len(text) + _HEADER_OVERHEAD_BYTES for name, text in headers)
        return letter.value and letter.value[: max(0, self.room - used)], headers
